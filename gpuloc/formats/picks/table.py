"""Picks as a table: one row a pick."""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.core.event import Event, Pick
from gpuloc.core.time import format_time
from gpuloc.formats.picks.lines import first_time_ns
from gpuloc.formats.tabular.cells import DURATION, protect, words
from gpuloc.formats.tabular.table import or_none, read_table, write_table
from gpuloc.formats.tabular.time_columns import TIME_COLUMNS, read_times

_COLUMNS = {
    "event_id": ("event", "evid", "eid", "event_index", "event_name", "event_idx", "id"),
    "station": ("sta", "station_code", "station_name", "station_id", "stn", "code", "name"),
    "network": ("net", "network_code"),
    "phase": ("phase_type", "phase_hint", "phase_name", "pha", "type"),
    **TIME_COLUMNS,
    "time": ("pick_time", "arrival_time", "phase_time", "time", "arrival", *TIME_COLUMNS["time"]),
    "date": ("pick_date", "arrival_date", "date"),
    "uncertainty": ("time_uncertainty", "pick_error", "time_error", "error", "err", "sigma"),
    "weight": ("wt", "wght"),
    "snr": (),
    "channel": ("cha", "chan"),
    "residual": ("time_residual", "res"),
}
_HEADER = "event_id station phase time uncertainty_s weight snr channel residual_s"

logger = logging.getLogger(__name__)


def read(text: str, path: Path) -> list[Event]:
    """Return events in the order of their first rows."""
    table = read_table(path, _COLUMNS, text)
    table.require("event_id", "station", "phase")
    stations = [
        f"{network}.{code}" if network and "." not in code else code
        for network, code in zip(table.texts("network", ""), table.texts("station"), strict=True)
    ]
    uncertainties_s = table.quantities("uncertainty", DURATION, math.nan)
    weights = table.numbers("weight", 1.0)
    for key, values in (("uncertainty", uncertainties_s), ("weight", weights)):
        for row in np.flatnonzero(values < 0)[:1].tolist():
            cause = f"{table.label(key)} {values[row]:g} is negative."
            raise table.error(cause, row, "Leave the cell empty if it is not known.")
    if weights.max(initial=0) > 1 and np.isin(weights, [0, 1, 2, 3, 4, 9]).all():
        logger.warning(
            "%s: a pick of more weight counts more, and one of 0 not at all. If %s holds classes "
            "with 0 as the best, write 0, 1, 2, 3 and 4 as 1, 0.75, 0.5, 0.25 and 0.",
            path,
            table.label("weight"),
        )
    fields: dict[str, list[Any]] = {
        "station": stations,
        "phase": table.texts("phase"),
        "time_ns": read_times(table),
        "uncertainty_s": or_none(uncertainties_s),
        "weight": weights.tolist(),
        "snr": or_none(table.numbers("snr", math.nan)),
        "channel": table.texts("channel", ""),
        "residual_s": or_none(table.quantities("residual", DURATION, math.nan)),
    }
    picks = defaultdict(list)
    for row, event_id in enumerate(table.texts("event_id")):
        picks[event_id].append(Pick(**{name: column[row] for name, column in fields.items()}))
    # Associators such as GaMMA give this index to the picks that fit no event.
    if words(table.label("event_id"))[-1] in ("index", "idx") and (loose := picks.pop("-1", [])):
        logger.warning("%s: left out %d pick(s) of event -1, which means none.", path, len(loose))
    return [Event(id=k, time_ns=first_time_ns(own), picks=tuple(own)) for k, own in picks.items()]


def write(events: Sequence[Event], path: Path) -> None:
    rows = (
        [
            *map(protect, (event.id, pick.station, pick.phase)),
            format_time(pick.time_ns),
            *map(_cell, (pick.uncertainty_s, pick.weight, pick.snr)),
            protect(pick.channel),
            _cell(pick.residual_s),
        ]
        for event in events
        for pick in event.picks
    )
    write_table(path, _HEADER.split(), rows)


def _cell(value: float | None) -> str:
    return "" if value is None else f"{value:.6g}"
