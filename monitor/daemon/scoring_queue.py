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
from monitor.store.stack_days import StackDay, is_pending, live_arrivals, pending_days
from monitor.text import printable

_PROBLEM = "scoring/"


def _problem_key(place: StackDay) -> str:
    return printable(f"{_PROBLEM}{place.day}/{place.stack}")


class ScoringQueue:
    """`pause` is called before each stack, so that a stop or a streaming feed need not wait."""

    def __init__(
        self, pipeline: Pipeline, clock: Clock, recent: RecentTrades, pause: Callable[[], None]
    ) -> None:
        self._engine, self._clock, self._recent, self._pause = pipeline.engine, clock, recent, pause
        self._live = pipeline
        # Earlier days would push today's trades out of the live pipeline's memory.
        self.hindsight = Pipeline(pipeline.engine, pipeline.config)
        self._problems = ProblemLog(pipeline.engine, clock)
        self._seen: Bookmark | None = None
        self._arrivals: dict[StackDay, int] = {}  # unscored, with the last row that each got live
        self._owed_a_refit: set[StackDay] = set()
        self._failing: set[str] = set()

    def is_behind_on(self, day: date) -> bool:
        """Whether trades of this day, or of an earlier one, have arrived and await scores."""
        return any(p.day <= day and not self._has_failed(p) for p in self._arrivals)

    def score_quickly(self) -> bool:
        """Today's stacks, with the fits that they have. Says whether earlier days are pending."""
        today = trading_day(self._clock.now())
        with reading(self._engine) as connection:
            places = [place for place in pending_days(connection) if not self._has_failed(place)]
        for place in places:
            if place.day >= today:
                self._owed_a_refit.add(place)
                self._score(self._live, place, refit=False)
        return any(place.day < today for place in places)

    def score_today(self) -> None:
        """All of today's stacks, however long they take, with a new fit where one is due."""
        today = trading_day(self._clock.now())
        places = sorted(self._owed_a_refit.union(self._survey()))
        self._owed_a_refit.clear()
        for place in places:
            if place.day >= today:
                self._pause()
                self._score(self._live, place)

    def score_arrivals(self, deadline: float) -> bool:
        """Earlier days that got trades live, the latest to arrive first: one, or more in time.

        Says whether any is left.
        """
        self._survey()
        places = [place for place in self._arrivals if not self._has_failed(place)]
        places.sort(key=lambda place: -self._arrivals[place])
        return self._score_earlier(places, deadline)

    def score_history(self, deadline: float) -> bool:
        """Whatever else is pending, likewise, with failures last. Says whether any is left."""

        def turn(place: StackDay) -> tuple[object, ...]:
            # From the end at which an `import` beside the daemon does not start.
            return not self._has_failed(place), self._arrivals.get(place, 0), *place

        return self._score_earlier(sorted(self._survey(), key=turn, reverse=True), deadline)

    def _score_earlier(self, places: Iterable[StackDay], deadline: float) -> bool:
        today = trading_day(self._clock.now())
        waiting = [place for place in places if place.day < today][::-1]
        while waiting:
            place = waiting.pop()
            self._pause()
            if place not in self._arrivals and self._is_pending(place):
                self._score(self.hindsight, place, is_live=False)
            # Hindsight leaves a day pending if some of its trades still lack their first scores.
            if self._is_pending(place) and (place in self._arrivals or not self._has_failed(place)):
                self._score(self.hindsight, place)
            if self._clock.monotonic() >= deadline:
                break
        return not all(map(self._has_failed, waiting))

    def _survey(self) -> list[StackDay]:
        """What is pending. Ends the problems of the rest, whoever has scored them."""
        with reading(self._engine) as connection:
            pending = pending_days(connection)
            if self._seen and self._seen.holds(connection):
                after_row = self._seen.row
            else:
                after_row = self._recent.at(connection, self._clock.now()).after_row
            arrivals = self._arrivals | live_arrivals(connection, after_row)
            self._seen = last_stored(connection)
        self._arrivals = {place: arrivals[place] for place in pending if place in arrivals}
        failing = {problem.key for problem in self._problems.open(_PROBLEM)}
        self._failing = failing.intersection(map(_problem_key, pending)) if failing else set()
        self._problems.end(*failing - self._failing)
        return pending

    def _has_failed(self, place: StackDay) -> bool:
        return _problem_key(place) in self._failing

    def _is_pending(self, place: StackDay) -> bool:
        with reading(self._engine) as connection:
            return is_pending(connection, place)

    def _score(
        self, pipeline: Pipeline, place: StackDay, *, is_live: bool = True, refit: bool = True
    ) -> None:
        key, now = _problem_key(place), self._clock.now() if is_live else None
        if failures := pipeline.score([place], now, refit=refit).failures:
            cause = f"{place.day}: {failures[0].reason}"
            self._problems.report(key, f"the scoring of {place.stack}", cause, day=place.day)
            self._failing.add(key)
            return
        self._arrivals.pop(place, None)
        if key in self._failing:
            self._problems.end(key)
            self._failing.remove(key)
