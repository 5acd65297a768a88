"""The default preset: a Matern-1/2 MO-RCGP on every trade, with a volatility clock.

It models prices, or their spreads to the lead if the window has one.
"""

import numpy as np

from monitor.config.detection import ModelSettings
from monitor.market.prices import TICK
from monitor.scoring.bars import make_bars
from monitor.scoring.beliefs import BELIEFS
from monitor.scoring.dynamics import Dynamics
from monitor.scoring.fitting import fit_model
from monitor.scoring.following import Follower, FollowerPath, LedWindow, Spreads
from monitor.scoring.paths import OwnPath, Path, PosteriorTable
from monitor.scoring.preset import Estimate, Fit, FittedLead, correlation_of, estimate_off_tape
from monitor.scoring.smoother import Model, smooth
from monitor.scoring.tape import make_tape, middle_prices
from monitor.scoring.window import FairCurve, Floats, Indices, Window

# To stay small, a path keeps only the first and last print in each interval of this length.
# Reported times are no more accurate than that anyway.
_PATH_SECONDS = 20
# A day's path also keeps this many prints from before that day, so that it overlaps the path of the
# day before.
_PATH_ROWS_BEFORE = 100


def fit(window: Window, settings: ModelSettings, previous: Fit | None) -> Fit:
    """Learns the window's parameters. The optimiser may start from `previous`."""
    usual = _Setup(window, None, settings)
    start = _Setup(window, previous, settings).model if previous else None
    tape = usual.tape
    closes = np.sort(tape.print_of_trade[make_bars(window).closing_trade])
    return usual.as_fit(fit_model(tape, closes, usual.model, start))


def unfitted(window: Window, settings: ModelSettings) -> Fit:
    """The parameters of a typical stack at these prices, with nothing learnt from its moves."""
    usual = _Setup(window, None, settings)
    return usual.as_fit(usual.model)


class Conditioned:
    """The default preset's model, given the trades of a window."""

    def __init__(self, window: Window, fit: Fit, settings: ModelSettings) -> None:
        self._window, self._setup = window, _Setup(window, fit, settings)
        self._tape, self._model = self._setup.tape, self._setup.model
        self._posterior = smooth(self._tape, self._model)

    @property
    def levels(self) -> Floats:
        """Each symbol's usual price in the window; NaN if it has no print."""
        return middle_prices(self._tape.series, self._tape.prices, len(self._window.symbols))

    def estimate(self) -> Estimate:
        window, tape, posterior = self._window, self._tape, self._posterior
        at = tape.print_of_trade
        sd = np.sqrt(posterior.variance * posterior.inflation)
        sd = np.maximum(sd, self._model.beliefs.disagreement * posterior.disagreement)
        # A symbol's prior mean is its median price. If it has only one print, that print would be
        # compared with itself, so it gets no score.
        sd[np.bincount(tape.series)[tape.series] == 1] = np.nan
        fair_price = tape.levels[tape.series] + posterior.mean * TICK
        if self._setup.spreads:
            fair_price += self._setup.spreads.from_lead
        found = Estimate(
            fair_price=fair_price[at],
            fair_sd=sd[at] * TICK,
            weight=posterior.weighting.weight[at],
            bad_chance=posterior.bad_chance[at],
        )
        if window.special.any():
            special = np.flatnonzero(window.special)
            curve = self.curve(window.seconds[special])
            own = np.arange(len(special)), window.series[special]
            of_special = estimate_off_tape(window.prices[special], curve.price[own], curve.sd[own])
            for column, values in zip(found, of_special, strict=True):
                column[special] = values
        return found

    def curve(self, seconds: Floats) -> FairCurve:
        after = np.searchsorted(self._tape.seconds, seconds, side="right")
        around = np.concatenate([[0], after - 1, after]).clip(0, len(self._tape) - 1)
        return self._path(np.unique(around)).at(seconds)

    def path(self, since: float) -> Path:
        """The fair prices from this time on, for other stacks to follow."""
        interval = self._tape.seconds // _PATH_SECONDS
        ends = np.flatnonzero(np.diff(interval))
        prints = np.unique(np.concatenate([[0], ends, ends + 1, [len(interval) - 1]]))
        first = np.searchsorted(self._tape.seconds[prints], since)
        return self._path(prints[max(first - _PATH_ROWS_BEFORE, 0) :])

    def _path(self, prints: Indices) -> Path:
        table = PosteriorTable.of(self._tape, self._model, self._posterior, prints)
        if self._setup.spreads:
            return FollowerPath(table, self._model, self._setup.spreads, prints)
        return OwnPath(table, self._model, self._tape.levels)


class _Setup:
    """The tape of a window and the model to run on it.

    The model takes its parameters from the fit. Symbols that the fit has not seen get typical
    values, as do all symbols if there is no fit or it was made against another lead.
    """

    def __init__(self, window: Window, fit: Fit | None, settings: ModelSettings) -> None:
        self._window, self._settings = window, settings
        self.spreads: Spreads | None = None
        beliefs = BELIEFS
        if isinstance(window, LedWindow):
            follower = Follower(window)
            dynamics = self._dynamics(follower.typical_dynamics(), fit)
            self.spreads = follower.spreads(dynamics, beliefs)
            self.tape = self.spreads.tape
            beliefs = beliefs._replace(
                repricings_per_hour=beliefs.repricings_per_hour * beliefs.basis_jumps
            )
        else:
            self.tape = make_tape(window)
            dynamics = self._dynamics(Dynamics.typical(self.tape.levels), fit)
        self.model = Model(dynamics, settings.noise_cap_ticks, beliefs)

    def as_fit(self, model: Model) -> Fit:
        window, dynamics = self._window, model.dynamics
        lead = None
        if self.spreads:
            path, hedges = self.spreads.hedged.lead, self.spreads.hedged.hedges
            lead = FittedLead(path.stack, path.coupons.tolist(), hedges.ratios.round(3).tolist())
        return Fit(
            preset=self._settings.preset,
            symbols=window.symbols,
            correlation=correlation_of(dynamics.covariance),
            noise_sd=dynamics.noise * TICK,
            noise_cap=self._settings.noise_cap_ticks * TICK,
            parameters={name: values.tolist() for name, values in dynamics._asdict().items()},
            lead=lead,
        )

    def _dynamics(self, typical: Dynamics, fit: Fit | None) -> Dynamics:
        table = np.array(typical)
        if fit is not None and fit.suits(self._window):
            here, there = fit.shared_positions(self._window.symbols)
            table[:, here] = np.array([fit.parameters[name] for name in Dynamics._fields])[:, there]
        market, own, noise, tilt = table
        return Dynamics(market, own, np.minimum(noise, self._settings.noise_cap_ticks), tilt)
