"""Picks as a table: one row a pick."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.event import Event, Pick
from gpuloc.core.time import format_time
from gpuloc.formats.cells import DURATION, protect
from gpuloc.formats.picks.lines import first_time_ns
from gpuloc.formats.table import TIME_COLUMNS, Table, read_table, write_table

_COLUMNS = {
    "event_id": ("event", "evid", "eid", "event_index", "event_name", "event_idx", "id"),
    "station": ("sta", "station_code", "station_name", "station_id", "stn", "code", "name"),
    "network": ("net", "network_code"),
    "phase": ("phase_type", "phase_hint", "phase_name", "pha", "type"),
    **TIME_COLUMNS,
    "time": ("pick_time", "arrival_time", "phase_time", "arrival", "date_time", "timestamp", "utc"),
    "date": ("pick_date", "arrival_date"),
    "uncertainty": ("time_uncertainty", "pick_error", "time_error", "error", "err", "sigma"),
    "weight": ("wt", "wght"),
    "snr": (),
    "channel": ("cha", "chan"),
    "residual": ("time_residual", "res"),
}
_HEADER = "event_id station phase time uncertainty_s weight snr channel residual_s"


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
        _refuse_negative(table, key, values)
    rows = zip(
        table.texts("event_id"),
        stations,
        table.texts("phase"),
        table.times_ns(),
        _optional(uncertainties_s),
        weights.tolist(),
        _optional(table.numbers("snr", math.nan)),
        table.texts("channel", ""),
        _optional(table.quantities("residual", DURATION, math.nan)),
        strict=True,
    )
    picks = defaultdict(list)
    for event_id, station, phase, time_ns, uncertainty_s, weight, snr, channel, residual_s in rows:
        picks[event_id].append(
            Pick(
                station=station,
                phase=phase,
                time_ns=time_ns,
                uncertainty_s=uncertainty_s,
                weight=weight,
                snr=snr,
                channel=channel,
                residual_s=residual_s,
            )
        )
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


def _refuse_negative(table: Table, key: str, values: FloatArray) -> None:
    for row in np.flatnonzero(values < 0)[:1].tolist():
        cause = f"{table.label(key)} {values[row]:g} is negative."
        raise table.error(cause, row, "Leave the cell empty if it is not known.")


def _optional(values: FloatArray) -> list[float | None]:
    return [None if math.isnan(value) else value for value in values.tolist()]


def _cell(value: float | None) -> str:
    return "" if value is None else f"{value:.6g}"
