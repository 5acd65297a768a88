"""Flag numbers, placed where they hide neither each other nor a flagged print."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import BoxStyle

from monitor.reports.daily.plots.colours import FLAG, WHITE
from monitor.reports.daily.plots.lettering import POINT, outline, stamp, width
from monitor.scoring.window import Floats, Mask

_FONT_SIZE = 6.5
_HALF_HEIGHT = 5.6 * POINT
_PILL_PAD = 3.5 * POINT
_PILL = BoxStyle.Round(pad=3 * POINT)  # a little less than its room, so that two never touch
_MARKER_RADIUS = 3 * POINT
# Where a label is tried, in order: near before far, and away from the market before toward it.
_OFFSETS = POINT * np.array(
    [
        (radius * np.sin(angle), radius * np.cos(angle))
        for radius in (11, 15, 21, 29, 39, 52)
        for angle in np.radians([0, 40, -40, 65, -65, 90, -90, 125, -125, 155, -155, 180])
    ]
)


class Label(NamedTuple):
    text: str
    x: float
    y: float
    upward: bool


def place_labels(axes: Axes, labels: Sequence[Label], trades: Floats, most: int) -> int:
    """Draws the labels in order, skipping any that has no room; returns how many were drawn.

    `trades` are the x and y of ordinary prints, which are covered only if nothing else is free.
    """
    to_pixels, to_data = axes.transData.transform, axes.transData.inverted().transform
    anchors = to_pixels([(label.x, label.y) for label in labels])
    dots = to_pixels(np.clip(trades, *axes.viewLim.get_points()))
    dots = dots[np.unique(dots // _MARKER_RADIUS @ (1, 1j), return_index=True)[1]]  # one per spot
    centres, halves = anchors, np.full_like(anchors, _MARKER_RADIUS)
    low, high = axes.bbox.get_points()
    leaders, pills, texts = [], [], []
    for label, anchor in zip(labels[:most], anchors, strict=False):
        half = np.array([width(label.text, _FONT_SIZE, bold=True) / 2 + 3 * POINT, _HALF_HEIGHT])
        places = anchor + _OFFSETS * (1, 1 if label.upward else -1)
        places[:, 0] += np.sign(_OFFSETS[:, 0]) * (half[0] - _HALF_HEIGHT)
        inside = ((places - half >= low) & (places + half <= high)).all(axis=1)
        places = places[inside & ~_overlaps(places, half + halves, centres)]
        if not len(places):
            continue
        near = dots[np.abs(dots[:, 0] - anchor[0]) < _OFFSETS.max() + 2 * half[0]]
        place = places[np.argmin(_overlaps(places, half, near))]
        centres, halves = np.vstack([centres, place]), np.vstack([halves, half])
        leaders.append(to_data([anchor, place]))
        x, y = half - _PILL_PAD
        pills.append(_PILL(-x, -y, 2 * x, 2 * y, mutation_size=1))
        texts.append(outline(label.text, _FONT_SIZE, bold=True))
    axes.add_collection(
        LineCollection(leaders, colors=FLAG, linewidths=0.5, zorder=4), autolim=False
    )
    stamp(axes, pills, centres[len(anchors) :], FLAG)
    stamp(axes, texts, centres[len(anchors) :], WHITE)
    return len(texts)


def _overlaps(places: Floats, reach: Floats, obstacles: Floats) -> Mask:
    touching = np.all(np.abs(places[:, None] - obstacles) < reach, axis=2)
    return np.count_nonzero(touching, axis=1) > 0
