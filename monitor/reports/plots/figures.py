"""The plots' style, and how a figure is made and saved. Sizes are in inches."""

import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from io import BytesIO
from typing import Any, NamedTuple, cast

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from monitor.reports.plots.colours import FAIR, GRID, INK, MUTED, RULE, SPECIAL, palette
from monitor.text import printable, shortened

DPI = 150
POINT = DPI / 72  # in pixels
FULL_WIDTH, HALF_WIDTH = 10.0, 4.8  # of a page

_LEFT, _RIGHT, _TOP, _BOTTOM, _BETWEEN = 0.68, 0.2, 0.3, 0.24, 0.12
_LONGEST_TITLE = 70
_STYLE: dict[str, Any] = {
    "figure.dpi": DPI,
    "font.size": 7.2,
    "text.color": MUTED,
    "text.hinting": "none",
    "text.parse_math": False,  # otherwise a symbol such as "$a^$" would be read as a formula
    "axes.prop_cycle": f"cycler(color=['{FAIR}'])",
    "axes.axisbelow": True,
    "axes.edgecolor": RULE,
    "axes.facecolor": "none",  # the figure behind is white already
    "axes.labelcolor": MUTED,
    "axes.linewidth": 0.6,
    "axes.spines.left": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titley": 1.0,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "grid.color": GRID,
    "grid.linewidth": 0.6,
    "xtick.bottom": False,
    "xtick.color": MUTED,
    "xtick.major.pad": 1.5,
    "ytick.left": False,
    "ytick.color": MUTED,
    "ytick.major.pad": 0,
    "legend.fontsize": 6.5,
    "legend.frameon": False,
    "legend.borderaxespad": 0,
    "legend.borderpad": 0.2,
    "legend.columnspacing": 1.2,
    "legend.handlelength": 1.2,
    "legend.handletextpad": 0.4,
}


class Plot(NamedTuple):
    file_name: str
    png: bytes
    width: int  # in pixels
    height: int


@contextmanager
def plot_style() -> Iterator[None]:
    """Make, draw and save every figure inside this. It also works as a decorator.

    The user's own matplotlibrc has no effect inside it. A character that the font lacks is
    drawn as a box, without a warning.
    """
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def plain_text(text: str, longest: int = 24) -> str:
    """A user's text as a label: on one line, and cut to `longest` characters."""
    text = shortened(printable(text), longest)
    # Matplotlib leaves out of a legend any label that starts with an underscore.
    return f" {text}" if text.startswith("_") else text


def chart(width: float, height: float) -> tuple[Figure, Axes]:
    """A figure with one panel, whose margins grow to fit its labels, as a bar chart needs."""
    figure = _figure(width, height)
    figure.set_layout_engine("constrained", rect=(0, 0, 1, 1 - (_TOP - 0.04) / height))
    return figure, figure.add_subplot()


def time_panels(width: float, heights: Mapping[str, float]) -> tuple[Figure, list[Axes]]:
    """A figure of panels, one above another. `heights` maps captions to heights, from the top.

    The margins are fixed, so the time axes of a page's plots line up. Only the lowest panel
    shows its x axis.
    """
    height = _TOP + sum(heights.values()) + _BETWEEN * (len(heights) - 1) + _BOTTOM
    figure = _figure(width, height)
    across, top = width - _LEFT - _RIGHT, height - _TOP
    for caption, tall in heights.items():
        axes = figure.add_axes(
            (_LEFT / width, (top - tall) / height, across / width, tall / height)
        )
        axes.set_ylabel(caption, verticalalignment="center")
        axes.yaxis.set_label_coords((0.08 - _LEFT) / across, 0.5)
        axes.xaxis.set_label_coords(0.5, 0)  # spares matplotlib measuring every tick to place it
        axes.xaxis.set_visible(len(figure.axes) == len(heights))
        top -= tall + _BETWEEN
    return figure, figure.axes


def save(figure: Figure, file_name: str, title: str, remark: str, *, simulated: bool) -> Plot:
    """The figure as a PNG, under a title on the left and a remark on the right."""
    canvas = cast(FigureCanvasAgg, figure.canvas)
    _add_heading(figure, title, remark, simulated)
    canvas.draw()
    size = canvas.get_width_height()
    picture = Image.frombuffer("RGBA", size, canvas.buffer_rgba()).convert("RGB")
    # A page embeds all its plots, and with a palette each takes less than half the space.
    file = BytesIO()
    picture = picture.quantize(palette=palette(), dither=Image.Dither.NONE)
    picture.save(file, "PNG", compress_type=zlib.Z_RLE)  # quick, and suits flat colours
    return Plot(file_name, file.getvalue(), *size)


def _figure(width: float, height: float) -> Figure:
    # The canvas comes first, so that text which is measured now need not be laid out again.
    return FigureCanvasAgg(Figure(figsize=(width, height))).figure


def _add_heading(figure: Figure, title: str, remark: str, simulated: bool) -> None:
    width, height = figure.get_size_inches()
    baseline = 1 - 0.19 / height
    right = figure.text(
        1 - _RIGHT / width,
        baseline,
        f"SIMULATED · {remark}" if simulated else remark,
        color=SPECIAL if simulated else MUTED,
        horizontalalignment="right",
    )
    title = plain_text(title, _LONGEST_TITLE)
    left = figure.text(0.015 / width, baseline, title, color=INK, size=9, weight="bold")
    room = right.get_window_extent().x0 - 8 * POINT
    while len(title) > 1 and left.get_window_extent().x1 > room:
        title = shortened(title, len(title) - 1)
        left.set_text(title)
