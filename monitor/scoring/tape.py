"""A window as the model sees it: distinct ordinary prints in time order, in ticks and hours."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime, time
from functools import cached_property
from typing import Self

import numpy as np

from monitor.market.prices import TICK
from monitor.market.times import new_york_moment
from monitor.scoring.window import Floats, Indices, Mask, Window, clip_absurd

NOT_ON_TAPE = -1
_FURTHEST_TICKS = 1e6

# When American data and the Fed's decisions come out. Most of a move follows within seconds.
_NEWS_TIMES = (time(8, 30), time(10), time(14))
_NEWS_SECONDS = 15.0

# A print is a leap if it is further than this from its coupon's previous print.
_LEAP_TICKS = 1.5
# The first few leaps to one price are taken for coincidence. The ordinary print after an outlier is
# a leap too, and when prices are coarsely rounded, several of those often land on the same price.
_CHANCE_LEAPS = 3

# A coupon's rate of repeated prices is estimated from its own prints, plus 20 imaginary ones of
# which a fifth repeat. That steadies the rate of a coupon with few prints.
_USUAL_REPEATS, _PRIOR_PRINTS = 0.2, 20
# The fills of one order repeat its price within seconds, which is no sign of a freeze. So only one
# repeat is counted for each minute that the price lasted.
_SECONDS_PER_REPEAT = 60.0
_LONGEST_REPEAT = 10  # a longer run is no surer a sign of a freeze

_PER_PRINT = (
    *("series", "seconds", "prices", "ticks", "gaps"),
    *("is_implied", "known_noise", "risk_hours", "unhedged_jumps"),
)


@dataclass(frozen=True, kw_only=True)
class Tape:
    """A window's distinct outright prints, in time order. Most arrays have an entry per print."""

    series: Indices
    seconds: Floats
    prices: Floats
    ticks: Floats  # the price less its symbol's level
    gaps: Floats  # hours of trading since the print before
    price_step: float  # in ticks: what the source rounds nearly all of its prices to
    levels: Floats  # each symbol's median price, the prior mean; NaN if it has no print
    print_of_trade: Indices  # for each trade of the window; NOT_ON_TAPE for special ones

    # The rest are set by `following`, for a stack that is measured against a lead. Its `ticks`
    # and `levels` are then of the spread to that lead.
    is_implied: Mask  # the price was worked out, as from a roll, and did not trade
    # A variance that is added to the print's fitted noise. It is the uncertainty of the lead's
    # price at that time, or of the implied price.
    known_noise: Floats
    # How far the spread may have moved since the print before, expressed as the hours of usual
    # trading in which it moves so far. It equals `gaps` if there is no lead.
    risk_hours: Floats
    # The share of the market's jumps in that gap that the lead would not show, and that would
    # therefore appear as jumps of the spread. It is 1 if there is no lead.
    unhedged_jumps: Floats

    def __len__(self) -> int:
        return len(self.series)

    @cached_property
    def first_of_instant(self) -> Indices:
        """For each print, the position of the first print that has the same time."""
        return np.maximum.accumulate(np.arange(len(self)) * (self.gaps > 0))

    @cached_property
    def repeat_share(self) -> Floats:
        """For each print, the share of its coupon's other prints that leapt to the very same price.

        A real price wanders, so it seldom leaps to one exact value again and again. A source that
        keeps reporting the same wrong price does just that.
        """
        order, ticks = self._by_symbol, clip_absurd(self.prices) / TICK
        series, steps = self.series[order], np.abs(np.diff(ticks[order]))
        leapt = np.zeros(len(self))
        leapt[order[1:]] = (steps > _LEAP_TICKS) & (np.diff(series) == 0)
        keys = np.round(ticks * 1000) * len(self.levels) + self.series
        price = np.unique(keys, return_inverse=True)[1]
        # The 20 in the denominator keeps the share small for a coupon that has few prints.
        others = np.maximum(np.bincount(price, leapt)[price] - leapt - _CHANCE_LEAPS, 0)
        return others / (np.bincount(self.series)[self.series] + 20)

    @cached_property
    def repeat_rarity(self) -> Floats:
        """For a print that repeats its coupon's last price, the odds against such a run by chance.

        It is 0 for any other print. How often a price repeats by chance depends on the tape, so it
        is counted for each coupon. If one print in ten is a repeat, then of the prices 99, 99, 99,
        some minutes apart, the last two each get odds of 100. A tape that rounds to half a tick
        repeats more often, and so gives far lower odds.
        """
        order = self._by_symbol
        series, prices = self.series[order], self.prices[order]
        is_new = np.ones(len(self), bool)
        is_new[1:] = (prices[1:] != prices[:-1]) | (np.diff(series) != 0)
        run = np.cumsum(is_new) - 1
        repeats = np.bincount(run)[run] - 1
        # Each run counts once, however long it is, or a freeze would make repeats look usual.
        repeated = np.bincount(series, is_new & (repeats > 0)) + _USUAL_REPEATS * _PRIOR_PRINTS
        rate = repeated / (np.bincount(series, is_new) + _PRIOR_PRINTS)
        lasted = np.bincount(run, ~is_new * np.diff(self.seconds[order], prepend=0))[run]
        counted = np.minimum(repeats, lasted / _SECONDS_PER_REPEAT).clip(max=_LONGEST_REPEAT)
        rarity = np.empty(len(self))
        rarity[order] = ~is_new * rate[series] ** -counted
        return rarity

    @cached_property
    def news(self) -> Floats:
        """For each print, 1 if a scheduled release falls in the gap before it, and 0 if none does.

        The market takes some seconds to absorb a release, so the gaps in those seconds share the 1
        between them.
        """
        released = releases_by(self.seconds)
        return np.minimum(np.diff(released, prepend=released[:1]), 1.0)

    @cached_property
    def _by_symbol(self) -> Indices:
        return np.argsort(self.series.astype(np.int16), kind="stable")  # a radix sort

    def since(self, first: int) -> Self:
        """The prints from this one on."""
        parts = {name: getattr(self, name)[first:] for name in _PER_PRINT}
        print_of_trade = np.maximum(self.print_of_trade - first, NOT_ON_TAPE)
        return replace(self, **parts, print_of_trade=print_of_trade)


