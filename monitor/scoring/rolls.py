"""Pairing the legs of dollar rolls, which no field links.

A roll is one coupon, sold for one month and bought back for a later one. Only the drop between the
two prices is traded, so a leg means nothing without its partner, and a wrong partner makes a good
roll look bad. In doubt a leg is left without one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from monitor.market.trade import Pattern
from monitor.scoring.episodes import episode_name
from monitor.scoring.window import Floats, Indices, Mask, Scores, Texts, Window

_REACH_SECONDS = 15.0  # the two legs of a roll are at most this far apart
# If this many other legs of the same coupon follow a leg within `_REACH_SECONDS`, there are too
# many candidates to choose from, and none of them is paired.
_MOST_NEARBY = 40


class Month(NamedTuple):
    """One settlement month's trades of a day."""

    window: Window
    coupons: Floats  # of each of its symbols
    month: int


@dataclass(frozen=True)
class Side:
    """The front legs of some rolls, or their back legs."""

    stack: Texts
    trade: Indices  # its position among that stack's trades of the day
    seconds: Floats
    price: Floats

    def __getitem__(self, chosen: Mask | Indices) -> Self:
        return type(self)(*(values[chosen] for values in vars(self).values()))


@dataclass(frozen=True)
class Rolls:
    """An entry for each roll of one program on one day."""

    coupon: Floats
    front: Side
    back: Side

    @property
    def drop(self) -> Floats:
        return self.front.price - self.back.price

    def __getitem__(self, chosen: Mask) -> Self:
        return type(self)(self.coupon[chosen], self.front[chosen], self.back[chosen])


def pair_legs(months: Mapping[str, Month]) -> Rolls:
    """Finds the rolls among one day's trades of one program. `months` is keyed by stack name.

    Two legs may be partners if they have the same coupon, different months, nearly the same time,
    and sizes that are equal or unknown. The candidates nearest in time are paired first, and a pair
    is dropped if another candidate puts its drop in doubt.
    """
    parts = [
        (
            np.full(len(window.legs.trades), stack, object),
            window.legs.trades,
            window.seconds[window.legs.trades],
            window.prices[window.legs.trades],
            coupons[window.series[window.legs.trades]],
            np.full(len(window.legs.trades), month),
            window.legs.sizes,
            window.legs.sides,
        )
        for stack, (window, coupons, month) in months.items()
    ]
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    # Sort by coupon and time. Month, price, size and side break ties, so that the order in which
    # the rows arrived does not matter.
    order = np.lexsort([columns[at] for at in (7, 6, 3, 5, 2, 4)])
    stack, trade, seconds, price, coupon, month, size, side = (each[order] for each in columns)

    one, other, is_crowded = _nearby(coupon, seconds)
    fits = (month[one] != month[other]) & ~(np.abs(size[one] - size[other]) > 0)
    one, other = one[fits], other[fits]
    # Between dealers only the seller's report is published, so both legs may be sales. Two legs on
    # the same side are paired only if neither has a candidate on the opposite side.
    is_opposite = side[one] != side[other]
    has_opposite = np.zeros(len(trade), bool)
    has_opposite[one[is_opposite]] = has_opposite[other[is_opposite]] = True
    fits = is_opposite | ~(has_opposite[one] | has_opposite[other])
    one, other = one[fits], other[fits]

    partner = _nearest_first(one, other, seconds)
    is_sure = (partner >= 0) & ~is_crowded
    together = (partner >= 0) & (seconds == seconds[partner])
    for leg, rival in ((one, other), (other, one)):
        # A leg may have had another candidate for its partner, which is called its rival here. The
        # pair is then dropped, except in two cases. One is that the rival would give the same drop.
        # The other is that the times settle it: the leg and its partner have one time, and the
        # rival and its partner have another.
        is_alike = (price[rival] == price[partner[leg]]) & (month[rival] == month[partner[leg]])
        is_apart = together[leg] & together[rival] & (seconds[leg] != seconds[rival])
        is_sure[leg[~(is_alike | is_apart)]] = False
    front = np.flatnonzero(is_sure & is_sure[partner] & (month < month[partner]))
    legs = Side(stack, trade, seconds, price)
    return Rolls(coupon[front], legs[front], legs[partner[front]])


def score_legs(
    scores: Scores, stack: str, rolls: Rolls, roll_scores: Scores, fair_drop: Floats, may_flag: bool
) -> None:
    """Replaces the scores of this stack's legs with `roll_scores`, the scores of their rolls.

    A front leg's fair price becomes its partner's price plus the fair drop, and a back leg's
    becomes its partner's price less the fair drop. So if a roll's drop is 3 ticks too wide, the
    front leg is 3 ticks high and the back leg is 3 ticks low.
    """
    for legs, sign in ((rolls.front, 1), (rolls.back, -1)):
        chosen = np.flatnonzero((legs.stack == stack) & ~np.isnan(fair_drop))
        # A leg that is flagged for its own price, under `flag_special_conditions`, stays so.
        chosen = chosen[~scores.is_anomaly[legs.trade[chosen]]]
        at, residual = legs.trade[chosen], sign * (rolls.drop - fair_drop)[chosen]
        scores.fair_price[at] = legs.price[chosen] - residual
        scores.z[at] = residual / roll_scores.fair_sd[chosen]
        for name in ("fair_sd", "weight", "probability", "unscored_reason"):
            getattr(scores, name)[at] = getattr(roll_scores, name)[chosen]
        scores.roll_drop[at], scores.fair_drop[at] = rolls.drop[chosen], fair_drop[chosen]
        for roll in chosen[roll_scores.is_anomaly[chosen] & may_flag].tolist():
            leg, back = legs.trade[roll], rolls.back[roll]
            scores.is_anomaly[leg], scores.pattern[leg] = True, Pattern.ROLL_DROP.value
            name = f"{back.stack} {rolls.coupon[roll]:g}"
            scores.episode[leg] = episode_name(name, float(back.seconds), float(back.price))


def _nearby(coupon: Floats, seconds: Floats) -> tuple[Indices, Indices, Mask]:
    """Finds every pair of legs with the same coupon and within `_REACH_SECONDS` of each other.

    The legs must be sorted by coupon and time. Returns the earlier leg of each pair, the later leg,
    and a mask of the legs that have too many neighbours to be paired.
    """
    ones, others = [np.empty(0, np.intp)], [np.empty(0, np.intp)]
    is_crowded = np.zeros(len(coupon), bool)
    for step in range(1, _MOST_NEARBY + 1):
        is_near = (coupon[step:] == coupon[:-step]) & (
            seconds[step:] - seconds[:-step] <= _REACH_SECONDS
        )
        if not is_near.any():
            break
        ones.append(np.flatnonzero(is_near))
        others.append(ones[-1] + step)
    else:
        for first in ones[-1]:
            is_crowded[first : first + _MOST_NEARBY + 1] = True
    return np.concatenate(ones), np.concatenate(others), is_crowded


def _nearest_first(one: Indices, other: Indices, seconds: Floats) -> Indices:
    """Pairs the candidates, the nearest in time first. Returns each leg's partner, or -1."""
    partner = [-1] * len(seconds)
    order = np.argsort(seconds[other] - seconds[one], kind="stable")
    for first, second in zip(one[order].tolist(), other[order].tolist(), strict=True):
        if partner[first] < 0 and partner[second] < 0:
            partner[first], partner[second] = second, first
    return np.array(partner, np.intp)
