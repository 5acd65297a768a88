"""What every preset returns: a fit that can be stored, and an estimate for each trade."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from monitor.errors import MonitorError
from monitor.market.prices import TICK
from monitor.scoring.beliefs import BELIEFS, chance_after
from monitor.scoring.window import FairCurve, Floats, Window, clip_absurd
from morcgp.weights import imq_weighting

# A print's weight is (1 + e²/c²)^(-1/2), where e is its leave-one-out residual. For an ordinary
# print, c is this many standard deviations of that residual.
WEIGHT_SCALE = 6.0


class FitError(MonitorError):
    """The window could not be fitted."""


class FittedLead(NamedTuple):
    """The lead and the hedge ratios that a follower was fitted against."""

    stack: str
    coupons: list[float]
    hedges: list[list[float]]  # for each symbol, how much of each of those coupons it moves with


@dataclass(frozen=True, kw_only=True)
class Fit:
    """The parameters that were learnt from one window. `to_dict` gives the form that is stored."""

    preset: str
    symbols: tuple[str, ...]
    correlation: Floats  # of the symbols' fair prices
    noise_sd: Floats  # in points, for each symbol
    noise_cap: float | None  # in points; None if the preset has no cap
    parameters: dict[str, Any]  # the preset's own, as plain numbers and lists
    lead: FittedLead | None = None  # if set, the fields above describe spreads to this lead
    note: str | None = None  # set if it stands in for a fit that failed

    def suits(self, window: Window) -> bool:
        """Whether this fit and the window have the same lead, or neither has one."""
        return (self.lead and self.lead.stack) == window.followed

    def shared_positions(self, symbols: tuple[str, ...]) -> tuple[list[int], list[int]]:
        """The positions of the shared symbols: first in `symbols`, and then in `self.symbols`."""
        here = [at for at, symbol in enumerate(symbols) if symbol in self.symbols]
        return here, [self.symbols.index(symbols[at]) for at in here]

    def to_dict(self) -> dict[str, Any]:
        return {
            "preset": self.preset,
            "symbols": list(self.symbols),
            "correlation": self.correlation.tolist(),
            "noise_sd": self.noise_sd.tolist(),
            "noise_cap": self.noise_cap,
            "parameters": self.parameters,
        } | ({"lead": self.lead._asdict()} if self.lead else {})

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return cls(
            preset=stored["preset"],
            symbols=tuple(stored["symbols"]),
            correlation=np.array(stored["correlation"]),
            noise_sd=np.array(stored["noise_sd"]),
            noise_cap=stored["noise_cap"],
            parameters=stored["parameters"],
            lead=FittedLead(**stored["lead"]) if "lead" in stored else None,
        )


def correlation_of(covariance: Floats) -> Floats:
    sd = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sd, sd)


class Conditioned(Protocol):
    """A preset's model, given the trades of a window."""

    def estimate(self) -> "Estimate": ...

    def curve(self, seconds: Floats) -> FairCurve: ...


class Estimate(NamedTuple):
    """What the model expects of each trade, judging by all the other trades.

    The entries are in the window's order, and prices are in points.
    """

    fair_price: Floats
    fair_sd: Floats
    weight: Floats  # from 0 to 1: how much the trade counts toward other trades' fair prices
    bad_chance: Floats  # the chance that it is not an ordinary print, however small its error


def estimate_off_tape(prices: Floats, fair_price: Floats, fair_sd: Floats) -> Estimate:
    """The estimate for trades that the model did not see, given its fair prices for them.

    Examples are trades with special conditions, and a blotter's trades under `verify`.
    """
    residual = clip_absurd(prices - fair_price)
    weight = imq_weighting(residual / fair_sd, WEIGHT_SCALE, noise_variance=1.0).weight
    chance = chance_after(residual / TICK, (fair_sd / TICK) ** 2, BELIEFS.bad_print, BELIEFS)
    return Estimate(fair_price, fair_sd, weight, chance)
