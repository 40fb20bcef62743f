"""Lines, markers, images and text, drawn straight onto pixels.

Importing Matplotlib and laying out a figure cost far more than an event's pixels do. Lengths are
in pixels, and positions are from the lower left corner.
"""

import struct
import zlib
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray
from PIL import Image, ImageDraw, ImageFont

from gpuloc.core.arrays import FloatArray
from gpuloc.plotting.colours import INK

Box = tuple[int, int, int, int]
"""Left, bottom, width and height."""

_SMALL_PIXELS = 100_000
"""Lines in a box up to this are drawn four times as fine and then reduced; others twice."""


class Canvas:
    """A white page."""

    def __init__(self, width: int, height: int) -> None:
        self.image = Image.new("RGB", (width, height), "white")

    def fill(self, box: Box, colour: str, alpha: float = 1) -> None:
        self.paint(box[0], box[1], _even(box[2], box[3], round(255 * alpha)), colour)

    def paint(self, left: float, bottom: float, mask: Image.Image, colour: str) -> None:
        """Lay on a colour, as thickly as a mask says."""
        top = self.image.height - round(bottom) - mask.height
        self.image.paste(colour, (round(left), top), mask)

    def put(self, left: int, bottom: int, rgb: NDArray[np.uint8]) -> None:
        """Set pixels (rows from the top, columns, 3)."""
        self.image.paste(Image.fromarray(rgb), (left, self.image.height - bottom - len(rgb)))

    def lines(self, lines: list[FloatArray], colour: str, width: float, within: Box) -> None:
        """Draw smooth lines, each through points (n, 2), as far as they lie within a box."""
        points = np.concatenate([np.empty((0, 2)), *lines])
        low = np.maximum(points.min(axis=0, initial=np.inf) - width - 1, within[:2])
        high = np.minimum(points.max(axis=0, initial=0) + width + 1, np.add(within[:2], within[2:]))
        if not (high - low >= 1).all():
            return
        (left, bottom), (right, top) = low.astype(int).tolist(), high.astype(int).tolist()
        fine = 4 if (right - left) * (top - bottom) <= _SMALL_PIXELS else 2
        tall = fine if width >= 1 else 1  # Hairlines are waveforms, and steep.
        mask = Image.new("L", (fine * (right - left), tall * (top - bottom)))
        pen = ImageDraw.Draw(mask)
        for line in lines:
            xy = ((line - (left, top)) * (fine, -tall)).clip(-1e6, 1e6)
            pen.line(xy.ravel().tolist(), 255, max(1, round(fine * width)))
        self.paint(left, bottom, mask.reduce((fine, tall)), colour)

    def triangles(self, points: ArrayLike, size: float, face: str, edge: str) -> None:
        """Mark points (n, 2) with triangles that point down."""
        marker = _triangle(size, face, edge)
        corners = np.reshape(points, (-1, 2)) * (1, -1) + (0, self.image.height) - marker.width / 2
        for corner in dict.fromkeys(map(tuple, corners.round().astype(int).tolist())):
            self.image.paste(marker, corner, marker)

    def text(
        self,
        x: float,
        y: float,
        text: str,
        size: int = 12,
        colour: str = INK,
        *,
        align: float = 0,
        bold: bool = False,
        upright: bool = False,
    ) -> int:
        """Write a line with the middle of its capitals at a point, and return its length.

        ``align`` is the share of it that comes before the point. If ``upright``, it reads upwards.
        """
        mask = _lettering(text, size, bold)
        if upright:
            turned = mask.transpose(Image.Transpose.ROTATE_90)
            self.paint(x - mask.height / 2, y - align * mask.width, turned, colour)
        else:
            self.paint(x - align * mask.width, y - mask.height / 2, mask, colour)
        return mask.width

    def png(self) -> bytes:
        """Return a PNG file. Pillow would take thrice as long, trying a filter on every row."""
        width, height = self.image.size
        rows = np.frombuffer(self.image.tobytes(), np.uint8).reshape(height, -1)
        chunks = {
            b"IHDR": struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0),  # 8 bits, RGB
            b"IDAT": zlib.compress(np.pad(rows, ((0, 0), (1, 0))).data, 1),  # filter 0: none
            b"IEND": b"",
        }
        return b"\x89PNG\r\n\x1a\n" + b"".join(
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
            for kind, data in chunks.items()
        )


@lru_cache(maxsize=64)
def _even(width: int, height: int, level: int) -> Image.Image:
    return Image.new("L", (width, height), level)


@lru_cache(maxsize=16)
def _triangle(size: float, face: str, edge: str) -> Image.Image:
    fine, side = 8, 2 * round(size / 2) + 4
    marker = Image.new("RGBA", (fine * side, fine * side))
    corners = np.array([(-1, -1), (1, -1), (0, 1)]) * size / 2
    for scale, colour in ((1.16, edge), (0.84, face)):
        middle = corners.mean(axis=0)
        points = (middle + scale * (corners - middle) + side / 2) * fine
        ImageDraw.Draw(marker).polygon(points.ravel().tolist(), colour)
    return marker.reduce(fine)


@lru_cache(maxsize=2048)
def _lettering(text: str, size: int, bold: bool) -> Image.Image:
    """Return a text as a mask. Most labels come again in the next figure."""
    letters = [_letter(letter, size, bold) for letter in text]
    starts = np.cumsum([0, *(advance for _, advance in letters)]).round().astype(int).tolist()
    mask = Image.new("L", (starts[-1] + 1, 2 * size))
    for (glyph, _), start in zip(letters, starts, strict=False):
        mask.paste(255, (start - 2, 0), glyph)
    return mask


@cache
def _letter(letter: str, size: int, bold: bool) -> tuple[Image.Image, float]:
    """Return a letter as a mask with a margin of two pixels, and its width."""
    font, mask = _font(size, bold), Image.new("L", (2 * size, 2 * size))
    letter = letter if letter.isprintable() else " "
    ImageDraw.Draw(mask).text((2, round(1.365 * size)), letter, 255, font, anchor="ls")
    return mask, font.getlength(letter)


@cache
def _font(size: int, bold: bool) -> ImageFont.FreeTypeFont:
    """Return Matplotlib's own font, without importing that."""
    spec, name = find_spec("matplotlib"), "DejaVuSans-Bold.ttf" if bold else "DejaVuSans.ttf"
    assert spec and spec.origin
    # Where a distribution has moved the file, Pillow finds the name among the system's fonts.
    return ImageFont.truetype(str(Path(spec.origin).parent / "mpl-data/fonts/ttf" / name), size)
