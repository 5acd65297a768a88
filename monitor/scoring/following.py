"""Measures a stack, the follower, against a more liquid one, its lead.

A follower's fair price is a hedge plus a spread. The hedge is a weighted sum of the lead's fair
prices. For example, a Ginnie Mae 5.5 might move by 0.7 tick for each tick of the FNCL 5.5, and by
0.2 for each tick of the FNCL 5.

The hedge accounts for the market's moves and jumps, so only the spread is left to model. Between
two months of one coupon the spread is called a drop, and between two programs a basis. Either
drifts far more slowly than a price does, which is why a few prints a day are enough to estimate it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from monitor.market.prices import TICK
from monitor.scoring.beliefs import Beliefs
from monitor.scoring.dynamics import OWN_OVER_MARKET, Dynamics, usual_moves
from monitor.scoring.hedges import Hedges
from monitor.scoring.paths import ClockedCurve, LeadPath, PosteriorTable, bridge
from monitor.scoring.smoother import Model
from monitor.scoring.tape import Tape, in_ticks, make_tape, middle_prices, price_step, trading_hours
from monitor.scoring.window import FairCurve, Floats, Indices, Mask, Window

# Standard deviations in ticks, over an hour, before the stack's own trades are seen.
_DROP_MOVES = 0.07
_BASIS_OVER_MARKET = 0.12
_NOISE = 0.12  # in addition to the noise of the lead's own prints

# The lead's fair price is itself uncertain. Its next print usually corrects the error, which can
# then be treated as noise in the follower's prints. But when the lead falls silent, the error grows
# large and carries over from one of the follower's prints to the next. It is then treated as a move
# of the spread.

# The size of the error is expressed as the time that the market usually takes to move so far. The
# lead counts as silent when the error is larger than this. 0.02 hours is a little over a minute, in
# which the market moves about 0.4 tick.
_SILENT_HOURS = 0.02
# An error is assumed to last this many times as long as the market takes to move so far.
_ERROR_LIFETIME = 2.0


@dataclass(frozen=True, kw_only=True)
class LedWindow(Window):
    """The window of a stack that follows a lead.

    Its first entries are implied prices, such as those from rolls, and the stack's trades follow.
    """

    lead: LeadPath
    is_same_program: bool
    coupons: Floats  # of each symbol
    term_factor: float  # how far its term's coupons move, as a multiple of the lead's
    implied_variance: Floats  # the variance of each implied price, in squared ticks

    @property
    def followed(self) -> str:
        return self.lead.stack

    @property
    def same_coupon(self) -> Mask:
        """True where a symbol (row) and a lead's coupon (column) differ only in month."""
        return self.is_same_program & (self.coupons[:, None] == self.lead.coupons)


class _Moments(NamedTuple):
    """A list of times, with what is known of the lead at each."""

    seconds: Floats
    hours: Floats  # the reading of the lead's volatility clock
    # How far the market may have moved without the lead showing it, as hours of usual trading. It
    # is 0 unless the lead is silent.
    unseen: Floats

    def at(self, rows: Indices) -> Self:
        return type(self)(*(values[rows] for values in self))

    def risk_until(self, later: Self) -> tuple[Floats, Floats]:
        """Two measures, in hours, of how far the spread may have moved by the `later` times.

        The first is the time for which it drifted. The second is the time for which the market
        moved unseen, because the lead was silent.
        """
        hours = np.abs(later.hours - self.hours)
        drifted = _drift_hours(np.abs(later.seconds - self.seconds), hours)
        return drifted, np.minimum(self.unseen + later.unseen, hours)


def _drift_hours(seconds: Floats, market_hours: Floats) -> Floats:
    """The hours for which a spread drifts during a pause of these lengths.

    It is the mean of the ordinary time and the time on the lead's volatility clock. So a spread
    drifts faster in a fast market, but does not stand still in a quiet one.
    """
    return (trading_hours(seconds) + market_hours) / 2


