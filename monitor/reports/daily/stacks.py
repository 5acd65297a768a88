"""Each stack's day: its coupons, their fair prices, and the fit behind them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import numpy as np
from sqlalchemy import Connection

from monitor.market.instruments import parse_terms
from monitor.reports.evidence import Surroundings
from monitor.reports.fitted import DayModel, Fitted, latest_fitted
from monitor.reports.flags import Episode, furthest
from monitor.scoring.window import Floats
from monitor.store.queries.prints import Prints, read_prints
from monitor.store.queries.trades import StoredTrade

log = logging.getLogger(__name__)

_CURVE_STEP_SECONDS = 60
# In a day or a window with more, the stored fair prices make the line, to spare the model's memory.
MOST_TRADES_MODELLED = 100_000


@dataclass(frozen=True)
class Curve:
    seconds: Floats
    price: Floats
    sd: Floats


@dataclass(frozen=True)
class Coupon:
    symbol: str
    prints: Prints  # in time order
    episodes: list[Episode]  # those with a print of this coupon, the worst first
    curve: Curve | None
    fitted: Fitted | None

    @cached_property
    def short_name(self) -> str:
        terms = parse_terms(self.symbol)
        return f"{terms.coupon:g}" if terms and terms.coupon else self.symbol

    @cached_property
    def thresholds(self) -> Floats:
        """A row for each judged trade: its time, and the ticks off that would have flagged it."""
        if self.fitted is None:
            return np.empty((0, 2))
        judged = self.prints.judged
        ticks = self.fitted.threshold_ticks(self.prints.fair_sds[judged])
        return np.column_stack([self.prints.seconds[judged], ticks])

    def sensitivity(self) -> list[float] | None:
        """The least, the median and the greatest of the thresholds."""
        ticks = self.thresholds[:, 1]
        return np.quantile(ticks, [0, 0.5, 1]).tolist() if len(ticks) else None

    def leading_prints(self) -> list[tuple[Episode, StoredTrade]]:
        """Each episode that shows among the prints, with its furthest there."""
        shown = set(self.prints.rows[self.prints.flagged].tolist())
        return [
            (episode, furthest(own))
            for episode in self.episodes
            if (own := [trade for trade in episode.prints if trade.id in shown])
        ]

    def during(self, start: float, end: float) -> "Coupon":
        curve = self.curve
        if curve:
            within = (curve.seconds >= start) & (curve.seconds <= end)
            curve = Curve(curve.seconds[within], curve.price[within], curve.sd[within])
        return replace(self, prints=self.prints.between(start, end), curve=curve)


@dataclass(frozen=True)
class Stack:
    name: str
    coupons: list[Coupon]
    fitted: Fitted | None

    @cached_property
    def tape(self) -> Surroundings:
        return Surroundings({coupon.symbol: coupon.prints for coupon in self.coupons})

    @property
    def trades(self) -> int:
        return sum(len(coupon.prints) for coupon in self.coupons)

    @property
    def flagged(self) -> int:
        return sum(int(coupon.prints.flagged.sum()) for coupon in self.coupons)

    @property
    def unscored(self) -> int:
        return self.trades - sum(int(coupon.prints.scored.sum()) for coupon in self.coupons)


def read_stack(
    connection: Connection, name: str, day: date, episodes: Sequence[Episode], day_trades: int
) -> Stack:
    """`episodes` and `day_trades` are those of every stack."""
    prints = read_prints(connection, name, day)
    fitted = latest_fitted(connection, prints)
    curves = {}
    if fitted and day_trades <= MOST_TRADES_MODELLED:
        curves = _modelled_curves(connection, name, day, prints, fitted)
    coupons = [
        Coupon(
            symbol=symbol,
            prints=own,
            episodes=[episode for episode in episodes if symbol in episode.symbols],
            curve=(curves.get(symbol) or _stored_curve(own)) if own.scored.any() else None,
            fitted=fitted,
        )
        for symbol, own in prints.by_symbol().items()
    ]
    return Stack(name, coupons, fitted)


def _modelled_curves(
    connection: Connection, name: str, day: date, prints: Prints, fitted: Fitted
) -> dict[str, Curve]:
    # In each second with a trade, so that a jump is drawn where it happened, and through the quiet.
    traded = _one_a_second(prints).seconds
    seconds = np.union1d(traded, np.arange(traded[0], traded[-1], _CURVE_STEP_SECONDS))
    model = DayModel.read(connection, name, day, prints, fitted.settings)
    if sum(map(len, model.days)) > MOST_TRADES_MODELLED:
        return {}
    try:
        fair = model.curve(seconds)
    except Exception as error:  # the scores are stored, and the day's report must still go out
        log.warning("the fair prices of %r on %s are drawn only at trades: %r", name, day, error)
        return {}
    return {
        symbol: Curve(seconds, fair.price[:, column], fair.sd[:, column])
        for column, symbol in enumerate(model.window.symbols)
    }


def _stored_curve(prints: Prints) -> Curve:
    own = _one_a_second(prints[prints.scored])
    return Curve(own.seconds, own.fair_prices, own.fair_sds)


def _one_a_second(prints: Prints) -> Prints:
    return prints[np.unique(prints.seconds // 1, return_index=True)[1]]
