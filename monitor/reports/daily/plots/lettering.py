"""Short labels as outlines, many to an artist.

Matplotlib spends milliseconds on each `Text` and each axis tick. A busy day has thousands, and
they would take half the time of its report. Set one character at a time, no text is a formula.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import text_to_path
from matplotlib.transforms import Affine2D, IdentityTransform
from numpy.typing import ArrayLike

DPI = 150
POINT = DPI / 72  # in pixels
START, CENTRE, END = 0.0, 0.5, 1.0
_DIGIT_HEIGHT = 0.73  # of the font's size


def outline(text: str, size: float, align: float = CENTRE, *, bold: bool = False) -> Path:
    """The text in pixels, around the point at which it is aligned; `size` is in points."""
    glyphs = [_glyph(character, bold) for character in text]
    starts = np.cumsum([0, *(advance for _, advance in glyphs)])
    starts -= align * starts[-1]
    vertices = [
        glyph.vertices + np.array([start, -_DIGIT_HEIGHT / 2])
        for (glyph, _), start in zip(glyphs, starts, strict=False)
    ]
    codes = np.concatenate([np.asarray(glyph.codes) for glyph, _ in glyphs])
    return Path(np.concatenate(vertices) * size * POINT, codes)


def upright(shape: Path) -> Path:
    return shape.transformed(Affine2D().rotate_deg(90))


def width(text: str, size: float, *, bold: bool = False) -> float:
    """In pixels."""
    return sum(_glyph(character, bold)[1] for character in text) * size * POINT


def stamp(axes: Axes, shapes: Sequence[Path], pixels: ArrayLike, colour: str) -> None:
    """Fills each shape at its place in the picture, above everything stamped or drawn so far."""
    if shapes:
        filled = PathCollection(
            shapes, offsets=pixels, transform=IdentityTransform(), fc=colour, lw=0, zorder=10
        )
        filled.set(clip_on=False, snap=False)
        axes.add_collection(filled, autolim=False)


@cache
def _glyph(character: str, bold: bool) -> tuple[Path, float]:
    """A character at size 1, and how far it moves the next one along."""
    between_bars, bars = (_shape(text, bold).vertices for text in (f"|{character}|", "||"))
    advance = np.ptp(between_bars, axis=0) - np.ptp(bars, axis=0)
    return _shape(character, bold), float(advance[0])


def _shape(text: str, bold: bool) -> Path:
    font = FontProperties(family="DejaVu Sans", weight="bold" if bold else "normal")
    vertices, codes = text_to_path.get_text_path(font, text)
    return Path(
        np.reshape(vertices, (-1, 2)) / text_to_path.FONT_SCALE, np.array(codes, Path.code_type)
    )
