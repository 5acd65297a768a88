"""Each stack's day: its coupons, their fair prices, and the fit behind them."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property

import numpy as np
from sqlalchemy import Connection

from monitor.config.detection import ModelSettings
from monitor.market.instruments import parse_terms
from monitor.reports.evidence import Surroundings
from monitor.reports.fitted import Curve, DayModels, Fitted
from monitor.reports.flags import Episode, furthest
from monitor.reports.lead_coupons import Hedge, hedge_of
from monitor.scoring.window import Floats
from monitor.store.queries.prints import Prints
from monitor.store.queries.trades import StoredTrade

log = logging.getLogger(__name__)

_CURVE_STEP_SECONDS = 60
# On a day with more trades than this, rebuilding the model would take too much memory. The fair
# price is then drawn by joining the stored fair prices of the trades.
MOST_TRADES_MODELLED = 100_000


@dataclass(frozen=True)
class Coupon:
    symbol: str
    prints: Prints  # in time order
    episodes: list[Episode]  # those with a print of this coupon, the costliest first
    curve: Curve | None
    fitted: Fitted | None
    hedge: Hedge | None  # what it was judged against, if not its own stack alone

    @property
    def short_name(self) -> str:
        terms = parse_terms(self.symbol)
        return f"{terms.coupon:g}" if terms and terms.coupon else self.symbol

    @property
    def thresholds(self) -> Floats:
        """A row for each judged trade: its time, and the ticks off that would have flagged it.

        The legs of rolls count only if there are no other trades. A roll is judged by its drop,
        which is known far better than a price, so it says nothing of how outright trades fare.
        """
        if self.fitted is None:
            return np.empty((0, 2))
        outright = self.prints.judged & ~self.prints.paired
        chosen = outright if outright.any() else self.prints.judged
        ticks = self.fitted.threshold_ticks(self.prints.fair_sds[chosen])
        return np.column_stack([self.prints.seconds[chosen], ticks])

    def sensitivity(self) -> list[float] | None:
        """The least, the median and the greatest of the thresholds."""
        ticks = self.thresholds[:, 1]
        return np.quantile(ticks, [0, 0.5, 1]).tolist() if len(ticks) else None

    def prints_to_number(self) -> list[tuple[Episode, StoredTrade]]:
        """Each episode that has a flag among these prints, with the furthest such flag."""
        shown = set(self.prints.rows[self.prints.flagged].tolist())
        return [
            (episode, furthest(own))
            for episode in self.episodes
            if (own := [trade for trade in episode.prints if trade.id in shown])
        ]

    def lead_prints(self, start: float, end: float) -> tuple[str, Floats, Floats] | None:
        """The main symbol in this coupon's hedge, with the times and prices of its ordinary prints.

        The prices are scaled by the hedge ratio and shifted to this coupon's level, so that both
        coupons can be drawn on one axis.
        """
        if not (self.hedge and self.curve and len(self.curve.seconds)):
            return None
        lead = self.hedge.coupons[0]
        prints = lead.prints[lead.prints.ordinary].between(start, end)
        if not len(prints):
            return None
        moves = sum(coupon.ratio for coupon in self.hedge.coupons) * prints.prices
        fair = np.interp(prints.seconds, self.curve.seconds, self.curve.price)
        return lead.symbol, prints.seconds, moves + np.median(fair - moves)

    def during(self, start: float, end: float) -> "Coupon":
        curve = self.curve and self.curve.between(start, end)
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


def read_stacks(
    connection: Connection,
    names: Iterable[str],
    day: date,
    episodes: Sequence[Episode],
    day_trades: int,
    settings: ModelSettings,
) -> list[Stack]:
    """The named stacks, the busiest first. `episodes` and `day_trades` cover the whole day."""
    models = DayModels(connection, settings)
    with_model = day_trades <= MOST_TRADES_MODELLED
    stacks = [_read_stack(models, name, day, episodes, with_model) for name in names]
    return sorted(stacks, key=lambda stack: -stack.trades)


def _read_stack(
    models: DayModels, name: str, day: date, episodes: Sequence[Episode], with_model: bool
) -> Stack:
    fitted = models.fitted(name, day)
    lead = fitted and fitted.fit.lead
    leads_coupons = models.prints(lead.stack, day).by_symbol() if lead else {}
    curves = _modelled_curves(models, name, day) if fitted and with_model else {}
    coupons = [
        Coupon(
            symbol=symbol,
            prints=own,
            episodes=[episode for episode in episodes if symbol in episode.symbols],
            curve=(curves.get(symbol) or _stored_curve(own)) if own.scored.any() else None,
            fitted=fitted,
            hedge=hedge_of(symbol, day, fitted, leads_coupons) if fitted else None,
        )
        for symbol, own in models.prints(name, day).by_symbol().items()
    ]
    return Stack(name, coupons, fitted)


def _modelled_curves(models: DayModels, name: str, day: date) -> dict[str, Curve]:
    # The price is found in each second that has a trade, so that a jump is drawn where it happened.
    # It is also found once a minute, so that the band is seen to widen while nothing trades.
    traded = _one_a_second(models.prints(name, day)).seconds
    try:
        model = models.of(name, day)
        hours = np.append(traded, model.tape_seconds)
        seconds = np.union1d(traded, np.arange(hours.min(), hours.max(), _CURVE_STEP_SECONDS))
        return model.curves_by_symbol(seconds)
    except Exception as error:  # the scores are stored, and the day's report must still go out
        log.warning("the fair prices of %r on %s are drawn only at trades: %r", name, day, error)
        return {}


def _stored_curve(prints: Prints) -> Curve | None:
    # Special trades are left out. The fair price of a roll's leg comes from its other leg, and both
    # legs may be some ticks from the outright market.
    own = _one_a_second(prints[prints.scored & ~prints.special])
    return Curve(own.seconds, own.fair_prices, own.fair_sds) if len(own) else None


def _one_a_second(prints: Prints) -> Prints:
    return prints[np.unique(prints.seconds // 1, return_index=True)[1]]
