"""Picks as a table, one row a pick: gpuloc's own, and those of GaMMA, PyOcto and SeisBench."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from gpuloc.core.event import POLARITIES, Event
from gpuloc.core.picks import Picks
from gpuloc.formats.column_text import number_texts, time_texts
from gpuloc.formats.events.ids import ids_from_times
from gpuloc.formats.events.stream import Contents, TextFormat, write_formats
from gpuloc.formats.tabular.cells import DURATION, is_missing, protect, whole_ids, words
from gpuloc.formats.tabular.table import Table, read_table
from gpuloc.formats.tabular.time_columns import TIME_COLUMNS, read_times

_COLUMNS = {
    "event_id": ("event", "evid", "eid", "event_index", "event_name", "event_idx", "id"),
    "station": (
        *("sta", "station_code", "station_name", "station_id", "trace_id", "seed_id"),
        *("stn", "code", "name"),
    ),
    "network": ("net", "network_code"),
    "phase": ("phase_type", "phase_hint", "phase_name", "pha", "type"),
    **TIME_COLUMNS,
    "time": (
        *("pick_time", "time_pick", "arrival_time", "phase_time", "peak_time", "time", "arrival"),
        *TIME_COLUMNS["time"],
    ),
    "date": ("pick_date", "arrival_date", "date"),
    "uncertainty": ("time_uncertainty", "pick_error", "time_error", "error", "err", "sigma"),
    "weight": ("wt", "wght"),
    "snr": (),
    "channel": ("cha", "chan"),
    "residual": ("time_residual", "res"),
    "polarity": ("first_motion",),
}
_GAMMA_COLUMNS = {**_COLUMNS, "event_id": ("event_index", "event_idx"), "station": ("id",)}
"""GaMMA's older tables call the station ``id``."""
_HEADER = "event_id station phase time uncertainty_s weight snr channel residual_s"
_SIGNS = {
    **dict.fromkeys((POLARITIES[1], "up", "u", "c", "+", "1", "+1"), 1),
    **dict.fromkeys((POLARITIES[-1], "down", "d", "-1"), -1),
}

logger = logging.getLogger(__name__)


def read(path: Path, text: str) -> list[Event]:
    """Return events in the order of their first rows."""
    table = read_table(path, _COLUMNS, text)
    if "station" not in table and "id" in table.header:
        table = read_table(path, _GAMMA_COLUMNS, text)
    table.require("station", "phase")
    stations = table.texts("station")
    if "network" in table:
        stations = [
            f"{network}.{code}" if network and not code.startswith(f"{network}.") else code
            for network, code in zip(table.texts("network", ""), stations, strict=True)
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
    polarities = table.texts("polarity", "")
    signs = {cell: _SIGNS.get(cell.lower(), 0) for cell in set(polarities)}
    picks = Picks(
        station=np.array(stations, object),
        phase=np.array(table.texts("phase"), object),
        time_ns=np.array(read_times(table), np.int64),
        uncertainty_s=uncertainties_s,
        weight=weights,
        snr=table.numbers("snr", math.nan),
        channel=np.array(table.texts("channel", ""), object),
        residual_s=table.quantities("residual", DURATION, math.nan),
        polarity=np.array([*map(signs.get, polarities)], np.int64),
    )
    groups = _by_event(table, picks) if "event_id" in table else _by_time(picks, path)
    return [Event(id=k, time_ns=int(own.time_ns.min()), picks=own) for k, own in groups.items()]


def _by_event(table: Table, picks: Picks) -> dict[str, Picks]:
    # An associator gives the index -1, or none, to the picks that fit no event.
    is_index = words(table.label("event_id"))[-1] in ("index", "idx")
    groups, unassociated = defaultdict(list), 0
    for row, name in enumerate(whole_ids(table.texts("event_id", "" if is_index else None))):
        if is_index and (name == "-1" or is_missing(name)):
            unassociated += 1
        else:
            groups[name].append(row)
    if unassociated:
        message = "%s: left out %d pick(s) of event -1, which means none, or of no event."
        logger.warning(message, table.path, unassociated)
    return {name: picks.take(np.array(rows)) for name, rows in groups.items()}


def _by_time(picks: Picks, path: Path) -> dict[str, Picks]:
    """Part a picker's output at its longest pauses, until no part has a station's phase twice."""
    picks = picks.take(np.argsort(picks.time_ns, kind="stable"))
    latest: dict[tuple[str, str], int] = {}
    before = np.empty(len(picks), int)
    for row, station_phase in enumerate(zip(picks.station, picks.phase, strict=True)):
        before[row] = latest.get(station_phase, -1)
        latest[station_phase] = row
    pauses_ns = np.diff(picks.time_ns)
    parts, todo = [], [(0, len(picks))] if picks else []
    while todo:
        first, stop = todo.pop()
        if before[first:stop].max() < first:
            parts.append(picks[first:stop])
        else:
            middle = first + 1 + int(pauses_ns[first : stop - 1].argmax())
            todo += [(middle, stop), (first, middle)]
    logger.warning(
        "%s: no column names the event, so the picks are parted at pauses into %d. Events that "
        "overlap, or many false picks, need an associator first.",
        path,
        len(parts),
    )
    return dict(zip(ids_from_times([part[0].time_ns for part in parts]), parts, strict=True))


def write(events: Sequence[Event], path: Path) -> None:
    write_formats(events, {path: picks_format(Contents.of(events))})


def picks_format(contents: Contents) -> TextFormat:
    header = _HEADER.split() + ["polarity"] * contents.polarities
    return TextFormat.table(header, lambda event: _rows(event, contents.polarities))


def _rows(event: Event, has_polarity: bool) -> Iterator[Sequence[str]]:
    picks = Picks.of(event.picks)
    columns: list[Iterable[str]] = [
        [protect(event.id)] * len(picks),
        *(map(protect, names) for names in (picks.station, picks.phase)),
        time_texts(picks.time_ns),
        *(number_texts(each, "%.6g") for each in (picks.uncertainty_s, picks.weight, picks.snr)),
        map(protect, picks.channel),
        number_texts(picks.residual_s, "%.6g"),
    ]
    if has_polarity:
        columns.append([POLARITIES.get(sign, "") for sign in picks.polarity.tolist()])
    return zip(*columns, strict=True)
