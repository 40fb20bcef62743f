"""Keeping the misfit round located events: slices for the report, and whole volumes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpuloc.core.event import Event
from gpuloc.core.grid import Grid
from gpuloc.formats.atomic import safe_name, write_bytes
from gpuloc.formats.volume import write_volume
from gpuloc.picks.locator import Locator, Matched
from gpuloc.picks.search import SLAB_BYTES
from gpuloc.pipeline.views import save_view
from gpuloc.plotting.view import PLANES, EventView, Slices
from gpuloc.runtime.progress import progress

Located = Sequence[tuple[Event, Matched]]

_SLICE_NODES = 25
_SLICE_SIGMAS = 8.0


def save_slices(folder: Path, locator: Locator, located: Located) -> None:
    """Keep three planes of misfit through each hypocentre, out to some multiples of its error."""
    whole, arrivals = locator.grid, locator.arrivals([picks for _, picks in located])
    for row, (event, _) in enumerate(located):
        if event.place is None or event.covariance_m2 is None:
            continue
        xyz = event.place.xyz
        reach_m = max(_SLICE_SIGMAS * np.sqrt(event.covariance_m2.trace()), *whole.spacing_m)
        low_m, high_m = (np.clip(xyz + r, whole.low_m, whole.high_m) for r in (-reach_m, reach_m))
        grid = Grid.spanning(low_m, high_m, np.max(high_m - low_m) / (_SLICE_NODES - 1) or 1.0)
        planes = []
        for plane in PLANES:
            axes = [axis if i in plane else xyz[i : i + 1] for i, axis in enumerate(grid.axes)]
            points_m = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
            planes.append(locator.misfit_at(arrivals, row, np.minimum(points_m, whole.high_m)))
        slices = Slices.from_planes(planes, grid, "misfit (s)", least_is_best=True)
        save_view(folder, event, EventView.of(event, slices))


def save_volumes(folder: Path, locator: Locator, located: Located) -> None:
    """Write each event's misfit at every node, and a figure of its contours, into ``volumes``."""
    from gpuloc.plotting.misfit import misfit_png

    grid, stations = locator.grid, [each.station for each in locator.times.station_phases]
    size = max(1, SLAB_BYTES // (4 * grid.size))
    with progress("Misfit volumes", len(located)) as advance:
        for start in range(0, len(located), size):
            events, picks = zip(*located[start : start + size], strict=True)
            volumes = locator.volumes(locator.arrivals(picks))
            for event, picked, volume in zip(events, picks, volumes, strict=True):
                stem = folder / "volumes" / safe_name(event.id)
                write_volume(Path(f"{stem}.nc"), grid, locator.projection, {"misfit_s": volume})
                figure = misfit_png(
                    event, volume, grid, [stations[c] for c in picked], locator.norm
                )
                write_bytes(f"{stem}.png", figure)
                advance()
