"""The order in which the daemon scores: today, then what else has just arrived, then history."""

from collections.abc import Callable, Iterable
from datetime import date

from monitor.alerts.about_trades import RecentTrades
from monitor.market.clock import Clock
from monitor.market.times import trading_day
from monitor.pipeline import Pipeline
from monitor.store.announced import Bookmark, last_stored
from monitor.store.engines import reading
from monitor.store.problems import ProblemLog
from monitor.store.stack_days import StackDay, is_pending, last_change, live_arrivals, pending_days
from monitor.text import printable

_PROBLEM = "scoring/"


def _problem_key(stack_day: StackDay) -> str:
    return printable(f"{_PROBLEM}{stack_day.day}/{stack_day.stack}")


class ScoringQueue:
    """Scores the pending stack-days, and records each failure as a problem.

    It calls `pause` before each stack-day. There the daemon can stop, or deal with the new trades
    of a streaming feed.
    """

    def __init__(
        self, pipeline: Pipeline, clock: Clock, recent: RecentTrades, pause: Callable[[], None]
    ) -> None:
        self._engine, self._clock, self._recent, self._pause = pipeline.engine, clock, recent, pause
        self._live = pipeline
        # Earlier days have a pipeline of their own, or they would push today's trades out of the
        # live pipeline's cache.
        self.hindsight = Pipeline(pipeline.engine, pipeline.config)
        self._problems = ProblemLog(pipeline.engine, clock)
        self._seen: Bookmark | None = None  # the last stored trade that `_refresh` has looked at
        # The pending stack-days that have received live trades, each with the id of its latest.
        self._arrivals: dict[StackDay, int] = {}
        self._scored_without_refit: set[StackDay] = set()
        self._last_change = -1  # `score_quickly` looks only at later changes to the work list
        self._failing: set[str] = set()  # the problem keys of the stack-days that failed

    def is_behind_on(self, day: date) -> bool:
        """Whether trades of this day, or of an earlier one, have arrived and await scores."""
        return any(p.day <= day and not self._has_failed(p) for p in self._arrivals)

    def score_quickly(self) -> bool:
        """Scores today's stacks that have new trades, without refitting them.

        If only a stack's lead has new trades, the stack waits for the next cycle. Returns whether
        any earlier day is pending.
        """
        today = trading_day(self._clock.now())
        with reading(self._engine) as connection:
            stack_days = [
                stack_day
                for stack_day in pending_days(connection)
                if not self._has_failed(stack_day)
            ]
            changed = set(pending_days(connection, self._last_change))
            self._last_change = last_change(connection)
        for stack_day in stack_days:
            if stack_day.day >= today and stack_day in changed:
                self._scored_without_refit.add(stack_day)
                self._score(self._live, stack_day, refit=False)
        return any(stack_day.day < today for stack_day in stack_days)

    def score_today(self) -> None:
        """Scores all of today's pending stacks, with no deadline, and refits those that are due."""
        today = trading_day(self._clock.now())
        if self._last_change < 0:
            # What came before the first cycle is scored here. Without this, the first streamed
            # trade would wait while `score_quickly` went through every stack.
            with reading(self._engine) as connection:
                self._last_change = last_change(connection)
        stack_days = list(dict.fromkeys([*self._refresh(), *sorted(self._scored_without_refit)]))
        self._scored_without_refit.clear()
        for stack_day in stack_days:
            if stack_day.day >= today:
                self._pause()
                self._score(self._live, stack_day)

    def score_arrivals(self, deadline: float) -> bool:
        """Scores the earlier days that have received live trades, the latest arrival first.

        It scores at least one, and goes on until the deadline. Returns whether any is left.
        """
        self._refresh()
        stack_days = [stack_day for stack_day in self._arrivals if not self._has_failed(stack_day)]
        stack_days.sort(key=lambda stack_day: -self._arrivals[stack_day])
        return self._score_earlier(stack_days, deadline)

    def score_history(self, deadline: float) -> bool:
        """Like `score_arrivals`, but for every pending earlier day. Failed ones come last."""

        def priority(stack_day: StackDay) -> tuple[object, ...]:
            # An `import` beside the daemon starts with the oldest day, so start with the newest.
            return not self._has_failed(stack_day), self._arrivals.get(stack_day, 0), stack_day.day

        return self._score_earlier(sorted(self._refresh(), key=priority, reverse=True), deadline)

    def _score_earlier(self, stack_days: Iterable[StackDay], deadline: float) -> bool:
        today = trading_day(self._clock.now())
        waiting = [stack_day for stack_day in stack_days if stack_day.day < today][::-1]
        while waiting:
            stack_day = waiting.pop()
            self._pause()
            if stack_day not in self._arrivals and self._is_pending(stack_day):
                self._score(self.hindsight, stack_day, is_live=False)
            # Scoring with hindsight leaves a day pending if it has live trades that still lack
            # their first scores. Such a day, like one with new arrivals, is scored as live.
            if self._is_pending(stack_day) and (
                stack_day in self._arrivals or not self._has_failed(stack_day)
            ):
                self._score(self.hindsight, stack_day)
            if self._clock.monotonic() >= deadline:
                break
        return not all(map(self._has_failed, waiting))

    def _refresh(self) -> list[StackDay]:
        """Returns the pending stack-days, and notes which of them have received live trades.

        It also ends the problem of any stack-day that is no longer pending, as when another process
        has scored it.
        """
        with reading(self._engine) as connection:
            pending = pending_days(connection)
            if self._seen and self._seen.holds(connection):
                after_row = self._seen.row
            else:
                after_row = self._recent.at(connection, self._clock.now()).after_row
            arrivals = self._arrivals | live_arrivals(connection, after_row)
            self._seen = last_stored(connection)
        self._arrivals = {
            stack_day: arrivals[stack_day] for stack_day in pending if stack_day in arrivals
        }
        failing = {problem.key for problem in self._problems.open(_PROBLEM)}
        self._failing = failing.intersection(map(_problem_key, pending)) if failing else set()
        self._problems.end(*failing - self._failing)
        return pending

    def _has_failed(self, stack_day: StackDay) -> bool:
        return _problem_key(stack_day) in self._failing

    def _is_pending(self, stack_day: StackDay) -> bool:
        with reading(self._engine) as connection:
            return is_pending(connection, stack_day)

    def _score(
        self, pipeline: Pipeline, stack_day: StackDay, *, is_live: bool = True, refit: bool = True
    ) -> None:
        key, now = _problem_key(stack_day), self._clock.now() if is_live else None
        if failures := pipeline.score([stack_day], now, refit=refit).failures:
            cause = f"{stack_day.day}: {failures[0].reason}"
            self._problems.report(
                key, f"the scoring of {stack_day.stack}", cause, day=stack_day.day
            )
            self._failing.add(key)
            return
        self._arrivals.pop(stack_day, None)
        if key in self._failing:
            self._problems.end(key)
            self._failing.remove(key)
