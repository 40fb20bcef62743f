"""The colours and Matplotlib settings that all figures share."""

from typing import Any

from matplotlib.colors import LinearSegmentedColormap

INK, GREY, STATION, CHOSEN = "#1d2733", "#66727f", "#d9480f", "#ffb000"
PHASE_COLOURS = {"P": "#1c6fb8", "S": "#d9480f"}
IMAGE = LinearSegmentedColormap.from_list(
    "image", ["#f7f9f4", "#dcefd9", "#a3d8c5", "#55b0c2", "#2673ad", "#1c2f6b"]
)
STYLE: Any = {
    "font.size": 9,
    "text.parse_math": False,  # names come from users' files
    "text.color": INK,
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-7, 8),
    "xtick.color": GREY,
    "ytick.color": GREY,
}
