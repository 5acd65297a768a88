"""What the prints around a trade say about whether it was one bad print or the market moved.

This uses the tape alone, so that a reader can check the model's answer. An *ordinary* print is one
that is not flagged and has no special conditions.
"""

import math
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from statistics import median
from typing import NamedTuple

import numpy as np

from monitor.market.off_market import leg_of
from monitor.market.prices import TICK
from monitor.market.wording import duration, figure, in_32nds, joined, traded_drop
from monitor.scoring.window import Floats
from monitor.store.queries.prints import Prints
from monitor.store.queries.trades import StoredTrade

# Prints further away than this say little about the moment of a trade.
_REACH = timedelta(minutes=30)
_SAME_TIME_SECONDS = 2  # flags on two coupons that are this close count as simultaneous


class Level(NamedTuple):
    """The median price of a coupon's ordinary prints at one moment."""

    at: datetime
    price: float


class Move(NamedTuple):
    """A coupon's nearest ordinary prints on either side of a moment."""

    symbol: str
    before: Level
    after: Level

    @property
    def ticks(self) -> float:
        return (self.after.price - self.before.price) / TICK


class Evidence(NamedTuple):
    """The ordinary prints around one trade, in its own coupon and in the rest of its stack."""

    trade: StoredTrade
    before: Level | None
    alongside: Level | None  # other prints with the very same time as the trade
    after: Level | None
    run: int  # how many of the coupon's prints from `before` to `after` are flagged
    others: list[Move]
    flagged_too: list[str]  # other coupons with a flag at the same time, as the legs of a swap have

    def obvious_error(self) -> str | None:
        """A sentence if the price is plainly mistyped: not positive, or out by a power of ten."""
        price, fair = self.trade.price, self.trade.fair_price
        if price <= 0:
            return "A price of zero or less cannot be right"
        if not fair or fair < 0:
            return None
        power = math.log10(price) - math.log10(fair)
        if round(power) != 0 and abs(power - round(power)) < math.log10(1.01):
            return "It looks like a misplaced decimal point"
        return None

    def own_coupon(self) -> str:
        """The coupon's ordinary prints around the trade, in a sentence."""
        moment = self.trade.executed_at
        seen = [
            f"{in_32nds(level.price)} {when.format(duration(level.at - moment))}"
            for level, when in (
                (self.before, "({} before)"),
                (self.alongside, "(same time)"),
                (self.after, "({} after)"),
            )
            if level
        ]
        if not seen:
            return "The coupon has no other ordinary print that day."
        return f"The coupon printed {joined(seen)}."

    def other_coupons(self) -> str:
        if not self.flagged_too:
            return self._moves()
        have = "have flags" if len(self.flagged_too) > 1 else "has a flag"
        return f"{self._moves()} {joined(self.flagged_too)} {have} at the same time."

    def _moves(self) -> str:
        if not self.others:
            return f"No other coupon printed within {duration(_REACH)} on both sides of it."
        low, high = (pick(move.ticks for move in self.others) for pick in (min, max))
        who = "Other coupons" if len(self.others) > 1 else self.others[0].symbol
        if max(-low, high) < 0.05:
            return f"{who} did not move."
        span = dict.fromkeys([figure(low, "+"), figure(high, "+")])
        return f"{who} moved {' to '.join(span)} ticks."

    def reading(self) -> str:
        """A few words on whether the market followed a flagged trade.

        Take a trade that is 8 ticks rich. The coupon followed it if its next print is within 4
        ticks of the trade's price, and the stack followed too if its median coupon made at least
        half of the same move. If the next print is further below the trade than that, the market
        still counts as having moved if that print is 4 ticks above the one before the trade.
        """
        if error := self.obvious_error():
            return error
        anchor = self.before.price if self.before else self.trade.fair_price
        if self.after is None or anchor is None:
            return "No later print to confirm it"
        price, fair = self.trade.price, self.trade.fair_price or anchor
        half, toward = abs(price - fair) / 2, math.copysign(1, price - fair)
        if toward * (self.after.price - price) >= half:
            return "The coupon later moved past it"
        if toward * (price - self.after.price) >= half:
            has_moved = toward * (self.after.price - anchor) >= half
            return (
                "The market moved, but not this far" if has_moved else "The market did not follow"
            )
        step = (price - anchor) / TICK
        shared = median(move.ticks for move in self.others) if self.others else 0
        if step and shared / step >= 0.5:
            return "The stack moved the same way"
        return "The coupon later printed near it"


