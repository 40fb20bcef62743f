"""Station corrections as JSON."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.core.corrections import Corrections
from gpuloc.core.errors import InputError
from gpuloc.core.place import Place
from gpuloc.formats.atomic import write_text
from gpuloc.formats.events.rows import significant
from gpuloc.formats.stored_json import read_stored_json

FORMAT = "gpuloc corrections"
FORMAT_VERSION = 1
_REMEDY = "Write it again with gpuloc corrections."


def write_corrections(corrections: Corrections, path: Path) -> None:
    """Write one line for each static term and for each source, so that people can read it."""
    static = [
        {"station": station, "phase": phase, "delay_s": significant(delay_s, 6)}
        for (station, phase), delay_s in zip(
            corrections.station_phases, corrections.static_s, strict=True
        )
    ]
    sources = [
        {key: value for key, value in asdict(place).items() if not math.isnan(value)}
        | {"remainders_s": [significant(value, 6) for value in remainders_s]}
        for place, remainders_s in zip(corrections.sources, corrections.remainders_s, strict=True)
    ]
    head = {"format": FORMAT, "version": FORMAT_VERSION, "radius_m": corrections.radius_m}
    lists = (
        f'"{name}": [\n' + ",\n".join(map(json.dumps, rows)) + "\n]"
        for name, rows in (("static", static), ("sources", sources))
    )
    write_text(path, ",\n".join([json.dumps(head).removesuffix("}"), *lists]) + "}\n")


def read_corrections(path: Path) -> Corrections:
    document = read_stored_json(
        path, FORMAT, FORMAT_VERSION, what="a file of corrections", remedy=_REMEDY
    )
    try:
        return _parse(document)
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"it is damaged ({error}).", file=path, remedy=_REMEDY) from error


def _parse(document: dict[str, Any]) -> Corrections:
    static, sources, radius_m = document["static"], document["sources"], document["radius_m"]
    static_s = np.array([row["delay_s"] for row in static], dtype=float)
    remainders_s = np.array([source.pop("remainders_s") for source in sources], dtype=float)
    if not np.isfinite(static_s).all() or np.isinf(remainders_s).any():
        raise ValueError("a delay is not a number")
    if sources and not 0 < radius_m < math.inf:
        raise ValueError("radius_m is not a length")
    return Corrections(
        station_phases=tuple((str(row["station"]), str(row["phase"])) for row in static),
        static_s=static_s,
        radius_m=radius_m,
        sources=tuple(Place(**{k: float(v) for k, v in source.items()}) for source in sources),
        remainders_s=remainders_s.reshape(len(sources), len(static)),
    )
