"""Frames as an animation: the map and a section, over the course of their peak."""

import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.grid import Grid
from gpuloc.core.station import Station, positions
from gpuloc.core.time import NS_PER_S, format_time
from gpuloc.plotting.shapes import length_unit

MOST_PICTURES = 150
_PICTURE_MS = 100


class Animation:
    """Keeps the brightest value in each line of sight, for up to `MOST_PICTURES` pictures."""

    def __init__(self, grid: Grid, times_ns: Sequence[int], quantity: str) -> None:
        self._grid, self._quantity = grid, quantity
        self._stride = -(-len(times_ns) // MOST_PICTURES)
        self._times_ns = times_ns[:: self._stride]
        nx, ny, nz = grid.shape
        self._maps, self._sections = (
            np.full((len(self._times_ns), nx, count), -np.inf, np.float32) for count in (ny, nz)
        )

    def watch(self, frames: Iterator[Float32Array]) -> Iterator[Float32Array]:
        """Pass frames on, noting each."""
        for index, frame in enumerate(frames):
            cube, picture = frame.reshape(self._grid.shape), index // self._stride
            np.maximum(self._maps[picture], cube.max(axis=2), out=self._maps[picture])
            np.maximum(self._sections[picture], cube.max(axis=1), out=self._sections[picture])
            yield frame

    def save(
        self,
        path: str | os.PathLike[str],
        stations: Sequence[Station],
        trace: tuple[FloatArray, Sequence[int]] | None = None,
    ) -> None:
        """Write a GIF. A trace's points (m) appear at their times (ns)."""
        import matplotlib
        from PIL import Image

        from gpuloc.plotting.style import STYLE

        with matplotlib.rc_context(STYLE):
            pictures = list(self._pictures(stations, trace))
        # One palette for all, from the brightest picture, so that nothing flickers.
        palette = pictures[int(self._maps.max(axis=(1, 2)).argmax())].quantize(255)
        first, *rest = (p.quantize(palette=palette, dither=Image.Dither.NONE) for p in pictures)
        first.save(path, "GIF", save_all=True, append_images=rest, duration=_PICTURE_MS, loop=0)

    def _pictures(
        self, stations: Sequence[Station], trace: tuple[FloatArray, Sequence[int]] | None
    ) -> Iterator[Any]:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure
        from PIL import Image

        from gpuloc.plotting.colours import INK, STATION
        from gpuloc.plotting.style import IMAGE

        grid, peaks = self._grid, self._maps.max(axis=(1, 2))
        name, unit = length_unit(float(np.max(grid.high_m - grid.low_m)))
        half_m = np.array(grid.spacing_m) / 2
        x, y, z = np.c_[grid.low_m - half_m, grid.high_m + half_m] / unit
        rows = {"map": 5.0, "section": 1.2, "peak": 1.0}
        rows = {row: size for row, size in rows.items() if row != "section" or grid.shape[2] > 1}
        figure = Figure((6.4, 0.8 + sum(rows.values())), 100, layout="constrained")
        canvas = FigureCanvasAgg(figure)
        axes = figure.subplot_mosaic([[row] for row in rows], height_ratios=list(rows.values()))

        scale: dict[str, Any] = {
            "cmap": IMAGE,
            "vmin": float(np.median(self._maps)),
            "vmax": float(peaks.max()),
        }
        on_map = axes["map"].imshow(self._maps[0].T, origin="lower", extent=(*x, *y), **scale)
        sites = axes["map"].plot(*positions(stations)[:, :2].T / unit, "v", c=STATION, ms=3.5)[0]
        broken = axes["map"].plot([], [], c=STATION, lw=2.5, solid_capstyle="round")[0]
        axes["map"].set(xlim=x, ylim=y, xlabel=f"x ({name})", ylabel=f"y ({name})")
        title = axes["map"].set_title(format_time(self._times_ns[0]), loc="left")
        figure.colorbar(on_map, ax=axes["map"], label=self._quantity, shrink=0.7)
        images = [(on_map, self._maps)]
        if section := axes.get("section"):
            extent = *x, *z[::-1]
            shown = section.imshow(self._sections[0].T, extent=extent, aspect="auto", **scale)
            section.set(xlabel=f"x ({name})", ylabel=f"depth ({name})")
            images.append((shown, self._sections))
        elapsed_s = [(time_ns - self._times_ns[0]) / NS_PER_S for time_ns in self._times_ns]
        axes["peak"].plot(elapsed_s, peaks, c=INK, lw=1)
        axes["peak"].set(xlabel="time (s)", ylabel="peak")
        cursor = axes["peak"].axvline(0, c=STATION, lw=1)

        moving = [*(image for image, _ in images), sites, broken, title, cursor]
        for artist in moving:
            artist.set_animated(True)
        canvas.draw()
        still = canvas.copy_from_bbox(figure.bbox)
        for index, time_ns in enumerate(self._times_ns):
            canvas.restore_region(still)
            for image, values in images:
                image.set_data(values[index].T)
            if trace:
                broken.set_data(*trace[0][np.array(trace[1]) <= time_ns, :2].T / unit)
            title.set_text(format_time(time_ns))
            cursor.set_xdata([elapsed_s[index]] * 2)
            for artist in moving:
                figure.draw_artist(artist)
            yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
