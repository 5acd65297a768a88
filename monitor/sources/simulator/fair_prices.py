"""The simulator's true prices, which are sums of a few random factors.

Each factor has an opening level for every weekday, and wanders from one to the next during the
day. So any day can be simulated alone, and still begins where the day before ended.
"""

from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from itertools import accumulate
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

from monitor.market.instruments import Instrument
from monitor.market.prices import TICK

Floats = NDArray[np.float64]

PAR_COUPON = 5.25
_FIRST_DAY = date(1990, 1, 1)
_WEEKDAYS = 60_000
_STEPS_A_DAY = 4_000
_PERSISTENCE = 0.98  # each day keeps this share of a factor, so prices never drift far

# The standard deviation of each factor's move in a day.
_RATES_MOVE = 7 * TICK
_SPREAD_MOVE = 0.6 * TICK
_BASIS_MOVE = 1.0 * TICK
_DROP_MOVE = 0.15 * TICK

_MONTHLY_DROP = 2.5 * TICK
_DROP_PER_COUPON_POINT = 1.2 * TICK  # a higher coupon earns more in a month, so it drops more
# How far a program moves when FNCL of the same coupon moves a tick, and how many points above
# that coupon it trades. These are plausible, not measured.
_PROGRAMS = {
    "FNCL": (1.0, 0.0),
    "FGLMC": (1.0, -0.1),
    "G2SF": (0.9, 0.3),
    "GNSF": (0.85, 0.5),
    "FNCT": (0.8, 0.7),
    "FNCI": (0.6, 1.3),
    "FGCI": (0.6, 1.2),
    "G2JO": (0.55, 1.0),
    "GNJO": (0.55, 1.1),
    "FNCN": (0.45, 1.5),
}


@dataclass(frozen=True)
class DayPrices:
    """One day's fair prices, from a rates factor and a spread for each coupon.

    All programs have the same price, and each later month is cheaper by the same constant drop.
    Times are fractions of the session, from 0 to 1.
    """

    day: date
    seed: int
    news_at: float
    news_ticks: float

    def fair(self, instrument: Instrument, times: Floats) -> Floats:
        level, rates, spread = self._coupon(instrument.coupon, times)
        return level - _MONTHLY_DROP * self._days_out(instrument) / 30 + rates + spread

    def _coupon(self, coupon: float, times: Floats) -> tuple[float, Floats, Floats]:
        """The coupon's usual price, how far rates have moved it, and its own spread."""
        rates = self._factor(0, _RATES_MOVE, times, jump=self.news_ticks * TICK)
        spread = self._factor(1 + round(8 * coupon), _SPREAD_MOVE, times)
        premium = coupon - PAR_COUPON
        # Prepayments cap the price of high coupons, and shorten their duration.
        level = 100 + 4.2 * premium - 0.45 * premium * abs(premium) - 0.3 * max(premium, 0)
        duration = float(np.clip(1 - 0.35 * premium, 0.2, 1.8))
        return level, duration * rates, spread

    def _days_out(self, instrument: Instrument) -> int:
        return (date(instrument.year, instrument.month, 15) - self.day).days

    def _factor(self, stream: int, daily_move: float, times: Floats, jump: float = 0.0) -> Floats:
        """A Brownian bridge from this day's opening level to the next day's, with the news.

        `stream` tells one factor's random numbers from another's.
        """
        weekday = int(np.busday_count(_FIRST_DAY, self.day))
        levels, jumps = _daily_levels(self.seed, stream, daily_move, jump)
        grid = np.linspace(0, 1, _STEPS_A_DAY + 1)
        steps = np.random.default_rng([self.seed, stream, weekday, 1]).normal(size=_STEPS_A_DAY)
        walk = np.concatenate([[0], steps.cumsum()]) * daily_move / np.sqrt(_STEPS_A_DAY)
        drift = levels[weekday + 1] - levels[weekday] - jumps[weekday]
        path = levels[weekday] + walk + grid * (drift - walk[-1])
        return np.interp(times, grid, path) + jumps[weekday] * (times >= self.news_at)


class BoardPrices(DayPrices):
    """Fair prices in which each program has a hedge ratio and a basis, and the drops drift."""

    def fair(self, instrument: Instrument, times: Floats) -> Floats:
        ticker, coupon = instrument.ticker, instrument.coupon
        level, rates, spread = self._coupon(coupon, times)
        hedge_ratio, premium = _PROGRAMS[ticker]
        basis = self._factor(crc32(f"basis {ticker}".encode()), _BASIS_MOVE, times)
        drop = _MONTHLY_DROP + _DROP_PER_COUPON_POINT * (coupon - PAR_COUPON)
        drift = sum(
            self._factor(crc32(f"drop {part}".encode()), _DROP_MOVE, times)
            for part in (ticker, float(coupon))
        )
        carry = (drop + drift) * self._days_out(instrument) / 30
        return level + premium + hedge_ratio * rates + spread + basis - carry


@lru_cache(maxsize=64)
def _daily_levels(seed: int, stream: int, daily_move: float, jump: float) -> tuple[Floats, Floats]:
    """A factor's opening level on every weekday, and its jump on each."""
    random = np.random.default_rng([seed, stream])
    jumps = jump * random.choice([-1.0, 1.0], _WEEKDAYS)
    moves = (daily_move * random.normal(size=_WEEKDAYS) + jumps).tolist()
    levels = accumulate(moves, lambda level, move: _PERSISTENCE * level + move, initial=0.0)
    return np.fromiter(levels, float), jumps
