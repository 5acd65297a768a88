"""The sliding window: which days make it up, its trades, and the scores that they get."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from monitor.config.detection import ModelSettings
from monitor.market.instruments import symbol_order
from monitor.market.trade import SPECIAL_CONDITIONS, Condition

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Texts = NDArray[np.object_]  # of str or None

LOOKBACK = timedelta(days=31)  # no window reaches further back
_SIDES: dict[str | None, float] = {"B": 1.0, "S": -1.0}
# For each earlier session, a window keeps this many trades in all, and this many of each symbol.
_TRADES_KEPT, _KEPT_OF_A_SYMBOL = 4000, 200


def clip_absurd(points: Floats) -> Floats:
    """Limits prices, or differences of prices, to a billion points either way.

    A file may hold a price such as 1e308. It is stored and flagged like any other bad price, but
    multiplying or squaring it would overflow.
    """
    return points.clip(-1e9, 1e9)


class Legs(NamedTuple):
    """The trades of a window that were reported as one leg of a dollar roll."""

    trades: Indices  # their positions in the window
    sizes: Floats  # NaN if it is not known
    sides: Floats  # 1 for a buy, -1 for a sale, and NaN if it is not known

    @classmethod
    def among(cls, leg_sides: Floats, sizes: Floats) -> Self:
        """Picks out the legs, given the `leg_side` and the size of every trade."""
        trades = np.flatnonzero(leg_sides != 0)
        return cls(trades, sizes[trades], leg_sides[trades])


def leg_side(conditions: str, side: str | None) -> float:
    """For a roll's leg, 1 if it is a buy, -1 if a sale and NaN if unknown. For other trades, 0.

    A stipulated leg is not treated as a leg, since its price includes a pay-up for its pools.

    >>> leg_side("dollar-roll,late", "S"), leg_side("dollar-roll", None), leg_side("late", "B")
    (-1.0, nan, 0.0)
    """
    if not conditions or SPECIAL_CONDITIONS.intersection(conditions.split(",")) != {
        Condition.DOLLAR_ROLL
    }:
        return 0.0
    return _SIDES.get(side, np.nan)


NO_LEGS = Legs(np.empty(0, np.intp), np.empty(0), np.empty(0))


@dataclass(frozen=True, kw_only=True)
class Window:
    """Standing trades of one stack, in any order. Each array has an entry per trade."""

    symbols: tuple[str, ...]
    series: Indices  # positions in `symbols`
    seconds: Floats  # execution times since the Unix epoch
    prices: Floats
    special: Mask  # has special conditions, so it is scored but does not affect the fair price
    legs: Legs = NO_LEGS

    @classmethod
    def joined(cls, days: Sequence[Self]) -> Self:
        """One window with the trades of all these days, in order. The days' symbols may differ."""
        symbols = tuple(
            sorted({symbol for day in days for symbol in day.symbols}, key=symbol_order)
        )
        places = [np.array([symbols.index(name) for name in day.symbols], np.intp) for day in days]
        starts = np.cumsum([0, *(len(day.prices) for day in days)])
        legs = [
            day.legs._replace(trades=day.legs.trades + start)
            for day, start in zip(days, starts, strict=False)
        ]
        return cls(
            symbols=symbols,
            series=np.concatenate([at[day.series] for at, day in zip(places, days, strict=True)]),
            seconds=np.concatenate([day.seconds for day in days]),
            prices=np.concatenate([day.prices for day in days]),
            special=np.concatenate([day.special for day in days]),
            legs=Legs(*map(np.concatenate, zip(*legs, strict=True))),
        )

    @property
    def followed(self) -> str | None:
        """The name of the stack's lead. Only a `LedWindow` has one."""
        return None

    def __getitem__(self, chosen: Mask) -> "Window":
        if chosen.all():
            return self
        trades, sizes, sides = self.legs
        kept = chosen[trades]
        return Window(
            symbols=self.symbols,
            series=self.series[chosen],
            seconds=self.seconds[chosen],
            prices=self.prices[chosen],
            special=self.special[chosen],
            legs=Legs(np.cumsum(chosen)[trades[kept]] - 1, sizes[kept], sides[kept]),
        )


@dataclass(frozen=True, kw_only=True)
class Scores:
    """An entry per trade, in the window's order. NaN and a reason where there is no score."""

    fair_price: Floats
    fair_sd: Floats
    weight: Floats
    z: Floats
    is_anomaly: Mask
    unscored_reason: Texts  # None where there is a score
    probability: Floats  # that the trade is off market by at least the flag floor
    pattern: Texts  # a Pattern's value for a flag, else None
    episode: Texts  # shared by flags that are one event, else None
    # For the legs of a roll: the front month's price less the back month's, and its fair value.
    roll_drop: Floats
    fair_drop: Floats

    def __getitem__(self, chosen: Mask | Indices | slice) -> Self:
        return type(self)(**{name: values[chosen] for name, values in vars(self).items()})

    def copy(self) -> Self:
        return type(self)(**{name: values.copy() for name, values in vars(self).items()})


@dataclass(frozen=True, kw_only=True)
class FairCurve:
    """Fair prices, with a row for each time and a column for each symbol of the window.

    A symbol that has no ordinary trade has NaN.
    """

    price: Floats
    sd: Floats  # of an ordinary trade's price around the fair price
    price_sd: Floats  # of the fair price itself, without the noise of a trade


def window_days(trade_counts: Mapping[date, int], day: date, settings: ModelSettings) -> list[date]:
    """The days whose trades judge those of `day`, oldest first and ending with `day`.

    A session is a day on which the stack traded, so weekends and holidays take no room. A thin
    stack reaches further back, until the earlier sessions hold enough trades to learn from.
    """
    oldest = day - LOOKBACK
    sessions = [other for other, count in trade_counts.items() if count and oldest <= other < day]
    days, history = [day], 0
    for session in sorted(sessions, reverse=True):
        if len(days) >= settings.window_sessions and history >= settings.min_history_trades:
            break
        days.append(session)
        history += trade_counts[session]
    return days[::-1]


def sliding_window(days: Sequence[Window], settings: ModelSettings) -> Window:
    """Joins the days into the window that judges the last day, whose trades all come at its end.

    A busy session holds far more trades than are needed to judge the next one. So of the earlier
    sessions, only the latest ordinary trades are kept. The latest of each symbol are kept as well,
    so that a thin coupon does not lose its history.
    """
    window, sessions = Window.joined(days), max(settings.window_sessions - 1, 1)
    earlier = len(window.prices) - len(days[-1].prices)
    is_kept = np.arange(len(window.prices)) >= earlier
    ordinary = np.flatnonzero(~window.special[:earlier])
    most = max(_TRADES_KEPT * sessions, settings.min_history_trades)
    is_kept[latest(window, ordinary, most, 0 * window.series)] = True
    is_kept[latest(window, ordinary, _KEPT_OF_A_SYMBOL * sessions, window.series)] = True
    return window[is_kept]


def latest(window: Window, trades: Indices, most: int, groups: Indices) -> Indices:
    """Of these trades, the last `most` in each group, and any that tie with them in time.

    `trades` and the result are positions in the window. `groups` gives a group's number for each
    trade of the window.
    """
    if len(trades) <= most:
        return trades
    seconds, groups = window.seconds[trades], groups[trades]
    counts = np.bincount(groups)
    starts = np.full(len(counts), -np.inf)
    for group in np.flatnonzero(counts > most):
        starts[group] = np.partition(seconds[groups == group], -most)[-most]
    return trades[seconds >= starts[groups]]
