"""Scores one stack on one day: read a snapshot, fit and score without any lock, then write.

Live fits and hindsight fits form two separate chains. So first scores do not depend on when a
day was settled, nor final scores on how the trades arrived.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, date, datetime, timedelta
from importlib.metadata import version
from typing import NamedTuple

from sqlalchemy import Connection, Engine

from monitor.config import Config
from monitor.config.detection import ModelSettings
from monitor.market.times import trading_day
from monitor.pipeline import day_trades
from monitor.pipeline.day_trades import DayTrades, up_to_date
from monitor.pipeline.spool import check_coupons
from monitor.pipeline.worklist import LOOKBACK, trade_counts
from monitor.scoring.model import BUILT_IN, fit_or_fall_back, score_window
from monitor.scoring.preset import Fit
from monitor.scoring.window import Scores, Window, joined, window_days
from monitor.store.engines import reading, writing
from monitor.store.score_rows import FitRecord, latest_fit, save_fit
from monitor.store.stack_days import StackDay, claim_rewrite, mark_scored, read_days

_ATTEMPTS = 5
_KEPT_FOR = timedelta(days=5)

log = logging.getLogger(__name__)

_GROWTH_FOR_REFIT = 1.5  # a young window outgrows its fit long before the next is due


class _OvertakenError(Exception):
    """Another process changed the day's rows while they were being scored."""


class _Snapshot(NamedTuple):
    days: list[DayTrades]  # the window
    revision: int
    last_fit: FitRecord | None
    now: datetime | None  # None in hindsight
    is_open: bool  # the day is not over, so its fit is a warm one


class Scorer:
    def __init__(self, engine: Engine, config: Config) -> None:
        self._engine, self._config = engine, config
        self._fitter = Fitter(config.model)
        self._windows: dict[str, dict[date, DayTrades]] = {}  # each stack's last

    def score(self, place: StackDay, now: datetime | None, *, refit: bool = True) -> int:
        """Returns how many scores were written. After a failure the day stays pending.

        Without `refit`, an open day keeps a fit that is due for renewal, if it can be used.
        """
        for _ in range(_ATTEMPTS):
            # Taken out until the write is committed, since writing changes the arrays too.
            snapshot = self._read(place, now, self._windows.pop(place.stack, {}))
            try:
                written = self._score(snapshot, refit)
            except _OvertakenError:
                continue
            self._keep(place, snapshot)
            return written
        return 0

    def _keep(self, place: StackDay, snapshot: _Snapshot) -> None:
        """Keeps the window for the stack's next cycle or day, and frees those past their use."""
        self._windows = {
            stack: window
            for stack, window in self._windows.items()
            if snapshot.now and place.day - max(window) < _KEPT_FOR
        }
        self._windows[place.stack] = {day.place.day: day for day in snapshot.days}

    def _read(
        self, place: StackDay, now: datetime | None, kept: dict[date, DayTrades]
    ) -> _Snapshot:
        with reading(self._engine) as connection:
            states = read_days(connection, place.stack, place.day - LOOKBACK, place.day)
            days = [
                up_to_date(connection, place._replace(day=day), states[day], kept.get(day))
                for day in window_days(trade_counts(states), place.day, self._config.model)
            ]
            if now:
                # A score is never dated before a trade that it used, as after a resumed replay.
                now = max(now, *(day.last_received or now for day in days))
            is_open = now is not None and place.day >= trading_day(now)
            last_fit = latest_fit(connection, place, is_live=is_open)
        return _Snapshot(days, states[place.day].revision, last_fit, now, is_open)

    def _score(self, snapshot: _Snapshot, refit: bool) -> int:
        day, written = snapshot.days[-1], 0
        try:
            outcome = self._compute(snapshot, refit) if len(day) else None
        except Exception as error:
            with self._writing(day) as connection:
                day_trades.write_failure(connection, day, error)
            raise
        with self._writing(day) as connection:
            if outcome:
                record, scores = outcome
                fit_id = save_fit(connection, record)
                written = day_trades.write_scores(
                    connection, day, scores, fit_id, exactly=not snapshot.is_open
                )
            if snapshot.now:
                day_trades.write_firsts(connection, day, snapshot.now)
            # An import that overtakes the daemon leaves it the first scores.
            if not day_trades.awaits_first_scores(day):
                mark_scored(connection, day.place, snapshot.revision, not snapshot.is_open)
        return written

    def _compute(self, snapshot: _Snapshot, refit: bool) -> tuple[FitRecord, Scores]:
        place, window = snapshot.days[-1].place, joined([day.window for day in snapshot.days])
        check_coupons(place, window.symbols, self._config.stacks)
        live_at = snapshot.now if snapshot.is_open else None
        record = self._fitter.fit_for(place, window, snapshot.last_fit, live_at, refit=refit)
        fit = Fit.from_dict(record.hyperparameters)
        return record, score_window(window, fit, self._config.model)

    @contextmanager
    def _writing(self, day: DayTrades) -> Iterator[Connection]:
        with writing(self._engine) as connection:
            if not claim_rewrite(connection, day.place, day.rewrites):
                raise _OvertakenError
            day.rewrites += 1
            day_trades.write_bars(connection, day)
            yield connection


class Fitter:
    def __init__(self, settings: ModelSettings) -> None:
        self._settings = settings
        self._provenance = (settings.model_dump(mode="json"), version("tba-monitor"))

    def fit_for(
        self,
        place: StackDay,
        window: Window,
        last: FitRecord | None,
        live_at: datetime | None,
        *,
        refit: bool = True,
    ) -> FitRecord:
        """The fit to score with: `last`, which is the latest of its chain, or a new one."""
        if last and (last.settings, last.version) != self._provenance:
            last = None
        if last and live_at:
            is_usable = set(window.symbols) <= set(last.symbols)
            if is_usable and not (refit and self._is_due(last, window, live_at)):
                return last
        previous = None
        if last and not (last.note or "").endswith(BUILT_IN):
            previous = Fit.from_dict(last.hyperparameters)
        fit, note = fit_or_fall_back(window, self._settings, previous, warm=live_at is not None)
        if note:
            log.warning("%r on %s: %s", place.stack, place.day, note)
        return FitRecord(
            id=None,
            stack=place.stack,
            trading_day=place.day,
            fitted_at=live_at or datetime.now(UTC),
            window_start=datetime.fromtimestamp(window.seconds.min(), UTC),
            window_end=datetime.fromtimestamp(window.seconds.max(), UTC),
            symbols=list(window.symbols),
            trade_count=len(window.prices),
            is_live=int(live_at is not None),
            hyperparameters=fit.to_dict(),
            settings=self._provenance[0],
            version=self._provenance[1],
            note=note,
        )

    def _is_due(self, last: FitRecord, window: Window, now: datetime) -> bool:
        return (
            abs(now - last.fitted_at) >= timedelta(minutes=self._settings.refit_minutes)
            or len(window.prices) >= _GROWTH_FOR_REFIT * last.trade_count
        )