def releases_by(seconds: Floats) -> Floats:
    """A running count of the scheduled news releases up to each time.

    The count rises smoothly in the seconds after a release, as the market takes the news in. Its
    origin is arbitrary, so use only the differences between its entries.
    """
    midnights = np.unique(seconds // 86_400) * 86_400
    days = [datetime.fromtimestamp(midnight, UTC).date() for midnight in midnights]
    releases = [new_york_moment(day, at).timestamp() for day in days for at in _NEWS_TIMES]
    # Each release starts a second early, because reported times are truncated to the second.
    starts = np.array([-np.inf, *releases]) - 1
    passed = np.searchsorted(starts, seconds)
    return passed - np.exp((starts[passed - 1] - seconds) / _NEWS_SECONDS)


def make_tape(window: Window) -> Tape:
    """Builds the tape from the window's outright trades.

    Trades with the same symbol, time and price become one print. They are usually parts of one
    deal, so one of them is no evidence that another's price is fair.
    """
    order = _tape_order(window)
    series, seconds, prices = window.series[order], window.seconds[order], window.prices[order]
    distinct = np.ones(len(order), dtype=bool)
    distinct[1:] = (np.diff(seconds) != 0) | (np.diff(series) != 0) | (prices[1:] != prices[:-1])
    print_of_trade = np.full(len(window.prices), NOT_ON_TAPE)
    print_of_trade[order] = np.cumsum(distinct) - 1
    series, seconds, prices = series[distinct], seconds[distinct], prices[distinct]

    levels = middle_prices(series, prices, len(window.symbols))
    ticks = in_ticks(prices - levels[series])
    gaps = trading_hours(np.diff(seconds, prepend=seconds[:1]))
    return Tape(
        series=series,
        seconds=seconds,
        prices=prices,
        ticks=ticks,
        gaps=gaps,
        price_step=price_step(ticks),
        levels=levels,
        print_of_trade=print_of_trade,
        is_implied=np.zeros(len(series), bool),
        known_noise=np.zeros(len(series)),
        risk_hours=gaps,
        unhedged_jumps=np.ones(len(series)),
    )


def in_ticks(points: Floats) -> Floats:
    """Converts differences of prices to ticks, for the model.

    They are limited to a million ticks. That is tighter than `clip_absurd`, because the model adds
    them to ordinary prices, which must keep their precision.
    """
    return points.clip(-_FURTHEST_TICKS * TICK, _FURTHEST_TICKS * TICK) / TICK


def middle_prices(series: Indices, prices: Floats, symbols: int) -> Floats:
    """Each symbol's median price, or NaN if it has none."""
    levels = np.full(symbols, np.nan)
    for symbol in np.flatnonzero(np.bincount(series)):
        levels[symbol] = _middle_price(prices[series == symbol])
    return levels


def price_step(ticks: Floats) -> float:
    """The grid, in ticks, that nearly all of these prices lie on."""
    for step in (1 / 2, 1 / 4):
        steps = ticks / step
        if np.sum(np.abs(steps - np.round(steps)) < 0.01) > 0.95 * len(ticks):
            return step
    return 1 / 8


def _tape_order(window: Window) -> Indices:
    """The ordinary trades by time, symbol and price."""
    # Trades come nearly in time order, so sorting by time is quick, and only ties need the rest.
    order = np.argsort(window.seconds, kind="stable")
    order = order[~window.special[order]]
    same_time = np.flatnonzero(np.diff(window.seconds[order]) == 0)
    is_tied = np.zeros(len(order), dtype=bool)
    is_tied[same_time] = is_tied[same_time + 1] = True
    tied = order[is_tied]
    keys = window.prices[tied], window.series[tied], window.seconds[tied]
    order[is_tied] = tied[np.lexsort(keys)]
    return order


def trading_hours(seconds: Floats) -> Floats:
    """Converts the length of a pause to the hours of trading that would move prices as far.

    A pause of over an hour counts as the square root of its hours. So a night of 16 hours counts as
    4, and a weekend of 64 as 8.
    """
    hours = seconds / 3600
    return np.minimum(hours, np.sqrt(hours))


def _middle_price(prices: Floats) -> float:
    """The median price, but never the mean of two.

    Of two middle prices, the one nearer par is taken, since the other may be a gross error.
    """
    lower, upper = (len(prices) - 1) // 2, len(prices) // 2
    middle = np.partition(prices, [lower, upper])[[lower, upper]]
    return float(middle[np.argmin(np.abs(middle - 100))])
