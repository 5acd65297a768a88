"""Trades, flags and the fair price, drawn on a panel whose limits are set."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from monitor.reports.daily.health import Span
from monitor.reports.daily.plots.colours import BAND, CAUTION, FAIR, FLAG, GAP, INK, SPECIAL, WHITE
from monitor.reports.daily.plots.labels import Label, place_labels
from monitor.reports.daily.stacks import Coupon, Curve
from monitor.reports.flags import Episode
from monitor.scoring.window import Floats
from monitor.store.queries.prints import Prints
from monitor.store.queries.trades import StoredTrade

BAND_DEVIATIONS = 2
_EDGE_PIXELS = 13  # how far inside the panel a print beyond the scale is pinned
_CROWD = 150
_LOOKS: dict[str, dict[str, Any]] = {
    "ordinary": {"marker": "o", "ms": 2.3, "mew": 0, "color": INK, "alpha": 0.6, "zorder": 3},
    "special": {"marker": "D", "ms": 3, "mew": 0.5, "color": SPECIAL, "mfc": "none", "zorder": 2},
    "unscored": {"marker": "x", "ms": 3.5, "mew": 0.9, "color": CAUTION, "zorder": 3},
    "flagged": {"marker": "o", "ms": 5, "mew": 0.25, "color": FLAG, "mec": WHITE, "zorder": 6},
}


def draw_trades(axes: Axes, prints: Prints, values: Floats, size: float = 1) -> None:
    """A print beyond the scale becomes a triangle at the edge, pointing its way."""
    plain = ~(prints.flagged | prints.special)
    kinds = {
        "ordinary": plain & prints.scored,
        "unscored": plain & ~prints.scored,
        "special": prints.special & ~prints.flagged,
        "flagged": prints.flagged,
    }
    for kind, members in kinds.items():
        look, x, y = _LOOKS[kind], prints.seconds[members], values[members]
        pinned = _pinned(axes, y)
        # A crowd of flags at full size would hide the market that they are off.
        scale = size * (0.5 if kind == "flagged" and len(x) > _CROWD else 1)
        for marker, chosen, grown in (
            (look["marker"], y == pinned, 1),
            ("^", y > pinned, 1.25),
            ("v", y < pinned, 1.25),
        ):
            if chosen.any():
                style: dict[str, Any] = look | {"marker": marker, "ms": look["ms"] * scale * grown}
                axes.plot(x[chosen], pinned[chosen], linestyle="none", **style)


def draw_curve(axes: Axes, curve: Curve) -> None:
    reach = BAND_DEVIATIONS * curve.sd
    axes.fill_between(curve.seconds, curve.price - reach, curve.price + reach, color=BAND, lw=0)
    axes.plot(curve.seconds, curve.price, color=FAIR, linewidth=0.9, zorder=3.5)


def draw_episodes(axes: Axes, coupon: Coupon) -> None:
    """A stem from each flagged price to its fair price, and a thread through each episode."""
    flags = coupon.prints[coupon.prints.flagged]
    if not len(flags):
        return
    fair, own = (
        np.column_stack([flags.seconds, _pinned(axes, prices)])
        for prices in (flags.fair_prices, flags.prices)
    )
    stems = list(np.stack([fair, own], axis=1))
    threads = [
        own[np.isin(flags.rows, [trade.id for trade in episode.prints])]
        for episode in coupon.episodes
        if episode.start < episode.end and len(episode.prints) <= _CROWD
    ]
    for lines, style, alpha in ((stems, "solid", 0.45), (threads, "dotted", 1)):
        drawn = LineCollection(lines, colors=FLAG, linewidths=0.6, linestyles=style, alpha=alpha)
        axes.add_collection(drawn, autolim=False)


def draw_gaps(axes: Axes, gaps: Iterable[Span]) -> None:
    for gap in gaps:
        axes.axvspan(gap.start.timestamp(), gap.end.timestamp(), color=GAP, lw=0, zorder=0)


def number_episodes(
    axes: Axes,
    leaders: Sequence[tuple[Episode, StoredTrade, float]],
    dots: Floats,
    *,
    written: Callable[[float], str],
    most: int,
) -> int:
    """Numbers the worst episodes, each at one print and its value; returns how many.

    A number is followed by the value if that is beyond the scale.
    """
    if not leaders:
        return 0
    pinned = _pinned(axes, np.array([value for *_, value in leaders]))
    labels = [
        Label(
            text=f"{episode.number}" if value == shown else f"{episode.number}: {written(value)}",
            x=trade.executed_at.timestamp(),
            y=shown,
            upward=(trade.ticks or 0) > 0,
        )
        for (episode, trade, value), shown in zip(leaders, pinned, strict=True)
    ]
    return place_labels(axes, labels, dots, most)


def _pinned(axes: Axes, values: Floats) -> Floats:
    low, high = axes.get_ylim()
    margin = min(_EDGE_PIXELS / axes.bbox.height, 0.07) * (high - low)
    return values.clip(low + margin, high - margin)
