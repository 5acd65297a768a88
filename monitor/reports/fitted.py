"""Rebuilds the model that judged a stack on a day, from the stored trades and the stored fit.

Reports, `verify`, `marks` and the Python API all reach the model through this file. A *stack-day*
is one stack's trades on one day. A thin stack's *lead* is the liquid stack that it is judged with.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import Any

import numpy as np
from sqlalchemy import Connection

from monitor.config import Config
from monitor.config.detection import ModelSettings
from monitor.market.prices import TICK
from monitor.market.times import trading_day
from monitor.scoring.board import Board, StackModel
from monitor.scoring.leads import Activity, Contract, Leads, StackDay, contract_of
from monitor.scoring.model import Fit, fit_or_fall_back
from monitor.scoring.window import FairCurve, Floats, Mask, Scores, Window
from monitor.store.fits import FitRecord, read_fit
from monitor.store.queries.prints import Prints, read_prints
from monitor.store.stack_days import changed_activities
from monitor.store.symbol_cusips import read_cusips

_STACK_DAYS_KEPT = 256

# A fair price is trusted only this long before a day's first trade and after its last. The model
# would give a price for any moment, but it cannot know of news that came while nothing traded.
BEYOND_THE_TAPE = timedelta(minutes=30)


class Fitted:
    """A stored fit, with its figures in ticks.

    A symbol that first traded after the fit was made is not in it, and has no figures.
    """

    def __init__(self, stored: FitRecord) -> None:
        self.stored = stored
        self.settings = ModelSettings.model_validate(stored.settings)
        # A fit that was stored without its noise cap takes the one in its settings.
        cap = {"noise_cap": self.settings.noise_cap_ticks * TICK}
        self.fit = Fit.from_dict(cap | stored.hyperparameters)
        self._places = {symbol: place for place, symbol in enumerate(self.fit.symbols)}

    @property
    def noise_cap_ticks(self) -> float | None:
        return None if self.fit.noise_cap is None else self.fit.noise_cap / TICK

    @property
    def flag_rule(self) -> str:
        z, floor = self.settings.flag_z, self.settings.flag_floor_ticks
        return (
            f"A flag needs both a z of {z:g} and a distance of {floor:g} tick{'s' * (floor != 1)}"
        )

    def noise_ticks(self, symbol: str) -> float | None:
        place = self._places.get(symbol)
        return None if place is None else float(self.fit.noise_sd[place]) / TICK

    def correlations(self, symbol: str) -> dict[str, float]:
        """The symbol's correlation with each of the others, the highest first."""
        if symbol not in self._places:
            return {}
        row = self.fit.correlation[self._places[symbol]].tolist()
        pairs = sorted(zip(self.fit.symbols, row, strict=True), key=lambda pair: -pair[1])
        return {other: value for other, value in pairs if other != symbol}

    def hedge(self, symbol: str) -> dict[float, float]:
        """The symbol's hedge ratio to each coupon of its lead, if it has one, as {5.5: 0.7}."""
        lead, place = self.fit.lead, self._places.get(symbol)
        if lead is None or place is None:
            return {}
        return {
            c: ratio for c, ratio in zip(lead.coupons, lead.hedges[place], strict=True) if ratio
        }

    def threshold_ticks(self, fair_sd: Floats | float) -> Floats:
        """How many ticks from fair a trade with this standard deviation must be to be flagged."""
        return np.maximum(self.settings.flag_z * fair_sd / TICK, self.settings.flag_floor_ticks)


@dataclass(frozen=True)
class Curve:
    """One symbol's fair price through time. Both arrays are NaN where the model has no price."""

    seconds: Floats  # since the Unix epoch, in order
    price: Floats
    sd: Floats  # the standard deviation of an ordinary trade around the fair price

    def between(self, start: float, end: float) -> "Curve":
        """The part from `start` to `end`, with a point at each end so that it fills a plot."""
        seconds = np.unique(self.seconds.clip(start, end))
        seconds = seconds[(seconds >= self.seconds[0]) & (seconds <= self.seconds[-1])]
        return Curve(
            seconds,
            np.interp(seconds, self.seconds, self.price),
            np.interp(seconds, self.seconds, self.sd),
        )


@dataclass(frozen=True)
class DayModel:
    """The model that judges one stack's trades on one day."""

    days: list[Prints]  # the trades of each day in the window, ending with the day itself
    model: StackModel
    tape_seconds: Floats  # the times of that day's outright trades in the stack and its lead
    fit_id: int | None  # None if the fit was made just now, and is not stored

    @property
    def settings(self) -> ModelSettings:
        return self.model.settings

    @property
    def window(self) -> Window:
        return self.model.prepared.own

    def curve(self, seconds: Floats) -> FairCurve:
        return self.model.curve(seconds)

    def curves_by_symbol(self, seconds: Floats) -> dict[str, Curve]:
        fair = self.curve(seconds)
        return {
            symbol: Curve(seconds, fair.price[:, column], fair.sd[:, column])
            for column, symbol in enumerate(self.window.symbols)
        }

    def judge(self, outsiders: Prints, hidden: Mask) -> Scores:
        """Scores trades without adding them to the model. Their symbols must be in the window.

        `hidden` marks those of the day's stored trades that are to be left out of the model too.
        """
        return self.model.without(hidden).judge(outsiders.window)


