"""Fit a window and score its trades, under whichever preset the settings name."""

from dataclasses import replace
from importlib import import_module
from typing import Protocol, cast

import numpy as np

from monitor.config.detection import ModelSettings
from monitor.market.prices import TICK
from monitor.scoring.beliefs import chance_beyond
from monitor.scoring.episodes import find_episodes
from monitor.scoring.preset import Conditioned, Estimate, Fit, FitError
from monitor.scoring.window import FairCurve, Floats, Mask, Scores, Window, clip_absurd

__all__ = ["Fit", "FitError", "fair_curve", "fallback_fit", "fit_window", "score_window"]

NOTHING_TO_COMPARE = "no other ordinary trade of this symbol in the window"
TOO_UNCERTAIN = "the other trades of this symbol do not fix its price to within a point"
BUILT_IN = "built-in values are used"
_USELESS_SD = 1.0  # points


class _Preset(Protocol):
    def fit(self, window: Window, settings: ModelSettings, previous: Fit | None) -> Fit: ...

    def unfitted(self, window: Window, settings: ModelSettings) -> Fit: ...

    def Conditioned(self, window: Window, fit: Fit, settings: ModelSettings) -> Conditioned: ...


def fit_window(window: Window, settings: ModelSettings, previous: Fit | None = None) -> Fit:
    """Fit the hyperparameters, starting from an earlier fit if there is one.

    Raises:
        FitError: The fit broke down. Keep the earlier one, or use `fallback_fit`.
    """
    if window.special.all():
        return fallback_fit(window, settings)
    if previous is not None and not (previous.preset == settings.preset and previous.suits(window)):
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
) -> Fit:
    """Fits the window. If that fails, returns `previous` or built-in values, with a note.

    With `warm`, the optimiser starts from `previous`. Otherwise `previous` is only the fallback.
    """
    previous = previous if previous and previous.suits(window) else None
    try:
        return fit_window(window, settings, previous if warm else None)
    except FitError as error:
        stand_in = "the last good one is kept" if previous else BUILT_IN
        note = f"the fit failed ({error}); {stand_in}"
        return replace(previous or fallback_fit(window, settings), note=note)


def condition(window: Window, fit: Fit, settings: ModelSettings) -> Conditioned:
    """The model, given the window's trades. The fit need not have seen every symbol.

    A fit's parameters mean something only under the preset that made them. So that preset is used,
    even if the settings name another.
    """
    if window.special.all():
        return _Uninformed(window)
    settings = settings.model_copy(update={"preset": fit.preset})
    return _preset(fit.preset).Conditioned(window, fit, settings)


def score_window(window: Window, fit: Fit, settings: ModelSettings) -> Scores:
    """Judge every trade of one stack against all the others."""
    estimate = condition(window, fit, settings).estimate()
    return with_episodes(window, decide(window, estimate, settings))


def with_episodes(window: Window, scores: Scores) -> Scores:
    pattern, episode = find_episodes(window, scores.is_anomaly, scores.fair_price, scores.fair_sd)
    return replace(scores, pattern=pattern, episode=episode)


def decide(window: Window, estimate: Estimate, settings: ModelSettings) -> Scores:
    """Turns estimates into scores and flags. The flags are not yet grouped into episodes."""
    reason = np.full(len(window.prices), None, dtype=object)
    uncertain, alone = ~(estimate.fair_sd < _USELESS_SD), _has_nothing_to_compare(window)
    reason[uncertain], reason[alone] = TOO_UNCERTAIN, NOTHING_TO_COMPARE
    fair_price, fair_sd, weight, bad_chance = np.where(uncertain | alone, np.nan, estimate)

    residual = window.prices - fair_price
    with np.errstate(over="ignore"):  # a price such as 1e308 has an infinite z, and is flagged
        z = residual / fair_sd
    eligible = settings.flag_special_conditions | ~window.special
    floor = settings.flag_floor_ticks * TICK
    pattern, episode = np.full((2, len(z)), None, dtype=object)
    roll_drop, fair_drop = np.full((2, len(z)), np.nan)
    return Scores(
        fair_price=fair_price,
        fair_sd=fair_sd,
        weight=weight,
        z=z,
        is_anomaly=eligible & (np.abs(residual) >= floor) & (np.abs(z) >= settings.flag_z),
        unscored_reason=reason,
        probability=bad_chance * chance_beyond(floor, clip_absurd(residual), fair_sd),
        pattern=pattern,
        episode=episode,
        roll_drop=roll_drop,
        fair_drop=fair_drop,
    )


def fair_curve(window: Window, fit: Fit, settings: ModelSettings, seconds: Floats) -> FairCurve:
    """The fair price of every symbol at any times, from all of the window's trades."""
    model = condition(window, fit, settings) if len(seconds) else _Uninformed(window)
    return model.curve(np.asarray(seconds, dtype=float))


class _Uninformed:
    """The model of a window that has no ordinary trade."""

    def __init__(self, window: Window) -> None:
        self._window = window

    def estimate(self) -> Estimate:
        return Estimate(*np.full((4, len(self._window.prices)), np.nan))

    def curve(self, seconds: Floats) -> FairCurve:
        unknown = np.full((len(seconds), len(self._window.symbols)), np.nan)
        return FairCurve(price=unknown, sd=unknown, price_sd=unknown)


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
    score_window(window, fit_or_fall_back(window, settings), settings)


def _preset(name: str) -> _Preset:
    # Imported on demand: the published presets load scikit-learn, which takes a second.
    module = "detector" if name == "default" else "published"
    return cast(_Preset, import_module(f"monitor.scoring.{module}"))


def _has_nothing_to_compare(window: Window) -> Mask:
    """For each trade, whether the window holds no other ordinary trade of its symbol."""
    ordinary = ~window.special
    count = np.bincount(window.series[ordinary], minlength=len(window.symbols))
    return count[window.series] - ordinary == 0
