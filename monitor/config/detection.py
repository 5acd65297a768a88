"""Settings of the detector, and of the stacks that it models."""

from collections.abc import Collection
from datetime import date
from typing import Literal

from pydantic import Field

from monitor.config.section import Section
from monitor.errors import InputError
from monitor.market.instruments import parse_instrument, parse_terms

UNRECOGNISED_STACK = "other"


class TooManySymbolsError(InputError):
    """A stack would exceed `max_coupons`."""


class ModelSettings(Section):
    """How trades are scored. After a change, `rescore` applies it to stored trades."""

    preset: Literal["default", "paper", "mogp"] = Field(
        default="default",
        description='"paper" is the MO-RCGP as published and "mogp" its non-robust baseline. '
        "Both are slow, and there for comparison.",
    )
    window_sessions: int = Field(
        default=2, ge=1, le=20, description="Sessions in the sliding window, today's included."
    )
    min_history_trades: int = Field(
        default=100,
        ge=0,
        description="A thin stack's window reaches further back, a month at most, until its "
        "earlier sessions hold this many trades.",
    )
    refit_minutes: int = Field(
        default=15, ge=1, description="Minutes between fits of the hyperparameters."
    )
    noise_cap_ticks: float = Field(
        default=1.0,
        gt=0,
        description="Upper bound on the noise standard deviation, in 32nds. The paper's preset "
        "uses the lower of this and a quarter.",
    )
    flag_z: float = Field(
        default=4.0, gt=0, description="A flag needs a residual of this many standard deviations..."
    )
    flag_floor_ticks: float = Field(default=1.0, ge=0, description="...and of this many 32nds.")
    flag_special_conditions: bool = Field(
        default=False,
        description="Also flag dollar rolls, stipulated, specified-pool, weighted-average and "
        "special-price trades.",
    )


class StackSettings(Section):
    """A stack is the coupons of one program, term and settlement month: one model."""

    unrecognised: Literal["together", "separate"] = Field(
        default="together",
        description="Symbols that are not recognised form one stack together, or one each.",
    )
    groups: dict[str, list[str]] = Field(
        default={},
        description='Stacks of your own for such symbols, as { "Ginnie ARMs" = ["A1", "A2"] }.',
    )
    max_coupons: int = Field(
        default=64, ge=1, description="A stack with more symbols than this is refused."
    )

    def stack_of(self, symbol: str) -> str:
        """The name of the stack that a stored symbol is modelled in."""
        if instrument := parse_instrument(symbol):
            return instrument.stack
        for name, members in self.groups.items():
            if symbol.casefold() in (member.strip().casefold() for member in members):
                return name
        if self.unrecognised == "separate":
            return symbol
        # Coupons with no settlement month move together, but never join a dated stack.
        terms = parse_terms(symbol)
        return terms.ticker if terms else UNRECOGNISED_STACK

    def check_size(self, stack: str, day: date, symbols: Collection[str]) -> None:
        if len(symbols) > self.max_coupons:
            raise TooManySymbolsError(
                f"the stack {stack!r} would have more than {self.max_coupons} symbols on "
                f"{day}. Check the symbol column; if it is right, set stacks.groups or "
                'stacks.unrecognised = "separate", or raise stacks.max_coupons'
            )
