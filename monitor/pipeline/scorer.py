"""Scores one stack on one day. It reads, fits and scores without a lock, and then writes.

A day is *open* while it is today and is being scored live, as its trades arrive. Otherwise it is
scored *with hindsight*, from all its trades, and is then *settled*.

The two kinds of fit are kept apart: a live fit starts only from an earlier live fit, and a
hindsight fit starts afresh. So first scores do not depend on when a day was settled, and final
scores do not depend on how the trades arrived. For the same reason a stack never reads the stored
scores of its lead, the liquid stack that it is measured against. The lead is modelled from its
trades, once for all its followers.
"""

import logging
from collections.abc import Hashable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from importlib.metadata import version

import numpy as np
from sqlalchemy import Connection, Engine

from monitor.config import Config
from monitor.errors import first_line
from monitor.market.times import trading_day
from monitor.scoring.board import Board
from monitor.scoring.leads import REACH, Contract, Leads, contract_of
from monitor.scoring.model import BUILT_IN, Fit, fit_or_fall_back
from monitor.scoring.recent import RecentBoard
from monitor.scoring.window import Scores, Window
from monitor.store.engines import DatabaseUnavailableError, reading, writing
from monitor.store.fits import FitRecord, latest_fit
from monitor.store.scored_days import OvertakenError, ScoredDay
from monitor.store.stack_days import (
    DayState,
    StackDay,
    changed_activities,
    is_pending,
    last_change,
    read_days,
)
from monitor.store.symbol_cusips import read_cusips

log = logging.getLogger(__name__)

_ATTEMPTS = 5  # how often to try, if another process changes the day while it is being scored
# A window that has grown by this factor since its fit is fitted again without waiting.
_GROWTH_FOR_REFIT = 1.5
# A trade's score can still be changed by what another stack, such as its lead, trades soon
# afterwards. "Soon" is that stack's next `_LATER_PRINTS` prints, or the next `_LATER_SECONDS` if
# that is longer.
_LATER_PRINTS, _LATER_SECONDS = 8, 120


