"""Each symbol's fair price at one moment, if need be without the user's own prints."""

from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime, time
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from monitor.config import Config
from monitor.errors import InputError
from monitor.market.instruments import symbol_matches, symbol_order
from monitor.market.prices import TICK
from monitor.market.times import new_york_moment, trading_day
from monitor.reports import YEARS
from monitor.reports.checking.inputs import InputFile
from monitor.reports.checking.own_prints import exclusion_of
from monitor.reports.checking.provenance import TapeUsed
from monitor.reports.checking.tape_reach import (
    NOT_IN_WINDOW,
    StoredSymbols,
    last_trades,
    why_outside_tape,
)
from monitor.reports.fitted import DayModel, DayModels
from monitor.reports.listing import why_empty
from monitor.reports.lookup import last_day_with_trades
from monitor.sources.files.reading import FileRow
from monitor.store.queries.selection import Selection
from monitor.store.stack_days import StackDay, pending_days

USUAL_TIME = time(15)
NOT_SCORED = "the stack has trades that are not scored yet"

_USELESS_UNCERTAINTY = 1.0  # in points; no price is given if its standard deviation is this large


class Mark(NamedTuple):
    symbol: str | None  # None for a row of a book that could not be read
    stack: str | None
    marked_at: datetime
    fair_price: float | None = None
    uncertainty: float | None = None  # the standard deviation of the fair price itself, in points
    uncertainty_ticks: float | None = None
    fair_sd: float | None = None  # how far an ordinary trade strays from the fair price
    last_trade_at: datetime | None = None  # the last unflagged outright trade, up to `marked_at`
    last_price: float | None = None
    age_seconds: float | None = None
    caveat: str | None = None  # why there is no price, or why to doubt it
    fit_id: int | None = None


class Marker:
    """Gives the marks of one moment. Each stack's model is read when it is first needed."""

    def __init__(
        self,
        connection: Connection,
        config: Config,
        moment: datetime,
        exclude: Sequence[InputFile[FileRow]] = (),
    ) -> None:
        self.moment, self.day = moment, trading_day(moment)
        self.exclusion = exclusion_of(connection, config, exclude)
        self.models = DayModels(connection, config.model, self.exclusion.hidden)
        self.tape = TapeUsed()
        self._connection = connection
        self._stored = StoredSymbols(connection, config, self.day)
        self._pending = pending_days(connection)
        self._marks: dict[str, dict[str | None, Mark]] = {}  # by stack, then symbol

    def of_symbol(self, symbol: str) -> Mark:
        """The mark of one instrument. If it has no price, its caveat says why."""
        stack = self._stored.recent.get(symbol)
        if stack is None:
            return Mark(symbol, None, self.moment, caveat=self._stored.why_absent(symbol))
        missing = Mark(symbol, stack, self.moment, caveat=NOT_IN_WINDOW)
        return self._of_stack(stack).get(symbol, missing)

    def matching(self, typed: Sequence[str]) -> list[Mark]:
        """The marks of the symbols that the user typed, or of every stack that traded that day.

        A partial name such as FNCL is matched against the stacks that traded that day. Symbols
        from earlier days are tried only if that finds nothing, so that FNCL does not bring up
        months that have settled. A name that matches nothing still gets a row, with the reason.
        """
        recent, traded = self._stored.recent, set(self._stored.of_the_day.values())
        chosen: dict[str, None] = {}
        unmatched = []
        for name in dict.fromkeys(typed) or [None]:
            named = [symbol for symbol in recent if name is None or symbol_matches(name, symbol)]
            current = [symbol for symbol in named if self._is_current(symbol, traded)]
            chosen |= dict.fromkeys(current or named)
            if name is not None and not named:
                unmatched.append(Mark(name, None, self.moment, caveat=self.why_none([name])))
        ordered = sorted(chosen, key=symbol_order)
        return [*map(self.of_symbol, ordered), *unmatched]

    def why_none(self, typed: Sequence[str] = ()) -> str:
        """Sentences on why the day has no marks, or none for these names."""
        selection = Selection(first_day=self.day, last_day=self.day, symbols=tuple(typed))
        return why_empty(self._connection, selection)

    def _is_current(self, symbol: str, traded: set[str]) -> bool:
        """Whether the symbol traded that day, or is in the model of a stack that did."""
        stack = self._stored.recent[symbol]
        if symbol in self._stored.of_the_day:
            return True
        return stack in traded and symbol in self._of_stack(stack)

    def _of_stack(self, stack: str) -> dict[str | None, Mark]:
        if stack not in self._marks:
            model = self.models.of(stack, self.day)
            self.tape.add(model)
            is_pending = StackDay(stack, self.day) in self._pending
            marks = _marks_of_model(model, stack, self.moment, is_pending)
            self._marks[stack] = {mark.symbol: mark for mark in marks}
        return self._marks[stack]


def moment_of(connection: Connection, day: date | None, at: time | str | None) -> datetime:
    """The moment to mark at. By default it is 15:00 New York on the last day with trades.

    `at` is New York's time unless it has a zone.
    """
    day = day or last_day_with_trades(connection)
    if day.year not in YEARS:
        raise InputError(f"there can be no marks for {day}; is the year mistyped?")
    clock = _parse_time(at) if isinstance(at, str) else USUAL_TIME if at is None else at
    if clock.tzinfo is None:
        return new_york_moment(day, clock)
    return datetime.combine(day, clock).astimezone(UTC)


def _marks_of_model(
    model: DayModel, stack: str, moment: datetime, is_pending: bool
) -> Iterator[Mark]:
    second, symbols = moment.timestamp(), model.window.symbols
    curve = model.curve(np.array([second]))
    doubts = filter(None, [why_outside_tape(second, model), NOT_SCORED if is_pending else None])
    caveat = "; ".join(doubts) or None
    latest = last_trades(model, symbols, [second] * len(symbols))
    for column, (symbol, (last_at, last_price)) in enumerate(zip(symbols, latest, strict=True)):
        mark = Mark(
            symbol=symbol,
            stack=stack,
            marked_at=moment,
            last_trade_at=last_at,
            last_price=last_price,
            age_seconds=(moment - last_at).total_seconds() if last_at else None,
            fit_id=model.fit_id,
        )
        sd = float(curve.price_sd[0, column])
        if sd < _USELESS_UNCERTAINTY:
            yield mark._replace(
                fair_price=float(curve.price[0, column]),
                uncertainty=sd,
                uncertainty_ticks=sd / TICK,
                fair_sd=float(curve.sd[0, column]),
                caveat=caveat,
            )
        else:
            yield mark._replace(caveat="its ordinary trades do not fix its price to within a point")


def _parse_time(text: str) -> time:
    """Reads a time of day as a person would type it.

    >>> [str(_parse_time(text)) for text in ("9:30", "3pm", "3:15 PM", "20:00+01:00")]
    ['09:30:00', '15:00:00', '15:15:00', '20:00:00+01:00']
    """
    typed = text.upper().replace(" ", "")
    for form in ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I%p", "%I:%M%p", "%I:%M:%S%p"):
        for zone in ("", "%z"):
            try:
                return datetime.strptime(typed, form + zone).timetz()  # noqa: DTZ007
            except ValueError:
                continue
    raise InputError(f"{text!r} is not a time of day; write it as 15:00, 15:00:30 or 3pm")
