"""Which of a project's station tables are cables, and which waveforms belong to each."""

from os import PathLike
from typing import Any, NamedTuple

from gpuloc.config.root import Config
from gpuloc.core.errors import InputError
from gpuloc.formats.stations.cable import cable_table, channel_numbers
from gpuloc.formats.tabular.table import Table
from gpuloc.formats.waveforms.archive import open_archive
from gpuloc.formats.waveforms.das import looks_like_das
from gpuloc.project.fibre import Fibre


class Sources(NamedTuple):
    """The stations and waveforms of a project's seismometers or geophones, and its cables."""

    stations: Any
    waveforms: Any
    fibres: tuple[Fibre, ...] = ()


def sort_sources(config: Config, stations: Any, waveforms: Any) -> Sources:
    """Tell cables from a station list. Both arguments are one source, or tuples that pair up."""
    counts = {len(own) if isinstance(own, tuple) else None for own in (stations, waveforms)}
    if len(counts) > 1 or 0 in counts:
        raise InputError(
            "where stations or waveforms is a list, both are, of the same length.",
            remedy='Pair them, as in stations = ["cable.csv", "geophones.csv"] and '
            'waveforms = ["das", "mseed"].',
        )
    is_listed = isinstance(stations, tuple)
    cables, others = list[tuple[Any, Any]](), list[tuple[Any, Any]]()
    for pair in zip(stations, waveforms, strict=True) if is_listed else [(stations, waveforms)]:
        (cables if _is_cable(*pair) else others).append(pair)
    if len(others) > 1:
        raise InputError(
            f"neither this nor {others[0][0]} is a cable, and a project has one station list.",
            file=others[1][0],
            remedy="Join the two, and put their waveforms under one folder.",
        )
    fibres = tuple(
        Fibre(config, table, source, f"F{number}" if is_listed else "")
        for number, (table, source) in enumerate(cables, 1)
    )
    listed, recorded = others[0] if others else (None, None)
    return Sources(listed, recorded, fibres)


def _is_cable(stations: Any, waveforms: Any) -> bool:
    """Tell a cable by its distances or channel numbers. With names too, the waveforms decide."""
    table = cable_table(stations)
    if table is None:
        return False
    return "station" not in table or looks_like_das(waveforms) or _names_taps(table, waveforms)


def _names_taps(table: Table, waveforms: Any) -> bool:
    """Tell whether named rows are points of a cable whose traces are numbered, as in SEG-Y."""
    try:
        channels = open_archive(waveforms).channels if isinstance(waveforms, str | PathLike) else {}
    except InputError:
        return False
    traces = {channel.station for channel in channels}
    if not traces or not all(trace.isdigit() for trace in traces):
        return False
    skips_channels = channel_numbers(table) is not None and 2 * len(table) < len(traces)
    return skips_channels or ("distance" in table and traces.isdisjoint(table.texts("station", "")))