class Scorer:
    """Scores stack-days, and keeps their trades and models in memory between calls.

    It is also the `Source` of its `Board`. It answers the board from the read transaction of the
    present attempt, so that all the trades come from one snapshot of the database.
    """

    _connection: Connection
    _now: datetime | None

    def __init__(self, engine: Engine, config: Config) -> None:
        self._engine, self._stacks, self._settings = engine, config.stacks, config.model
        self._provenance = (config.model.model_dump(mode="json"), version("tba-monitor"))
        self._forget_all()

    def score(self, stack_day: StackDay, now: datetime | None, *, refit: bool = True) -> int:
        """Scores the stack-day, and returns how many scores were written.

        After a failure the day stays pending. `now` is None when scoring with hindsight.
        `refit=False` makes an open day quick to score: it keeps its fit even if a new one is due,
        and only its recent trades are scored again.
        """
        for _ in range(_ATTEMPTS):
            with suppress(OvertakenError):
                return self._attempt(stack_day, now, refit)
        with reading(self._engine) as connection:
            if is_pending(connection, stack_day):
                raise OvertakenError("another process kept changing the day while it was scored")
        return 0  # the other process has scored it

    def _attempt(self, stack_day: StackDay, now: datetime | None, refit: bool) -> int:
        """Scores from one snapshot of the database, and saves. May raise OvertakenError."""
        scored, failure, fingerprint = None, None, None
        with reading(self._engine) as self._connection:
            self._catch_up(stack_day.day)
            day = self._day(stack_day)
            if now:
                # A score must not be dated before the arrival of a trade that it used. That could
                # happen when a replay is resumed, since later minutes are already stored.
                window = self._board.leads.window(*stack_day)
                used = [self._day(stack_day._replace(day=each)) for each in window]
                now = max(now, *(each.last_received or now for each in used))
            self._now = now
            try:
                fingerprint = (
                    self._fingerprint(day) if refit and self.is_open(stack_day.day) else None
                )
                is_unchanged = fingerprint and fingerprint == self._last_fingerprints.pop(
                    stack_day, None
                )
                if len(day) and (day.is_new.any() or not is_unchanged):
                    scored = self._score(day, refit)
            except DatabaseUnavailableError:
                raise
            except Exception as error:
                failure = error

        # Saving changes the day's arrays. So the day leaves the cache here, and is put back only
        # once the transaction has committed.
        del self._days[stack_day]
        with writing(self._engine) as connection:
            if failure is None:
                written = day.save(
                    connection, scored, now, is_final=not self.is_open(stack_day.day)
                )
            else:
                day.save_failure(connection, f"scoring failed: {first_line(failure)}")
        if failure is not None:
            raise failure
        self._days[stack_day], self._last_fingerprints[stack_day] = day, fingerprint
        return written

    def _fingerprint(self, day: ScoredDay) -> list[Hashable]:
        """A fingerprint of the trades that can affect an open day's scores.

        While it stays the same, the day need not be scored again. The lead trades in every cycle,
        but its trades long after a thin stack's last trade say nothing new about that stack. So
        they are left out of the fingerprint.
        """
        leads, last = self._board.leads, day.window.seconds.max(initial=0)
        found: list[Hashable] = []
        for each in sorted(leads.inputs_with_rolls(leads.role(*day.stack_day))):
            if each.day < day.stack_day.day or each == day.stack_day:
                found.append((each, leads.revision(*each)))
                continue
            other = self._day(each).window
            later = np.sort(other.seconds[other.seconds > last])[:_LATER_PRINTS]
            matters = other.seconds <= later.max(initial=last + _LATER_SECONDS)
            terms = other.series, other.seconds, other.prices, other.special
            found.append((each, *(hash(values[matters].tobytes()) for values in terms)))
        return found

    def _score(self, day: ScoredDay, refit: bool) -> tuple[FitRecord, Scores]:
        """The day's scores, and the record of the fit that they came from."""
        stack_day, board = day.stack_day, self._board
        role = board.leads.role(*stack_day)
        if not refit and self.is_open(stack_day.day):
            board = RecentBoard(board, role, day.scores, day.is_new)
        own, _, window, _ = board.prepare(role)
        self._stacks.check_size(*stack_day, own.symbols)
        live_at = self._now if self.is_open(stack_day.day) else None
        if live_at:
            last = self._last_fit(stack_day)
            if (
                last
                and _is_usable(last, window)
                and not (refit and self._is_due(last, own, live_at))
            ):
                return last, board.scores(role, Fit.from_dict(last.hyperparameters))
            fit = self._new_fit(stack_day, window, last)
        else:
            fit = board.model(role).fit
        if fit.note:
            log.warning("%r on %s: %s", *stack_day, fit.note)
        record = FitRecord(
            id=None,
            stack=stack_day.stack,
            trading_day=stack_day.day,
            fitted_at=live_at or datetime.now(UTC),
            window_start=datetime.fromtimestamp(own.seconds.min(), UTC),
            window_end=datetime.fromtimestamp(own.seconds.max(), UTC),
            symbols=list(own.symbols),
            trade_count=len(own.prices),
            is_live=int(live_at is not None),
            hyperparameters=fit.to_dict(),
            settings=self._provenance[0],
            version=self._provenance[1],
            note=fit.note,
        )
        return record, board.scores(role, fit)

    # The methods of the board's `Source`.

    def trades(self, stack: str, day: date) -> Window:
        return self._day(StackDay(stack, day)).window

    def contract(self, symbol: str, day: date) -> Contract | None:
        return contract_of(symbol, day, self._cusips.get(symbol))

    def is_open(self, day: date) -> bool:
        return self._now is not None and day >= trading_day(self._now)

    def fit(self, stack: str, day: date, window: Window) -> Fit:
        """The fit that the board should use for a stack-day, such as one of a lead's.

        An open day uses its latest live fit, and a settled day its stored hindsight fit. If there
        is no such fit that suits the window, a new one is made.
        """
        stack_day = StackDay(stack, day)
        last, state = self._last_fit(stack_day), self._state(stack_day)
        if last and _is_usable(last, window):
            # Fitting a settled day again would give exactly the stored fit, so that is reused.
            is_settled = state.is_settled and state.scored_revision == state.revision
            if self.is_open(day) or (is_settled and last.trading_day == day and not last.note):
                return Fit.from_dict(last.hyperparameters)
        return self._new_fit(stack_day, window, last)

    # Fits.

    def _last_fit(self, stack_day: StackDay) -> FitRecord | None:
        """The latest stored fit of the right kind: live for an open day, and otherwise hindsight.

        Returns None if that fit was made with other settings or by another version.
        """
        last = latest_fit(self._connection, stack_day, is_live=self.is_open(stack_day.day))
        return last if last and (last.settings, last.version) == self._provenance else None

    def _new_fit(self, stack_day: StackDay, window: Window, last: FitRecord | None) -> Fit:
        previous = None
        if last and not (last.note or "").endswith(BUILT_IN):
            previous = Fit.from_dict(last.hyperparameters)
        return fit_or_fall_back(window, self._settings, previous, warm=self.is_open(stack_day.day))

    def _is_due(self, last: FitRecord, own: Window, now: datetime) -> bool:
        """Whether a live fit is old enough, or its window has grown enough, to fit again."""
        is_old = abs(now - last.fitted_at) >= timedelta(minutes=self._settings.refit_minutes)
        return is_old or len(own.prices) >= _GROWTH_FOR_REFIT * last.trade_count

    # What is kept between attempts.

    def _forget_all(self) -> None:
        self._board = Board(Leads(self._settings), self, self._settings)
        self._last_change, self._cusips = -1, dict[str, str]()
        self._now = None
        self._current_day: date | None = None
        self._last_fingerprints: dict[StackDay, list[Hashable] | None] = {}
        self._states: dict[str, dict[date, DayState]] = {}
        # The stack-days that were read while scoring the current day, and while scoring the one
        # before it. Older ones are dropped, which bounds the memory that a long import needs.
        self._days: dict[StackDay, ScoredDay] = {}
        self._days_before: dict[StackDay, ScoredDay] = {}

    def _catch_up(self, day: date) -> None:
        """Brings the board's counts of trades up to date, and makes `day` the current day."""
        change = last_change(self._connection)
        if change < self._last_change:  # the database was restored from a backup
            self._forget_all()
        if change > self._last_change:
            self._board.leads.update(changed_activities(self._connection, self._last_change))
            self._last_change, self._cusips = change, read_cusips(self._connection)
        if day != self._current_day:
            self._current_day, self._days_before, self._days = day, self._days, {}
            self._last_fingerprints = {}
        self._board.turn_to(day)
        self._states = {}

    def _state(self, stack_day: StackDay) -> DayState:
        stack, day = stack_day
        if stack not in self._states and (last := self._current_day):
            self._states[stack] = read_days(self._connection, stack, last - REACH, last)
        return self._states[stack].get(day, DayState())

    def _day(self, stack_day: StackDay) -> ScoredDay:
        """The stack-day's trades and scores, from the cache if possible, with any new trades."""
        state = self._state(stack_day)
        known = self._days.pop(stack_day, self._days_before.pop(stack_day, None))
        if known is None or known.state.rewrites != state.rewrites:
            known = ScoredDay(stack_day)
        known.catch_up(self._connection, state)
        self._days[stack_day] = known
        return known


def _is_usable(record: FitRecord, window: Window) -> bool:
    """Whether a stored fit covers all the window's symbols, and was made against the same lead."""
    is_complete = set(window.symbols) <= set(record.symbols)
    return is_complete and Fit.from_dict(record.hyperparameters).suits(window)
