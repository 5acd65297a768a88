"""Names the liquid coupons that a thin coupon was judged against, and its hedge ratios to them.

A thinly traded stack is judged with the help of a liquid one, which is called its *lead*.
"""

from collections.abc import Mapping
from datetime import date, datetime
from typing import NamedTuple

import numpy as np

from monitor.market.wording import joined
from monitor.reports.fitted import Fitted
from monitor.scoring.leads import contract_of
from monitor.store.queries.prints import Prints

_LEAST_SHARE_NAMED = 0.1  # a coupon with a smaller share of the whole hedge is not mentioned


class LeadCoupon(NamedTuple):
    symbol: str
    ratio: float  # how many ticks the thin coupon moves when this one moves a tick
    prints: Prints  # of the day, in time order

    def fair_price(self, moment: datetime) -> float | None:
        """Its fair price, interpolated between its ordinary prints. None if none has a score."""
        known = self.prints[self.prints.scored & self.prints.ordinary]
        if not len(known):
            return None
        return float(np.interp(moment.timestamp(), known.seconds, known.fair_prices))


class Hedge(NamedTuple):
    """The coupons that matter most to one symbol's fair price, the largest share first."""

    coupons: list[LeadCoupon]

    @property
    def words(self) -> str:
        """The hedge in words, to complete a sentence that begins "It was judged against"."""
        # A single ratio of exactly one means the same coupon in another month.
        if [coupon.ratio for coupon in self.coupons] == [1.0]:
            return f"{self.coupons[0].symbol}, tick for tick, and its drop to that month"
        parts = [f"{coupon.ratio:.2f} of {coupon.symbol}" for coupon in self.coupons]
        return f"{joined(parts)}, and its basis to {'them' if len(parts) > 1 else 'that'}"


def hedge_of(
    symbol: str, day: date, fitted: Fitted, leads_coupons: Mapping[str, Prints]
) -> Hedge | None:
    """The symbol's hedge, or None if it was judged by its own stack alone.

    `leads_coupons` has that day's prints of each symbol in the lead.
    """
    ratios = fitted.hedge(symbol)
    if not (fitted.fit.lead and ratios):
        return None
    symbols = {found.coupon: name for name in leads_coupons if (found := contract_of(name, day))}
    largest, *others = sorted(ratios, key=lambda coupon: -abs(ratios[coupon]))
    least = _LEAST_SHARE_NAMED * sum(map(abs, ratios.values()))
    coupons = []
    for coupon in [largest, *(other for other in others if abs(ratios[other]) >= least)]:
        name = symbols.get(coupon, f"the {coupon:g} coupon of {fitted.fit.lead.stack}")
        coupons.append(LeadCoupon(name, ratios[coupon], leads_coupons.get(name, Prints.of(0))))
    return Hedge(coupons)