class _Hedged(NamedTuple):
    """A follower's hedges in its lead, and the prices and uncertainty that follow from them."""

    lead: LeadPath
    hedges: Hedges
    moves: Floats  # of each symbol's price in a usual hour, in ticks
    busiest: int  # the most traded symbol, whose hedge decides whether the lead counts as silent
    # The variance of the market's moves, divided by that of the spread's. It converts hours of
    # market moves that a silent lead missed into hours of the spread's own drift.
    silence_factor: float

    def prices(self, curve: FairCurve) -> Floats:
        """The part of each symbol's price that the lead accounts for."""
        return (curve.price - self.lead.levels) @ self.hedges.ratios.T

    def uncertainty(self, curve: FairCurve, apart: Floats) -> tuple[Floats, Floats, Floats]:
        """Splits the uncertainty of the lead's prices, at each time of `curve`, into three parts.

        `apart` is the hours from each time to the follower's nearest other print. The parts are:

        1. The hours of market moves that a silent lead may have missed (`_Moments.unseen`).
        2. For each symbol, the variance that comes from the lead's fair price. The first part is
           subtracted from it, because that is modelled as a move of the spread.
        3. For each symbol, the variance that comes from the noise of the lead's prints.

        The variances are in squared ticks.
        """
        sizes = np.abs(self.hedges.ratios).T / TICK
        price_variance, total = (curve.price_sd @ sizes) ** 2, (curve.sd @ sizes) ** 2
        hours = price_variance[:, self.busiest] / self.moves[self.busiest] ** 2
        unseen = hours * (hours > _SILENT_HOURS) * (apart < _ERROR_LIFETIME * hours)
        return (
            unseen,
            np.maximum(price_variance - np.outer(unseen, self.moves**2), 0),
            total - price_variance,
        )


class Spreads(NamedTuple):
    """A follower's tape, as spreads to its lead. The arrays have an entry for each print."""

    tape: Tape
    hedged: _Hedged
    from_lead: Floats  # the part of the print's price that the lead accounts for
    lead_prices: Floats
    moments: _Moments


class Follower:
    """Turns the prices of a follower's window into spreads to its lead."""

    def __init__(self, window: LedWindow) -> None:
        self._window = window
        tape = make_tape(window)
        implied = tape.print_of_trade[: len(window.implied_variance)]
        self._implied_variance = np.zeros(len(tape))
        self._implied_variance[implied] = window.implied_variance
        is_implied = np.isin(np.arange(len(tape)), implied)
        step = price_step(in_ticks(tape.prices[~is_implied]))
        self._tape = replace(tape, is_implied=is_implied, price_step=step)
        self._lead = window.lead.at(tape.seconds)
        self._moves = window.term_factor * usual_moves(np.nan_to_num(tape.levels, nan=100.0))

    def typical_dynamics(self) -> Dynamics:
        """How the spreads are assumed to move, before anything is fitted to them."""
        is_in_lead, moves = self._window.same_coupon.any(axis=1), self._moves
        if self._window.is_same_program:
            market = np.full(len(moves), _DROP_MOVES)
            # A coupon that the lead lacks has no drop, and moves as any coupon of a stack does.
            own = np.where(is_in_lead, _DROP_MOVES, OWN_OVER_MARKET * moves.mean())
        else:
            market = _BASIS_OVER_MARKET * moves
            own = np.full(len(moves), market.mean())
        return Dynamics(market, own, np.full(len(moves), _NOISE), np.zeros(len(moves)))

    def spreads(self, dynamics: Dynamics, beliefs: Beliefs) -> Spreads:
        """The follower's tape with the hedge taken out of each price, which leaves the spread."""
        tape, lead = self._tape, self._lead
        own, variance = (np.arange(len(tape)), tape.series), dynamics.covariance.diagonal()
        hedged = _Hedged(
            lead=self._window.lead,
            hedges=self._hedges(),
            moves=self._moves,
            busiest=int(np.bincount(tape.series, ~tape.is_implied).argmax()),
            silence_factor=float(np.max(self._moves**2 / variance)),
        )
        from_lead = hedged.prices(lead)[own]
        levels = middle_prices(tape.series, tape.prices - from_lead, len(tape.levels))

        unseen, price_variance, noise_variance = hedged.uncertainty(lead, self._hours_apart())
        moments = _Moments(tape.seconds, lead.hours, unseen)
        earlier = moments.at(np.maximum(own[0] - 1, 0))
        drifted, missed = earlier.risk_until(moments)
        # If the hedge ratios are wrong, the spread seems to move whenever the lead does, and in
        # proportion to the lead's move.
        steps = np.diff(lead.price, axis=0, prepend=lead.price[:1]) / TICK
        hedge_variance = hedged.hedges.variance(steps)[own]
        missed_share = missed / np.maximum(lead.hours - earlier.hours, 1e-12)
        spreads = replace(
            tape,
            ticks=in_ticks(tape.prices - from_lead - levels[tape.series]),
            levels=levels,
            known_noise=np.where(
                tape.is_implied, self._implied_variance, (price_variance + noise_variance)[own]
            ),
            risk_hours=drifted
            + hedged.silence_factor * missed
            + hedge_variance / variance[tape.series],
            unhedged_jumps=missed_share.clip(beliefs.basis_jumps, 1),
        )
        return Spreads(spreads, hedged, from_lead, lead.price, moments)

    def _hedges(self) -> Hedges:
        window, tape, lead = self._window, self._tape, self._lead
        lead_sd = np.median(lead.price_sd, axis=0) / TICK
        typical = Hedges.typical(
            tape.levels, self._moves, window.lead.levels, lead_sd, window.same_coupon
        )
        drifted = _drift_hours(np.diff(tape.seconds), np.abs(np.diff(lead.hours)))
        spread_moves = np.sqrt(self.typical_dynamics().covariance.diagonal())
        return typical.fitted(tape, lead, np.cumsum([0, *drifted]), spread_moves)

    def _hours_apart(self) -> Floats:
        """The hours from each traded print to the nearest other, on the lead's clock.

        An implied price gets infinity, so that the lead never counts as silent for it.
        """
        is_traded, apart = ~self._tape.is_implied, np.full(len(self._tape), np.inf)
        gaps = np.abs(np.diff(self._lead.hours[is_traded], prepend=-np.inf, append=np.inf))
        apart[is_traded] = np.minimum(gaps[:-1], gaps[1:])
        return apart


