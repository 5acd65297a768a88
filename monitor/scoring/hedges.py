"""Hedge ratios: how far each of a follower's symbols moves with each of the lead's coupons."""

from typing import NamedTuple, Self

import numpy as np

from monitor.market.prices import TICK
from monitor.scoring.dynamics import usual_moves
from monitor.scoring.tape import Tape, in_ticks
from monitor.scoring.window import FairCurve, Floats, Mask

_ALIKE_POINTS = 60.0  # coupons this far apart in price would have a correlation of 1/e
# Prior standard deviations of a hedge. The first two are relative errors in its total size: one for
# the whole stack, and one for the symbol alone. The third is the error in its weight on any one of
# the lead's coupons.
_STACK_SD, _SYMBOL_SD, _WEIGHT_SD = 0.2, 0.12, 0.12
_SHORTEST_STEP_SECONDS = 300  # one print is used per interval, since noise hides shorter moves
_DEGREES = 3  # of the Student's t that the steps' errors follow, so that bad prints count little
_ROUNDS = 4  # of reweighting, in the regression
_USUAL_STEPS = 4.0  # the prior for the size of the errors counts as this many observed steps


class Hedges(NamedTuple):
    ratios: Floats  # a row for each symbol, and a column for each of the lead's coupons
    covariance: Floats  # for each symbol, the covariance matrix of its ratios

    @classmethod
    def typical(
        cls, levels: Floats, moves: Floats, lead_levels: Floats, lead_sd: Floats, same_coupon: Mask
    ) -> Self:
        """The hedges that are assumed before the follower's own moves are seen.

        A symbol moves one for one with the same coupon in another month of its program. If the lead
        has no such coupon, it moves with those of the lead's coupons that are nearest in price.

        `moves` is how far each symbol moves in a usual hour. `lead_sd` is the usual uncertainty of
        each of the lead's coupons, which shifts weight from a thin coupon to a liquid neighbour.
        """

        def correlation(one: Floats, other: Floats) -> Floats:
            return np.exp(-np.abs(one[:, None] - other) / _ALIKE_POINTS)

        lead_moves = usual_moves(lead_levels)
        among_leads = correlation(lead_levels, lead_levels) + np.diag((lead_sd / lead_moves) ** 2)
        shares = np.linalg.solve(
            among_leads, correlation(lead_levels, np.nan_to_num(levels, nan=100.0))
        )
        shares = np.maximum(shares.T, 1e-9)
        shares /= shares.sum(axis=1, keepdims=True)
        ratios = shares * (moves / (shares @ lead_moves))[:, None]
        of_size = (_STACK_SD**2 + _SYMBOL_SD**2) * ratios[:, :, None] * ratios[:, None, :]
        weights = _WEIGHT_SD * moves[:, None] / lead_moves
        # This projection lets weight shift between coupons without changing the hedge's total size.
        neutral = np.eye(len(lead_moves)) - np.outer(1 / lead_moves, lead_moves) / len(lead_moves)
        of_shape = np.einsum("jk,sk,lk->sjl", neutral, weights**2, neutral)
        is_in_lead = same_coupon.sum(axis=1, keepdims=True) > 0
        return cls(
            np.where(is_in_lead, same_coupon, ratios),
            np.where(is_in_lead[:, None], 0.0, of_size + of_shape),
        )

    def variance(self, lead_moves: Floats) -> Floats:
        """The variance that uncertain ratios add to each symbol's move, given the lead's moves.

        `lead_moves` has a column for each of the lead's coupons. The result has the same rows, and
        a column for each symbol.
        """
        return ((lead_moves @ self.covariance) * lead_moves).sum(axis=2).T

    def fitted(self, tape: Tape, lead: FairCurve, hours: Floats, spread_moves: Floats) -> Self:
        """Refines these hedges, by regressing each symbol's price changes on the lead's.

        The present hedges are the prior. `lead` and `hours` have an entry for each print of the
        tape, and `hours` is the cumulative time for which the spread has drifted.
        """
        ratios, covariance = self.ratios.copy(), self.covariance.copy()
        for symbol in np.flatnonzero(self.covariance.any(axis=(1, 2))):
            own = np.flatnonzero((tape.series == symbol) & ~tape.is_implied)
            own = own[np.unique(tape.seconds[own] // _SHORTEST_STEP_SECONDS, return_index=True)[1]]
            if len(own) < 2:
                continue
            lead_variance = (lead.sd[own] @ np.abs(ratios[symbol]) / TICK) ** 2
            variance = (
                lead_variance[1:]
                + lead_variance[:-1]
                + spread_moves[symbol] ** 2 * np.diff(hours[own])
            )
            ratios[symbol], covariance[symbol] = _regress(
                np.diff(lead.price[own], axis=0) / TICK,
                np.diff(in_ticks(tape.prices[own] - tape.levels[symbol])),
                variance,
                ratios[symbol],
                covariance[symbol],
            )
        return type(self)(ratios, covariance)


def _regress(
    x: Floats, y: Floats, variance: Floats, prior: Floats, prior_covariance: Floats
) -> tuple[Floats, Floats]:
    """Bayesian regression with heavy tails, by reweighting. Returns the mean and covariance."""
    mean, covariance, scale = prior, prior_covariance, 1.0
    for _ in range(_ROUNDS):
        # The coefficients' own uncertainty is included, or a poor prior would make every step look
        # like an outlier.
        fit_variance = (x @ covariance * x).sum(axis=1)
        squared = (y - x @ mean) ** 2 / (scale * variance + fit_variance)
        weight = (_DEGREES + 1) / (_DEGREES + squared)
        scale *= (weight @ squared + _USUAL_STEPS / scale) / (len(y) + _USUAL_STEPS)
        weighted = x.T * (weight / (scale * variance))
        covariance = np.linalg.solve(
            np.eye(len(prior)) + prior_covariance @ weighted @ x, prior_covariance
        )
        mean = prior + covariance @ weighted @ (y - x @ prior)
    return mean, covariance
