"""pandas' DataFrames as tables. They are read as their CSV is, by the same rules."""

from pathlib import Path
from typing import Any

FRAME = Path("the DataFrame")
"""Stands for the file in messages. Line 2 is the first row."""


def is_frame(source: object) -> bool:
    """Tell a DataFrame or one of its rows, without importing pandas. A column is neither."""
    is_row = hasattr(source, "to_frame") and "time" in getattr(source, "index", ())
    return is_row or (hasattr(source, "columns") and hasattr(source, "to_csv"))


def frame_text(frame: Any) -> str:
    """Return a DataFrame as CSV. Its index is a column if it has a name, or holds times."""
    frame = frame if hasattr(frame, "columns") else frame.to_frame().T
    if frame.index.dtype.kind == "M" and not frame.index.name:
        frame = frame.rename_axis("time")
    has_index = any(name and name not in frame.columns for name in frame.index.names)
    return str(frame.to_csv(index=has_index, lineterminator="\n"))
