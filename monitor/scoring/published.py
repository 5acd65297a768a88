"""The "paper" and "mogp" presets: the models as published, on standardised one-minute closes.

A trade is judged by the prediction for its minute that leaves its own bar out.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from monitor.config.detection import ModelSettings
from monitor.market.prices import TICK
from monitor.scoring.bars import make_bars
from monitor.scoring.preset import Estimate, Fit, correlation_of, estimate_off_tape
from monitor.scoring.window import FairCurve, Floats, Window
from morcgp import MOGP, MORCGP
from morcgp.kernels import SquaredExponential

# A fit to one or two trades is not expected to converge. The scores already show how little is
# known, so the warning would add nothing.
warnings.filterwarnings("ignore", category=ConvergenceWarning, module=__name__)

_PAPER_NOISE_CAP_TICKS = 0.25
_OUTLIERS_PER_SYMBOL = 5
# Starting values: an hour of correlation, and coupons that move together by a quarter point.
_LENGTHSCALE_SECONDS = 3600.0
_VARIANCE = 0.25**2
_CORRELATION = 0.8
_NOISE_VARIANCE = (_PAPER_NOISE_CAP_TICKS * TICK) ** 2


class _Parameters(NamedTuple):
    """The hyperparameters in seconds and points, since each window is standardised differently."""

    lengthscale: float
    covariance: Floats
    noise_variance: Floats


def fit(window: Window, settings: ModelSettings, previous: Fit | None) -> Fit:
    closes = _Closes(window)
    model = closes.condition(previous, settings, optimize=True)
    scale, traded = closes.price_scale, closes.traded
    covariance = _VARIANCE * np.eye(len(window.symbols))
    covariance[np.ix_(traded, traded)] = model.coregionalization_ * np.outer(scale, scale)
    noise_variance = np.full(len(window.symbols), _NOISE_VARIANCE)
    noise_variance[traded] = model.noise_variance_ * scale**2
    lengthscale = float(np.mean(model.kernel_.lengthscale)) * closes.time_scale
    return _as_fit(window, settings, _Parameters(lengthscale, covariance, noise_variance))


def unfitted(window: Window, settings: ModelSettings) -> Fit:
    return _as_fit(window, settings, _parameters(window.symbols, None))


class Conditioned:
    """A published preset's model, given the trades of a window."""

    def __init__(self, window: Window, fit: Fit, settings: ModelSettings) -> None:
        self._window, self._is_robust = window, settings.preset == "paper"
        self._closes = _Closes(window)
        self._model = self._closes.condition(fit, settings, optimize=False)

    def estimate(self) -> Estimate:
        window, closes, model = self._window, self._closes, self._model
        own_column = np.arange(len(window.prices)), window.series
        predicted = closes.predict(model, window.seconds // 60 * 60)
        price, sd = predicted.price[own_column], predicted.sd[own_column]

        left_out = closes.in_points(
            model, *model.leave_one_out(return_std=True, include_noise=True)
        )
        ordinary = ~window.special
        own_bar = np.searchsorted(closes.minutes, window.seconds[ordinary], side="right") - 1
        price[ordinary] = left_out.price[own_bar, window.series[ordinary]]
        sd[ordinary] = left_out.sd[own_bar, window.series[ordinary]]
        # A symbol's prior mean is the mean of its closes. If it has only one, that close would be
        # compared with itself, so its trades get no score.
        alone = np.bincount(closes.bars.series, minlength=len(window.symbols)) == 1
        sd[ordinary & alone[window.series]] = np.nan

        found = estimate_off_tape(window.prices, price, sd)
        if self._is_robust:
            found.weight[closes.bars.closing_trade] = model.weights_[closes.cells]
        else:
            found.weight[:] = 1.0
        return found

    def curve(self, seconds: Floats) -> FairCurve:
        return self._closes.predict(self._model, seconds)


class _Closes:
    """The bars' closes, with a row for each minute and a column for each symbol that traded."""

    def __init__(self, window: Window) -> None:
        self.symbols, self.bars = window.symbols, make_bars(window)
        self.minutes, rows = np.unique(self.bars.minute, return_inverse=True)
        self.traded, columns = np.unique(self.bars.series, return_inverse=True)
        self.cells = rows, columns
        self.table = np.full((len(self.minutes), len(self.traded)), np.nan)
        self.table[self.cells] = self.bars.close
        self.time_scale = max(float(self.minutes.std()), 60.0)
        self.price_mean = np.nanmean(self.table, axis=0)
        self.price_scale = np.maximum(np.nanstd(self.table, axis=0), TICK)

    def condition(
        self, fit: Fit | None, settings: ModelSettings, *, optimize: bool
    ) -> MORCGP | MOGP:
        lengthscale, covariance, noise_variance = _parameters(self.symbols, fit)
        scale, traded = self.price_scale, self.traded
        options: dict[str, Any] = {
            "kernel": SquaredExponential(lengthscale / self.time_scale),
            "coregionalization": covariance[np.ix_(traded, traded)] / np.outer(scale, scale),
            "noise_variance": noise_variance[traded] / scale**2,
            "optimize": optimize,
            "random_state": 0,
        }
        model: MORCGP | MOGP = MOGP(**options)
        if cap := _noise_cap(settings):
            fraction = min(_OUTLIERS_PER_SYMBOL / len(self.minutes), 0.5)
            model = MORCGP(noise_cap=cap / scale, outlier_fraction=fraction, **options)
        return model.fit(self._inputs(self.minutes), (self.table - self.price_mean) / scale)

    def predict(self, model: MORCGP | MOGP, seconds: Floats) -> FairCurve:
        distinct, at = np.unique(seconds, return_inverse=True)
        mean, sd = model.predict(self._inputs(distinct), return_std=True, include_noise=True)
        return self.in_points(model, mean[at], sd[at])

    def in_points(self, model: MORCGP | MOGP, mean: Floats, sd: Floats) -> FairCurve:
        price, trade_sd, price_sd = np.full((3, len(mean), len(self.symbols)), np.nan)
        price[:, self.traded] = self.price_mean + mean * self.price_scale
        trade_sd[:, self.traded] = sd * self.price_scale
        latent_variance = np.maximum(sd**2 - model.noise_variance_, 0.0)
        price_sd[:, self.traded] = np.sqrt(latent_variance) * self.price_scale
        return FairCurve(price=price, sd=trade_sd, price_sd=price_sd)

    def _inputs(self, seconds: Floats) -> Floats:
        return (seconds[:, None] - self.minutes.mean()) / self.time_scale


def _noise_cap(settings: ModelSettings) -> float | None:
    if settings.preset == "mogp":
        return None
    return min(settings.noise_cap_ticks, _PAPER_NOISE_CAP_TICKS) * TICK


def _parameters(symbols: tuple[str, ...], fit: Fit | None) -> _Parameters:
    """The fit's parameters for these symbols, or starting values if there is no fit.

    A symbol that the fit has not seen is taken to be uncorrelated with the others.
    """
    size, lengthscale = len(symbols), _LENGTHSCALE_SECONDS
    covariance = _VARIANCE * np.eye(size)
    noise_variance = np.full(size, _NOISE_VARIANCE)
    if fit is None:
        covariance += _VARIANCE * _CORRELATION * (1 - np.eye(size))
    else:
        here, there = fit.shared_positions(symbols)
        lengthscale = fit.parameters["lengthscale_seconds"]
        covariance[np.ix_(here, here)] = np.array(fit.parameters["covariance"])[
            np.ix_(there, there)
        ]
        noise_variance[here] = fit.noise_sd[there] ** 2
    return _Parameters(lengthscale, covariance, noise_variance)


def _as_fit(window: Window, settings: ModelSettings, parameters: _Parameters) -> Fit:
    lengthscale, covariance, noise_variance = parameters
    return Fit(
        preset=settings.preset,
        symbols=window.symbols,
        correlation=correlation_of(covariance),
        noise_sd=np.sqrt(noise_variance),
        noise_cap=_noise_cap(settings),
        parameters={"lengthscale_seconds": lengthscale, "covariance": covariance.tolist()},
    )
