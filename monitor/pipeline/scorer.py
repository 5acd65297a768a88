"""Scores one stack on one day: read its window, fit and score without any lock, then write.

Live fits and hindsight fits form two separate chains. So first scores do not depend on when a
day was settled, nor final scores on how the trades arrived.
"""

import logging
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from importlib.metadata import version

from sqlalchemy import Engine

from monitor.config import Config
from monitor.errors import first_line
from monitor.market.times import trading_day
from monitor.scoring.model import BUILT_IN, Fit, fit_or_fall_back, score_window
from monitor.scoring.window import Window
from monitor.store.engines import reading, writing
from monitor.store.fits import FitRecord, latest_fit
from monitor.store.scored_days import OvertakenError, ScoredDay, read_window
from monitor.store.stack_days import StackDay

log = logging.getLogger(__name__)

_ATTEMPTS = 5
_KEPT_FOR = timedelta(days=5)
_GROWTH_FOR_REFIT = 1.5  # a young window outgrows its fit long before the next is due


class Scorer:
    def __init__(self, engine: Engine, config: Config) -> None:
        self._engine, self._stacks, self._settings = engine, config.stacks, config.model
        self._provenance = (config.model.model_dump(mode="json"), version("tba-monitor"))
        self._windows: dict[str, dict[date, ScoredDay]] = {}  # each stack's last

    def score(self, place: StackDay, now: datetime | None, *, refit: bool = True) -> int:
        """Returns how many scores were written. After a failure the day stays pending.

        `now` is None in hindsight. Without `refit`, an open day keeps a fit that is due for
        renewal, if it can be used.
        """
        for _ in range(_ATTEMPTS):
            with suppress(OvertakenError):
                return self._attempt(place, now, refit)
        return 0

    def _attempt(self, place: StackDay, now: datetime | None, refit: bool) -> int:
        kept = self._windows.pop(place.stack, {})  # until the write is committed
        with reading(self._engine) as connection:
            days = read_window(connection, place, self._settings, kept)
            if now:
                # A score is never dated before a trade that it used, as after a resumed replay.
                now = max(now, *(day.last_received or now for day in days))
            live_at = now if now and place.day >= trading_day(now) else None
            last = latest_fit(connection, place, is_live=live_at is not None)

        day, scored = days[-1], None
        try:
            if len(day):
                window = Window.joined([each.window for each in days])
                self._stacks.check_size(*place, window.symbols)
                record = self._fit(place, window, last, live_at, refit)
                fit = Fit.from_dict(record.hyperparameters)
                scored = record, score_window(window, fit, self._settings)
        except Exception as error:
            with writing(self._engine) as connection:
                day.save_failure(connection, f"scoring failed: {first_line(error)}")
            raise

        with writing(self._engine) as connection:
            written = day.save(connection, scored, now, is_final=live_at is None)
        self._keep(place, days, now)
        return written

    def _fit(
        self,
        place: StackDay,
        window: Window,
        last: FitRecord | None,
        live_at: datetime | None,
        refit: bool,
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

    def _keep(self, place: StackDay, days: list[ScoredDay], now: datetime | None) -> None:
        """Keeps the window for the stack's next cycle or day, and frees those past their use."""
        self._windows = {
            stack: window
            for stack, window in self._windows.items()
            if now and place.day - max(window) < _KEPT_FOR
        }
        self._windows[place.stack] = {day.place.day: day for day in days}