class FollowerPath:
    """A follower's fair prices at any time: its hedge in the lead's prices, plus its spread."""

    def __init__(
        self, table: PosteriorTable, model: Model, spreads: Spreads, prints: Indices
    ) -> None:
        """`prints` gives the position on the tape of each row of the table."""
        self._table, self._model, self._levels = table, model, spreads.tape.levels
        self._hedged = spreads.hedged
        self._moments, self._lead_prices = spreads.moments.at(prints), spreads.lead_prices[prints]

    @property
    def seconds(self) -> Floats:
        return self._table.seconds

    def at(self, seconds: Floats) -> ClockedCurve:
        first, second = rows = self._table.around(seconds)
        lead = self._hedged.lead.at(seconds)
        before, after = self._moments.at(first), self._moments.at(second)
        apart = np.minimum(np.abs(lead.hours - before.hours), np.abs(after.hours - lead.hours))
        unseen, price_variance, noise_variance = self._hedged.uncertainty(lead, apart)
        here = _Moments(seconds, lead.hours, unseen)
        hours = np.array([self._hours(before, here), self._hours(here, after)])
        found = bridge(self._table, self._model, rows, hours, self._hours(before, after))

        # The spread was measured at the prints on either side. So wrong hedge ratios matter only as
        # far as the lead's price has strayed from a straight line between those two times.
        ends = self._lead_prices[first], self._lead_prices[second]
        strayed = (lead.price - ends[0] - found.share[:, None] * (ends[1] - ends[0])) / TICK
        variance = found.variance + self._hedged.hedges.variance(strayed) + price_variance
        return ClockedCurve(
            price=self._levels + self._hedged.prices(lead) + found.mean * TICK,
            sd=np.sqrt(variance + found.noise + noise_variance) * TICK,
            price_sd=np.sqrt(variance) * TICK,
            hours=lead.hours,
        )

    def _hours(self, earlier: _Moments, later: _Moments) -> Floats:
        """How far the spread may move between the two times, as hours of its usual drift."""
        drifted, missed = earlier.risk_until(later)
        return drifted + self._hedged.silence_factor * missed
