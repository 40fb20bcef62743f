"""Names for the traces of exploration formats, which have positions but no station codes."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace

from gpuloc.formats.waveforms.runs import SampleRun


def name_traces(runs: Sequence[SampleRun], records: Sequence[Hashable]) -> list[SampleRun]:
    """Give component codes to one file's traces; ``records`` tells which were shot together.

    A trace that states no component is Z if it is alone at its position, or else 1, 2, 3 in
    order. In a file with no geometry, the n-th trace of each component is station n.
    """
    is_placed = _has_geometry(runs, records)
    keys = [
        (record, run.channel.code, repr(run.place) if is_placed else None)
        for run, record in zip(runs, records, strict=True)
    ]
    totals, seen = Counter(keys), Counter[Hashable]()
    named = []
    for run, key in zip(runs, keys, strict=True):
        seen[key] += 1
        channel = run.channel
        if not is_placed:
            channel = channel._replace(station=str(seen[key]), code=channel.code or "Z")
        elif totals[key] == 1:
            channel = channel._replace(code=channel.code or "Z")
        elif channel.code:
            channel = channel._replace(location=f"{seen[key] - 1:02d}")
        else:
            sensor, component = divmod(seen[key] - 1, 3)
            location = f"{sensor:02d}" if totals[key] > 3 else ""
            channel = channel._replace(location=location, code=str(component + 1))
        named.append(replace(run, channel=channel, place=run.place if is_placed else None))
    return named


def number_receivers(files: Sequence[Sequence[SampleRun]]) -> list[list[SampleRun]]:
    """Call the receivers known by position 1, 2, 3..., as they first appear in any file."""
    codes: dict[str, str] = {}  # Keyed by text, because a place holds NaN and equals no copy.

    def numbered(run: SampleRun) -> SampleRun:
        if run.channel.station or run.place is None:
            return run
        code = codes.setdefault(repr(run.place), str(len(codes) + 1))
        return replace(run, channel=run.channel._replace(station=code))

    return [[numbered(run) for run in runs] for runs in files]


def _has_geometry(runs: Sequence[SampleRun], records: Sequence[Hashable]) -> bool:
    """Tell positions from blanks: zeros throughout, or one place for more than one sensor."""
    places = {repr(run.place): run.place for run in runs if run.place}
    if not runs or not all(run.place for run in runs):
        return False
    [first, *others] = places.values()
    is_zero = (
        not (first.latitude or first.longitude) if first.is_geographic else not first.xyz.any()
    )
    return bool(others) or (not is_zero and max(Counter(records).values()) <= 4)