class _BoardSource:
    """Supplies a `Board` with trades and fits, from a function that gives a stack-day's prints."""

    def __init__(
        self,
        prints: Callable[[str, date], Prints],
        settings: ModelSettings,
        cusips: dict[str, str],
        stored_fit: Callable[[str, date], Fitted | None] = lambda stack, day: None,
    ) -> None:
        self._prints, self._stored_fit = prints, stored_fit
        self._settings, self._cusips = settings, cusips

    def trades(self, stack: str, day: date) -> Window:
        return self._prints(stack, day).window

    def contract(self, symbol: str, day: date) -> Contract | None:
        return contract_of(symbol, day, self._cusips.get(symbol))

    def is_open(self, day: date) -> bool:
        return False

    def fit(self, stack: str, day: date, window: Window) -> Fit:
        """The fit behind the stored scores, or else the one that `import` would make."""
        stored = self._stored_fit(stack, day)
        if stored and stored.fit.suits(window) and stored.fit.preset == self._settings.preset:
            return stored.fit
        fit = fit_or_fall_back(window, self._settings)
        if fit.note:
            warnings.warn(f"on {day} {fit.note}", stacklevel=2)
        return fit


class DayModels:
    """The models behind the stored scores.

    Ask for all of one day's stacks before the next day's, so that each lead is modelled only once.

    A stack-day is modelled with the settings that it was scored with, and `settings` apply only
    if it has no scores. `hidden` holds the `trades.id` of prints that no model may see, whether
    they are of the day itself, of an earlier day that the model learns from, or of a lead.
    """

    def __init__(
        self, connection: Connection, settings: ModelSettings, hidden: Collection[int] = ()
    ) -> None:
        self._connection, self._settings = connection, settings
        self._hidden = np.array(list(hidden), np.int64)
        self._boards: dict[str, Board] = {}  # by the settings that scores were made with
        self._read = lru_cache(_STACK_DAYS_KEPT)(self._read_stack_day)

    def of(self, stack: str, day: date) -> DayModel:
        """The model of a stack on a day. The stack need not have traded that day."""
        fitted = self.fitted(stack, day)
        board = self._board(fitted.settings if fitted else self._settings)
        board.turn_to(day)
        role = board.leads.role(stack, day)
        if fitted and not fitted.fit.lead and board.leads.lead_of(role):
            # The stack would have a lead now, but its stored scores were made without one, as
            # those of earlier releases were. The model has to match the scores.
            role = role._replace(leading=None)
        model = board.model(role)
        if model.prepared.window.followed:  # the lead's trades are in the model too
            todays = [self.prints(*each) for each in board.leads.inputs(role) if each.day == day]
        else:
            todays = [self.prints(stack, day)]
        return DayModel(
            days=[self.prints(stack, each) for each in board.leads.window(stack, day)],
            model=model,
            tape_seconds=np.sort(np.concatenate([each.seconds[~each.special] for each in todays])),
            fit_id=fitted.stored.id if fitted and fitted.fit.suits(model.prepared.window) else None,
        )

    def prints(self, stack: str, day: date) -> Prints:
        """The stack-day's standing trades that are not hidden, in time order."""
        return self._read(stack, day)[0]

    def fitted(self, stack: str, day: date) -> Fitted | None:
        """The last fit that scored any of its trades."""
        return self._read(stack, day)[1]

    def _read_stack_day(self, stack: str, day: date) -> tuple[Prints, Fitted | None]:
        prints = read_prints(self._connection, stack, day)
        fit_ids = prints.fit_ids[~np.isnan(prints.fit_ids)]
        fitted = Fitted(read_fit(self._connection, int(fit_ids.max()))) if len(fit_ids) else None
        return prints[~np.isin(prints.rows, self._hidden)], fitted

    def _board(self, settings: ModelSettings) -> Board:
        key = settings.model_dump_json()
        if key not in self._boards:
            leads, cusips = Leads(settings), read_cusips(self._connection)
            leads.update(changed_activities(self._connection))
            tapes = _BoardSource(self.prints, settings, cusips, self.fitted)
            self._boards[key] = Board(leads, tapes, settings)
        return self._boards[key]


def fresh_scores(prints: Prints, config: Config) -> Iterator[tuple[Prints, dict[str, Any]]]:
    """Scores trades as `import` would, with no database. Yields each stack-day and its scores."""
    stack_of = {symbol: config.stacks.stack_of(symbol) for symbol in set(prints.symbols)}
    rows: dict[tuple[str, date], list[int]] = defaultdict(list)
    for row, (symbol, second) in enumerate(zip(prints.symbols, prints.seconds, strict=True)):
        rows[stack_of[symbol], trading_day(datetime.fromtimestamp(second, UTC))].append(row)
    days = {StackDay(*key): prints[np.array(chosen)] for key, chosen in rows.items()}
    leads = Leads(config.model)
    for stack_day, own in days.items():
        contracts = [contract_of(symbol, stack_day.day) for symbol in set(own.symbols)]
        leads.update([(stack_day, Activity.of(contracts, len(own), int((~own.special).sum())))])
    tapes = _BoardSource(lambda *key: days.get(StackDay(*key), Prints.of(0)), config.model, {})
    board = Board(leads, tapes, config.model)
    for stack, day in sorted(days, key=lambda stack_day: stack_day.day):
        board.turn_to(day)
        yield days[StackDay(stack, day)], vars(board.scores(leads.role(stack, day)))
