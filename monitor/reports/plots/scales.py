"""Axes in New York time, in 32nds and in ticks, with limits that a wild print cannot stretch."""

import math
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from monitor.market.prices import TICK
from monitor.market.wording import in_32nds, short_clock
from monitor.reports.evidence import levels
from monitor.reports.fitted import Curve
from monitor.reports.plots.colours import GRID
from monitor.reports.plots.drawing import BAND_DEVIATIONS
from monitor.scoring.window import Floats
from monitor.store.queries.prints import Prints

Limits = tuple[float, float]

MOST_REACH_SECONDS = 3600  # how far a close-up may run on either side of its subject
_LEAST_REACH_SECONDS = 180
_MOMENTS_SHOWN = 12
_MOST_PRICE_LABELS = 6
_MINUTE_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 240)
_WILDEST = 1e30  # larger values would overflow in matplotlib's own arithmetic
_LEAST_SPAN = 3 * TICK
_MARGIN, _MARGIN_FOR_LABELS = 0.1, 0.24  # as shares of the range shown


def time_axis(
    panels: Sequence[Axes], limits: Limits, most_lines: int, label_every: int = 1
) -> None:
    """Gives the panels one x axis of seconds since the Unix epoch, labelled in New York time.

    Matplotlib's ticks take much of the time that a plot needs. So only the labels under the lowest
    panel are ticks, and the grid is made of plain lines.
    """
    least = (limits[1] - limits[0]) / most_lines / 60
    minutes = next((step for step in _MINUTE_STEPS if step >= least), _MINUTE_STEPS[-1])
    lines = [[(second, 0), (second, 1)] for second in _multiples(60 * minutes, limits)]
    for axes in panels:
        axes.set_xlim(limits)
        grid = LineCollection(lines, colors=GRID, linewidths=0.6, zorder=0.5)
        grid.set_transform(axes.get_xaxis_transform())
        axes.add_collection(grid, autolim=False)
    seconds = _multiples(60 * minutes * label_every, limits)
    labels = [short_clock(datetime.fromtimestamp(second, UTC)) for second in seconds]
    panels[-1].set_xticks(seconds, labels)


def price_axis(axes: Axes, limits: Limits) -> None:
    """Makes y an axis of prices, labelled in 32nds at every half tick, tick, two ticks, etc."""
    least = max((limits[1] - limits[0]) / _MOST_PRICE_LABELS, TICK / 2)
    prices = _multiples(2.0 ** math.ceil(math.log2(least)), limits)
    axes.set_ylim(limits)
    axes.set_yticks(prices, [in_32nds(price) if price else "0" for price in prices])


def tick_axis(axes: Axes, reach: float, most_labels: int) -> None:
    """Makes y an axis of ticks that runs `reach` either side of zero."""
    locator = MaxNLocator(most_labels, steps=[1, 2, 5, 10], integer=True)
    ticks = [each for each in locator.tick_values(-reach, reach) if abs(each) <= reach]
    axes.set_ylim(-reach, reach)
    axes.set_yticks(ticks, [f"{each:+g}" if each else "0" for each in ticks])


def _multiples(step: float, limits: Limits) -> list[float]:
    return [n * step for n in range(math.ceil(limits[0] / step), math.floor(limits[1] / step) + 1)]


def price_limits(prints: Prints, curve: Curve | None, reach_ticks: float) -> Limits:
    """Limits that show the market's range, and the flagged prints that are not far from it.

    A flagged print is left outside if it is further from that range than both `reach_ticks` and
    the range's own height. Special trades count only if there are no others.
    """
    every = prints.prices.clip(-_WILDEST, _WILDEST)
    flagged, prices = every[prints.flagged], every[prints.ordinary]
    if curve:
        # The band's median width is used. While nothing trades it can grow to many times the
        # day's range, and making room for all of it would flatten the plot.
        known = np.isfinite(curve.price)
        fair, sd = curve.price[known], curve.sd[known]
        band = BAND_DEVIATIONS * np.median(sd) if len(sd) else 0
        prices = np.concatenate([prices, fair - band, fair + band])
    if not len(prices):
        prices = every
    # An unscored print is never flagged, so even an ordinary one can have a misplaced decimal
    # point. Prices more than 10% from the median are therefore ignored.
    middle = np.quantile(prices, 0.5, method="nearest")
    plausible = prices[np.abs(prices - middle) <= 0.1 * abs(middle)]
    low, high = np.quantile(plausible, [0.02, 0.98], method="nearest")
    reach = max(reach_ticks * TICK, high - low)
    shown = np.concatenate([prices, flagged])
    shown = shown[(shown >= low - reach) & (shown <= high + reach)]
    centre = shown.min() / 2 + shown.max() / 2
    span = max(np.ptp(shown), _LEAST_SPAN, 1e-6 * abs(centre))
    below = _MARGIN_FOR_LABELS if (flagged < low).any() else _MARGIN
    above = _MARGIN_FOR_LABELS if (flagged > high).any() else _MARGIN
    return centre - (0.5 + below) * span, centre + (0.5 + above) * span


def tick_reach(ticks: Floats, widest: float) -> float:
    """How far either side of zero an axis must run to show these distances.

    A distance beyond `widest` is left off the scale, unless it is within three times the 90th
    percentile, as happens on a day when many trades are far from fair.
    """
    sizes = np.abs(ticks[~np.isnan(ticks)]).clip(max=_WILDEST)
    usual = float(np.quantile(sizes, 0.9, method="lower")) if len(sizes) >= 20 else 0
    return 1.2 * float(sizes[sizes <= max(widest, 3 * usual)].max(initial=2))


def close_up_reach(prints: Prints, start: float, end: float) -> float:
    """How many seconds a close-up runs before `start` and after `end`.

    That is far enough to show the nearest dozen ordinary prints, but is never less than three
    minutes or more than an hour.
    """
    moments = levels(prints)[0]
    distances = np.maximum(start - moments, moments - end)
    nearest = np.sort(distances[distances >= 0])[:_MOMENTS_SHOWN]
    reach = 1.1 * nearest[-1] if len(nearest) else MOST_REACH_SECONDS
    return float(np.clip(reach, _LEAST_REACH_SECONDS, MOST_REACH_SECONDS))