class Surroundings:
    """One stack's standing trades on one day, from which the evidence on any of them is taken."""

    def __init__(self, coupons: Mapping[str, Prints]) -> None:
        """`coupons` has each symbol's prints, in time order."""
        self._coupons = coupons
        self._levels = {symbol: levels(prints) for symbol, prints in coupons.items()}
        self._flagged = {symbol: own.seconds[own.flagged] for symbol, own in coupons.items()}

    def evidence(self, trade: StoredTrade) -> Evidence:
        moment, second = trade.executed_at, trade.executed_at.timestamp()
        before, after = self._either_side(trade.symbol, moment)
        together = self._coupons.get(trade.symbol, Prints.of(0)).between(second, second)
        alongside = levels(together[together.rows != trade.id])[1]
        stretch = [(level.at if level else moment).timestamp() for level in (before, after)]
        others = [symbol for symbol in self._coupons if symbol != trade.symbol]
        return Evidence(
            trade=trade,
            before=before,
            alongside=Level(moment, float(alongside[0])) if len(alongside) else None,
            after=after,
            run=self._flags_between(trade.symbol, *stretch),
            others=[move for symbol in others if (move := self.move(symbol, moment))],
            flagged_too=[
                symbol
                for symbol in others
                if self._flags_between(
                    symbol, second - _SAME_TIME_SECONDS, second + _SAME_TIME_SECONDS
                )
            ],
        )

    def _flags_between(self, symbol: str, start: float, end: float) -> int:
        seconds = self._flagged.get(symbol, np.empty(0))
        return int(seconds.searchsorted(end, "right") - seconds.searchsorted(start))

    def move(self, symbol: str, moment: datetime) -> Move | None:
        """How a coupon moved across the moment, or None if it lacks a near print on either side."""
        before, after = self._either_side(symbol, moment)
        if before and after and max(moment - before.at, after.at - moment) <= _REACH:
            return Move(symbol, before, after)
        return None

    def _either_side(self, symbol: str, moment: datetime) -> tuple[Level | None, Level | None]:
        if symbol not in self._levels:
            return None, None
        seconds, prices = self._levels[symbol]

        def level_at(place: int) -> Level | None:
            if not 0 <= place < len(seconds):
                return None
            return Level(datetime.fromtimestamp(seconds[place], UTC), float(prices[place]))

        return (
            level_at(int(seconds.searchsorted(moment.timestamp())) - 1),
            level_at(int(seconds.searchsorted(moment.timestamp(), "right"))),
        )


def other_rolls(trade: StoredTrade, coupon: Prints) -> str:
    """For a roll's leg, the nearest unflagged rolls on either side, in a sentence."""
    rolls, second = coupon.legs(leg_of(trade)), trade.executed_at.timestamp()
    rolls = rolls[~rolls.flagged & (rolls.rows != trade.id)]
    split = rolls.seconds.searchsorted(second)
    seen = [
        f"{traded_drop(rolls.roll_drops[place] / TICK)} "
        f"({duration(timedelta(seconds=rolls.seconds[place] - second))} {when})"
        for place, when in ((split - 1, "before"), (split, "after"))
        if 0 <= place < len(rolls)
    ]
    if not seen:
        return "The coupon has no other ordinary roll that day."
    return f"The coupon rolled at a drop of {joined(seen)}."


def levels(prints: Prints) -> tuple[Floats, Floats]:
    """Each moment that has an ordinary print, and the median price of the prints at that moment.

    Of an even number, the lower of the two middle prices is taken, so it is a price that traded.
    """
    seconds, prices = prints.seconds[prints.ordinary], prints.prices[prints.ordinary]
    order = np.lexsort((prices, seconds))
    moments, first, count = np.unique(seconds[order], return_index=True, return_counts=True)
    return moments, prices[order[first + (count - 1) // 2]]
