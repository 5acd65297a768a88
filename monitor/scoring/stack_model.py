"""One stack's model on one day, which scores its own trades and prices any others."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from monitor.config.detection import ModelSettings
from monitor.scoring.model import Fit, condition, decide, with_episodes
from monitor.scoring.preset import Conditioned, Estimate, estimate_off_tape
from monitor.scoring.rolls import Rolls
from monitor.scoring.window import FairCurve, Floats, Mask, Scores, Window


class Prepared(NamedTuple):
    """What a stack's model is given."""

    own: Window  # the stack's own trades
    day: Window  # the trades of the day being scored, which are also the last ones in `own`
    window: Window  # what is modelled: any implied prices and then `own`, with the lead if any
    # The day's rolls that this model judges. Their implied prices are the first entries of
    # `window`, in the same order.
    rolls: list[Rolls]


@dataclass(frozen=True)
class StackModel:
    prepared: Prepared
    fit: Fit
    settings: ModelSettings

    @cached_property
    def conditioned(self) -> Conditioned:
        return condition(self.prepared.window, self.fit, self.settings)

    @cached_property
    def scores(self) -> Scores:
        """The scores of the whole window, including implied prices, but without episodes."""
        return decide(self.prepared.window, self._estimate, self.settings)

    def curve(self, seconds: Floats) -> FairCurve:
        return self.conditioned.curve(seconds)

    def without(self, hidden: Mask) -> "StackModel":
        """A copy of the model in which the day's trades marked in `hidden` affect no fair price."""
        if not hidden.any():
            return self
        window = self.prepared.window
        special = window.special.copy()
        special[len(special) - len(hidden) :] |= hidden
        return replace(
            self, prepared=self.prepared._replace(window=replace(window, special=special))
        )

    def judge(self, outside: Window) -> Scores:
        """Scores outside trades, such as a blotter's, without letting them affect the fair prices.

        Their symbols must be in the window.
        """
        window, count = self.prepared.window, len(outside.prices)
        curve = self.curve(outside.seconds)
        columns = np.array([window.symbols.index(symbol) for symbol in outside.symbols])
        own = np.arange(count), columns[outside.series]
        of_outside = estimate_off_tape(outside.prices, curve.price[own], curve.sd[own])
        # The window's own trades are included, because a stale price is recognised by comparing it
        # with the fair prices at earlier trades.
        both = Window.joined([window, replace(outside, special=np.ones(count, bool))])
        estimate = Estimate(*map(np.append, self._estimate, of_outside))
        settings = self.settings.model_copy(update={"flag_special_conditions": True})
        scores = decide(both, estimate, settings)
        scores.is_anomaly[:-count] &= ~window.special
        return with_episodes(both, scores)[-count:]

    @cached_property
    def _estimate(self) -> Estimate:
        return self.conditioned.estimate()
