"""Fit a window and score its trades, under whichever preset the settings name."""

from importlib import import_module
from typing import Protocol, cast

import numpy as np

from monitor.config.detection import ModelSettings
from monitor.market.prices import TICK
from monitor.scoring.beliefs import chance_beyond
from monitor.scoring.episodes import find_episodes
from monitor.scoring.preset import Estimate, Fit, FitError
from monitor.scoring.window import FairCurve, Floats, Mask, Scores, Window

__all__ = ["Fit", "FitError", "fair_curve", "fallback_fit", "fit_window", "score_window"]

NOTHING_TO_COMPARE = "no other ordinary trade of this symbol in the window"
TOO_UNCERTAIN = "the other trades of this symbol do not fix its price to within a point"
BUILT_IN = "built-in values are used"
_USELESS_SD = 1.0  # points


class _Preset(Protocol):
    def fit(self, window: Window, settings: ModelSettings, previous: Fit | None) -> Fit: ...

    def unfitted(self, window: Window, settings: ModelSettings) -> Fit: ...

    def estimate(self, window: Window, fit: Fit, settings: ModelSettings) -> Estimate: ...

    def curve(
        self, window: Window, fit: Fit, settings: ModelSettings, seconds: Floats
    ) -> FairCurve: ...


def fit_window(window: Window, settings: ModelSettings, previous: Fit | None = None) -> Fit:
    """Fit the hyperparameters, starting from an earlier fit if there is one.

    Raises:
        FitError: The fit broke down. Keep the earlier one, or use `fallback_fit`.
    """
    if window.special.all():
        return fallback_fit(window, settings)
    if previous is not None and previous.preset != settings.preset:
        previous = None
    try:
        return _preset(settings.preset).fit(window, settings, previous)
    except (ArithmeticError, ValueError) as error:
        raise FitError(str(error)) from error


def fallback_fit(window: Window, settings: ModelSettings) -> Fit:
    """The hyperparameters of a usual stack, with nothing learned from this one."""
    return _preset(settings.preset).unfitted(window, settings)


def fit_or_fall_back(
    window: Window, settings: ModelSettings, previous: Fit | None = None, *, warm: bool = False
) -> tuple[Fit, str | None]:
    """A fit in any case, and a note if it only stands in. A warm one starts from `previous`."""
    try:
        return fit_window(window, settings, previous if warm else None), None
    except FitError as error:
        stand_in = "the last good one is kept" if previous else BUILT_IN
        return previous or fallback_fit(window, settings), f"the fit failed ({error}); {stand_in}"


def score_window(window: Window, fit: Fit, settings: ModelSettings) -> Scores:
    """Judge every trade against all the others. The fit need not have seen every symbol."""
    estimate = Estimate(*np.full((4, len(window.prices)), np.nan))
    if not window.special.all():
        estimate = _preset(fit.preset).estimate(window, fit, settings)
    reason = np.full(len(window.prices), None, dtype=object)
    uncertain, alone = ~(estimate.fair_sd < _USELESS_SD), _stands_alone(window)
    reason[uncertain], reason[alone] = TOO_UNCERTAIN, NOTHING_TO_COMPARE
    fair_price, fair_sd, weight, bad_chance = np.where(uncertain | alone, np.nan, estimate)

    residual = window.prices - fair_price
    z = residual / fair_sd
    eligible = settings.flag_special_conditions | ~window.special
    floor = settings.flag_floor_ticks * TICK
    flagged = eligible & (np.abs(residual) >= floor) & (np.abs(z) >= settings.flag_z)
    pattern, episode = find_episodes(window, flagged, fair_price, fair_sd)
    return Scores(
        fair_price=fair_price,
        fair_sd=fair_sd,
        weight=weight,
        z=z,
        is_anomaly=flagged,
        unscored_reason=reason,
        probability=bad_chance * chance_beyond(floor, residual, fair_sd),
        pattern=pattern,
        episode=episode,
    )


def fair_curve(window: Window, fit: Fit, settings: ModelSettings, seconds: Floats) -> FairCurve:
    """The fair price of every symbol at any times, from all of the window's trades."""
    if window.special.all() or not len(seconds):
        unknown = np.full((len(seconds), len(window.symbols)), np.nan)
        return FairCurve(price=unknown, sd=unknown, price_sd=unknown)
    return _preset(fit.preset).curve(window, fit, settings, np.asarray(seconds, dtype=float))


def warm_up(settings: ModelSettings) -> None:
    """Loads or compiles the model's code on made-up trades, so that no real one waits for that."""
    turns = np.arange(200)
    window = Window(
        symbols=("a", "b"),
        series=turns % 2,
        seconds=1.7e9 + 30.0 * turns,
        prices=100 + 0.01 * np.sin(turns) + (turns == 100),
        special=np.zeros(len(turns), bool),
    )
    score_window(window, fit_or_fall_back(window, settings)[0], settings)


def _preset(name: str) -> _Preset:
    # Imported on demand: the published presets load scikit-learn, which takes a second.
    module = "detector" if name == "default" else "published"
    return cast(_Preset, import_module(f"monitor.scoring.{module}"))


def _stands_alone(window: Window) -> Mask:
    ordinary = ~window.special
    count = np.bincount(window.series[ordinary], minlength=len(window.symbols))
    return count[window.series] - ordinary == 0
