"""Axes in New York time, 32nds and ticks, with limits that a wild print cannot stretch."""

import math
from collections.abc import Iterable
from datetime import UTC, datetime
from itertools import chain, count

import numpy as np

from monitor.market.prices import TICK
from monitor.market.wording import in_32nds, short_clock
from monitor.reports.daily.plots.canvas import Scale
from monitor.reports.daily.plots.drawing import BAND_DEVIATIONS
from monitor.reports.daily.stacks import Coupon
from monitor.scoring.window import Floats

Limits = tuple[float, float]

_MINUTE_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 240)
_WILDEST = 1e30  # beyond this, the sums that place a mark would overflow
_LEAST_SPAN = 3 * TICK
_MARGIN, _MARGIN_FOR_LABELS = 0.1, 0.24  # as shares of the range shown


def price_limits(coupon: Coupon, reach_ticks: float) -> Limits:
    """Room for the market's range, and for flags within `reach_ticks` of it, or within as much
    again. Special trades have no say, unless there are no others."""
    every = coupon.prints.prices.clip(-_WILDEST, _WILDEST)
    flagged, prices = every[coupon.prints.flagged], every[coupon.prints.ordinary]
    if coupon.curve:
        # The band's usual width: in a long silence it can be wider than the day's range.
        known = np.isfinite(coupon.curve.price)
        fair, sd = coupon.curve.price[known], coupon.curve.sd[known]
        band = BAND_DEVIATIONS * np.median(sd) if len(sd) else 0
        prices = np.concatenate([prices, fair - band, fair + band])
    if not len(prices):
        prices = every
    # An unscored print is never flagged, so even these can hold a misplaced decimal point.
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
    """How far either side of zero an axis runs: past `widest` only if many residuals do."""
    sizes = np.abs(ticks[~np.isnan(ticks)]).clip(max=_WILDEST)
    usual = float(np.quantile(sizes, 0.9, method="lower")) if len(sizes) >= 20 else 0
    return 1.2 * float(sizes[sizes <= max(widest, 3 * usual)].max(initial=2))


def time_scale(limits: Limits, most_labels: int) -> Scale:
    """In seconds since the epoch."""
    marks = _marks(limits, (60 * step for step in _MINUTE_STEPS), most_labels)
    return Scale(limits, {mark: short_clock(datetime.fromtimestamp(mark, UTC)) for mark in marks})


def price_scale(coupon: Coupon, reach_ticks: float) -> Scale:
    limits = price_limits(coupon, reach_ticks)
    marks = _marks(limits, (TICK * 2.0**power for power in count(-1)), most=7)
    return Scale(limits, {mark: in_32nds(mark) if mark else "0" for mark in marks})


def tick_scale(reach: float, most_labels: int) -> Scale:
    steps = chain.from_iterable((10.0**p, 2 * 10.0**p, 5 * 10.0**p) for p in count())
    marks = _marks((-reach, reach), steps, most_labels)
    return Scale((-reach, reach), {mark: f"{mark:+g}" if mark else "0" for mark in marks})


def _marks(limits: Limits, steps: Iterable[float], most: int) -> list[float]:
    """The multiples, within the limits, of the first step that gives no more than `most`."""
    for step in steps:
        first, last = math.ceil(limits[0] / step), math.floor(limits[1] / step)
        if last - first < most:
            break
    return [step * multiple for multiple in range(first, last + 1)]
