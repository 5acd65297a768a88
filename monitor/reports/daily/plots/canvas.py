"""The frame that the plots share: panels on one time axis, under a title."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from PIL import Image

from monitor.reports.daily.plots.colours import GRID, INK, MUTED, RULE, SPECIAL, to_png
from monitor.reports.daily.plots.lettering import (
    DPI,
    END,
    POINT,
    START,
    outline,
    stamp,
    upright,
    width,
)
from monitor.text import printable, shortened

LABEL_SIZE = 7.2
_LONGEST_TITLE = 70
_TITLE_SIZE = 9


class Plot(NamedTuple):
    file_name: str
    png: bytes
    width: int
    height: int


class Scale(NamedTuple):
    """An axis: its limits, and the label at each of its marks."""

    limits: tuple[float, float]
    marks: dict[float, str]


@contextmanager
def plot_style() -> Iterator[None]:
    """Plots are drawn inside this, so that a user's matplotlibrc has no say in them."""
    with matplotlib.style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


class Canvas:
    """Panels that share a time axis, one above another. Sizes are in inches.

    Making axes costs more than drawing on them, so one canvas serves for many plots.
    """

    _LEFT, _RIGHT, _TOP, _BOTTOM, _BETWEEN = 0.68, 0.2, 0.3, 0.24, 0.12

    def __init__(self, wide: float, panels: dict[str, float], *, simulated: bool) -> None:
        """`panels` gives the caption and the height of each, from the top."""
        high = self._TOP + sum(panels.values()) + self._BETWEEN * (len(panels) - 1) + self._BOTTOM
        figure = Figure(figsize=(wide, high), dpi=DPI)
        self._agg = FigureCanvasAgg(figure)
        self._captions = list(panels)
        self._simulated = simulated
        self.panels: list[Axes] = []
        top, across = high - self._TOP, (wide - self._LEFT - self._RIGHT) / wide
        for tall in panels.values():
            axes = figure.add_axes((self._LEFT / wide, (top - tall) / high, across, tall / high))
            axes.set_autoscale_on(False)
            axes.set_axis_off()
            axes.set_title("", y=1)  # a fixed place spares measuring the axes on each draw
            self.panels.append(axes)
            top -= tall + self._BETWEEN

    def begin(self, time: Scale, values: Sequence[Scale]) -> None:
        """Empties the panels, and gives each its scale."""
        for axes, scale, caption in zip(self.panels, values, self._captions, strict=True):
            for artist in (*axes.lines, *axes.collections, *axes.patches):
                artist.remove()
            axes.set(xlim=time.limits, ylim=scale.limits)
            _draw_grid(axes, time, scale)
            (left, bottom), (_, top) = axes.bbox.get_points()
            shapes = [upright(outline(caption, LABEL_SIZE))]
            places = [(5 * POINT, (bottom + top) / 2)]
            for mark, text in scale.marks.items():
                shapes.append(outline(text, LABEL_SIZE, END))
                places.append((left - 3 * POINT, axes.transData.transform((0, mark))[1]))
            if axes is self.panels[-1]:
                for mark, text in time.marks.items():
                    shapes.append(outline(text, LABEL_SIZE))
                    places.append((axes.transData.transform((mark, 0))[0], bottom - 8 * POINT))
            stamp(axes, shapes, places, MUTED)

    def finish(self, file_name: str, title: str, remark: str) -> Plot:
        """The picture as it stands, under a title on the left and a remark on the right."""
        remark = f"SIMULATED · {remark}" if self._simulated else remark
        axes = self.panels[0]
        right, line = axes.bbox.x1, axes.bbox.y1 + 11 * POINT
        colour = SPECIAL if self._simulated else MUTED
        stamp(axes, [outline(remark, LABEL_SIZE, END)], [(right, line)], colour)
        room = right - width(remark, LABEL_SIZE) - 8 * POINT
        title = shortened(printable(title), _LONGEST_TITLE)
        while width(title, _TITLE_SIZE, bold=True) > room:
            title = shortened(title, len(title) - 1)
        stamp(axes, [outline(title, _TITLE_SIZE, START, bold=True)], [(POINT, line)], INK)
        self._agg.draw()
        size = self._agg.get_width_height()
        picture = Image.frombuffer("RGBA", size, self._agg.buffer_rgba())
        return Plot(file_name, to_png(picture), *size)


def _draw_grid(axes: Axes, time: Scale, scale: Scale) -> None:
    (start, end), (low, high) = time.limits, scale.limits
    lines = [[(mark, low), (mark, high)] for mark in time.marks]
    lines += [[(start, level), (end, level)] for level in (*scale.marks, low)]
    colours = [GRID] * (len(lines) - 1) + [RULE]
    grid = LineCollection(lines, colors=colours, linewidths=0.6, zorder=0.5, clip_on=False)
    axes.add_collection(grid, autolim=False)
