"""Flag numbers, placed where they hide neither each other nor a flagged print."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from monitor.reports.plots.colours import FLAG, WHITE
from monitor.reports.plots.figures import POINT
from monitor.scoring.window import Floats, Mask

_LOOK: dict[str, Any] = {
    "size": 6.5,
    "weight": "bold",
    "color": WHITE,
    "horizontalalignment": "center",
    "verticalalignment": "center_baseline",
    "bbox": {"boxstyle": "round,pad=0.28,rounding_size=0.5", "color": FLAG, "linewidth": 0},
    "zorder": 10,
}
_HALF_HEIGHT = 5.6 * POINT
_MARKER_RADIUS = 3 * POINT
# The places that a label tries, in order, as offsets from its print. It prefers a near place to
# a far one, and one that points away from the market to one that points toward it.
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
    upward: bool  # whether the print is above the market


def place_labels(axes: Axes, labels: Sequence[Label], trades: Floats, most: int) -> int:
    """Draws the labels in order, skipping any that has no room; returns how many were drawn.

    `trades` are the x and y of ordinary prints, which are covered only if nothing else is free.
    """
    to_pixels, to_data = axes.transData.transform, axes.transData.inverted().transform
    anchors = to_pixels([(label.x, label.y) for label in labels])
    dots = to_pixels(np.clip(trades, *axes.viewLim.get_points()))
    # A busy day has many prints on each spot, and one of them is enough to keep a label off it.
    dots = np.unique((dots / _MARKER_RADIUS).round(), axis=0) * _MARKER_RADIUS
    # What a label must not cover, as boxes: every flagged print, and then each label placed.
    centres, halves = anchors, np.full_like(anchors, _MARKER_RADIUS)
    low, high = axes.bbox.get_points()
    leaders = []
    for label, anchor in zip(labels[:most], anchors, strict=False):
        text = axes.text(label.x, label.y, label.text, **_LOOK)
        half = np.array([text.get_window_extent().width / 2 + 3 * POINT, _HALF_HEIGHT])
        places = anchor + _OFFSETS * (1, 1 if label.upward else -1)
        places[:, 0] += np.sign(_OFFSETS[:, 0]) * (half[0] - _HALF_HEIGHT)
        inside = ((places - half >= low) & (places + half <= high)).all(axis=1)
        places = places[inside & ~_overlaps(places, half + halves, centres)]
        if not len(places):
            text.remove()
            continue
        place = places[np.argmin(_overlaps(places, half, dots))]
        centres, halves = np.vstack([centres, place]), np.vstack([halves, half])
        leaders.append(to_data([anchor, place]))
        text.set_position(tuple(to_data(place)))
    axes.add_collection(
        LineCollection(leaders, colors=FLAG, linewidths=0.5, zorder=4), autolim=False
    )
    return len(leaders)


def _overlaps(places: Floats, reach: Floats, obstacles: Floats) -> Mask:
    """For each place, whether any obstacle is within `reach` of it in both x and y."""
    touching = np.all(np.abs(places[:, None] - obstacles) < reach, axis=2)
    return np.asarray(touching.any(axis=1))
