"""A box of a canvas with scales, axes and a key."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from PIL import ImageColor

from gpuloc.core.arrays import FloatArray
from gpuloc.plotting.canvas import Box, Canvas
from gpuloc.plotting.colours import GREY

Limits = tuple[float, float]

_TICK = 5


@dataclass(frozen=True)
class Panel:
    """Each pair of limits runs from the left, or from the bottom."""

    canvas: Canvas
    box: Box
    x_limits: Limits = (0, 1)
    y_limits: Limits = (0, 1)

    @property
    def right(self) -> int:
        return self.box[0] + self.box[2]

    @property
    def top(self) -> int:
        return self.box[1] + self.box[3]

    def along(self, axis: int, values: ArrayLike) -> FloatArray:
        """Return the pixels of values of x (0) or of y (1)."""
        first, last = (self.x_limits, self.y_limits)[axis]
        return self.box[axis] + np.subtract(values, first) * (self.box[axis + 2] / (last - first))

    def pixels(self, x: ArrayLike, y: ArrayLike) -> FloatArray:
        return np.stack([self.along(0, x), self.along(1, y)], axis=-1)

    def line(self, x: ArrayLike, y: ArrayLike, colour: str, width: float) -> None:
        """Join points. NaN breaks the line."""
        points = self.pixels(x, y)
        pieces = np.split(points, np.flatnonzero(np.isnan(points).any(axis=1)))
        lines = [piece[np.isfinite(piece).all(axis=1)] for piece in pieces]
        self.canvas.lines(lines, colour, width, self.box)

    def rule(self, axis: int, value: float, colour: str, alpha: float = 1) -> None:
        """Draw a line across the box, at a value of x (0) or of y (1)."""
        (left, bottom, width, height), at = self.box, int(self.along(axis, value))
        self.canvas.fill((left, at, width, 1) if axis else (at, bottom, 1, height), colour, alpha)

    def image(
        self,
        shares: FloatArray,
        ramp: Sequence[str],
        x_ends: Sequence[float],
        y_ends: Sequence[float],
    ) -> None:
        """Colour cells (y, x) by values from 0 to 1. The ends are the cells' outer edges."""
        pixels, cells = [], []
        for axis, ends in enumerate((x_ends, y_ends)):
            first, last = self.along(axis, ends)
            within = np.arange(self.box[axis], self.box[axis] + self.box[axis + 2])
            share = (within + 0.5 - first) / (last - first)
            is_inside = (share >= 0) & (share < 1)
            pixels.append(within[is_inside])
            cells.append((share[is_inside] * shares.shape[1 - axis]).astype(int))
        if len(pixels[0]) and len(pixels[1]):
            stops, channels = (
                np.linspace(0, 1, len(ramp)),
                np.array([*map(ImageColor.getrgb, ramp)]).T,
            )
            rgb = np.dstack([np.interp(shares, stops, each) for each in channels]).astype(np.uint8)
            shown = rgb.take(cells[0], axis=1).take(cells[1][::-1], axis=0)
            self.canvas.put(int(pixels[0][0]), int(pixels[1][0]), shown)

    def frame(self, sides: int = 4) -> None:
        """Draw so many sides, from the bottom on, clockwise."""
        left, bottom, width, height = self.box
        level, upright = (width + 1, 1), (1, height)
        edges = (
            (left, bottom, *level),
            (left, bottom, *upright),
            (left, self.top, *level),
            (self.right, bottom, *upright),
        )
        for edge in edges[:sides]:
            self.canvas.fill(edge, GREY, 0.85)

    def axis(self, axis: int, label: str, bins: int = 8) -> None:
        """Mark round values along the bottom (0) or the left side (1), and name them."""
        low, high = sorted((self.x_limits, self.y_limits)[axis])
        values, decimals = round_values(low, high, bins)
        texts = [f"{value:.{decimals}f}".replace("-", "−") for value in values]
        self.labels(axis, label, values, texts)

    def labels(self, axis: int, label: str, values: ArrayLike, texts: Sequence[str]) -> None:
        """Mark values with texts along the bottom (0) or the left side (1), and name them."""
        canvas, (left, bottom, width, height), longest = self.canvas, self.box, 0
        for at, text in zip(self.along(axis, values).astype(int).tolist(), texts, strict=True):
            if axis == 0:
                canvas.fill((at, bottom - _TICK, 1, _TICK), GREY)
                canvas.text(at + 1, bottom - 15, text, colour=GREY, align=0.5)
            else:
                canvas.fill((left - _TICK, at, _TICK, 1), GREY)
                length = canvas.text(left - _TICK - 4, at, text, colour=GREY, align=1)
                longest = max(longest, length)
        if axis == 0:
            canvas.text(left + width / 2, bottom - 34, label, align=0.5)
        else:
            canvas.text(
                max(left - longest - 23, 9), bottom + height / 2, label, align=0.5, upright=True
            )

    def key(
        self, entries: Sequence[tuple[str, str, str]], at: tuple[int, int] | None = None
    ) -> None:
        """Write names, each with a shape (- | v) and a colour, in a row above the box."""
        x, y = at or (self.box[0] + 4, self.top + 12)
        for name, shape, colour in entries:
            if shape == "v":
                self.canvas.triangles([x + 8, y], 9, colour, colour)
            else:
                self.canvas.fill(
                    (x, y - 1, 17, 2) if shape == "-" else (x + 8, y - 7, 2, 14), colour
                )
            x += self.canvas.text(x + 26, y, name) + 51


def round_values(low: float, high: float, bins: int = 8) -> tuple[FloatArray, int]:
    """Return round values that part a range into at most so many bins, and their decimals.

    >>> round_values(-0.3, 0.5, 5)
    (array([-0.2,  0. ,  0.2,  0.4]), 1)
    """
    power = math.floor(math.log10((high - low) / bins))
    factor = next(
        each for each in (1, 2, 5, 10) if each * 10.0**power * bins >= high - low or each == 10
    )
    step = factor * 10.0**power
    multiples = np.arange(math.ceil(low / step), math.floor(high / step) + 1)
    if len(multiples) < 2 and bins < 8:
        return round_values(low, high, bins + 1)
    return step * multiples, max(0, -power - (factor == 10))
