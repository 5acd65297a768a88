"""The sliding window: which days make it up, its trades, and the scores that they get."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Self

import numpy as np
from numpy.typing import NDArray

from monitor.config.detection import ModelSettings
from monitor.market.instruments import symbol_order

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Texts = NDArray[np.object_]  # of str or None

LOOKBACK = timedelta(days=31)  # no window reaches further back


@dataclass(frozen=True, kw_only=True)
class Window:
    """Standing trades of one stack, in any order. Each array has an entry per trade."""

    symbols: tuple[str, ...]
    series: Indices  # positions in `symbols`
    seconds: Floats  # execution times since the Unix epoch
    prices: Floats
    special: Mask  # scored, but not evidence of the market

    @classmethod
    def joined(cls, days: Sequence[Self]) -> Self:
        """The days' trades in turn, so that the last day's come last. Their symbols may differ."""
        symbols = tuple(
            sorted({symbol for day in days for symbol in day.symbols}, key=symbol_order)
        )
        places = [np.array([symbols.index(name) for name in day.symbols], np.intp) for day in days]
        return cls(
            symbols=symbols,
            series=np.concatenate([at[day.series] for at, day in zip(places, days, strict=True)]),
            seconds=np.concatenate([day.seconds for day in days]),
            prices=np.concatenate([day.prices for day in days]),
            special=np.concatenate([day.special for day in days]),
        )

    def __getitem__(self, chosen: Mask) -> "Window":
        parts = ("series", "seconds", "prices", "special")
        return replace(self, **{name: getattr(self, name)[chosen] for name in parts})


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


@dataclass(frozen=True, kw_only=True)
class FairCurve:
    """The fair price and an ordinary trade's spread around it: a row per time, a column per
    symbol of the window. NaN for a symbol that has no ordinary trade."""

    price: Floats
    sd: Floats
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
