"""A stack's standing trades of one day and their scores, as arrays kept between cycles.

Only new trades are read into them, and only the bars and scores that changed are written back.
"""

from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sqlalchemy import Connection

from monitor.errors import first_line
from monitor.market.prices import TICK
from monitor.scoring.bars import make_bars
from monitor.scoring.window import Floats, Indices, Mask, Scores, Window
from monitor.store import score_rows
from monitor.store.bulk import as_moments
from monitor.store.score_rows import SCORE_NUMBERS, SCORE_TEXTS, scores_after, trades_after
from monitor.store.stack_days import DayState, StackDay

# While a day is open, smaller moves than these are not worth a write. In SCORE_NUMBERS' order.
_ABSOLUTE_TOLERANCE = np.array([[TICK / 100], [0], [0.02], [0.05], [0.02], [0]])
_RELATIVE_TOLERANCE = np.array([[0], [0.05], [0], [0.01], [0], [0]])
_ROWS_AT_ONCE = 20_000
_Z, _FLAG = SCORE_NUMBERS.index("z"), SCORE_NUMBERS.index("is_anomaly")
_PROBABILITY, _REASON = SCORE_NUMBERS.index("probability"), SCORE_TEXTS.index("unscored_reason")


class DayTrades:
    """Valid while the day's `rewrites` count stands; until then trades can only be added."""

    def __init__(self, place: StackDay, rewrites: int) -> None:
        self.place = place
        self.rewrites = rewrites
        self.symbols: dict[str, int] = {}  # each one's number in `series`
        self.symbols_ever: Sequence[str] = ()  # those of withdrawn trades too
        self.last_received: datetime | None = None
        self.in_bars = 0  # how many of the trades the stored bars are known to reflect
        self.rows = np.empty(0, np.int64)
        self.series = np.empty(0, np.intp)
        self.seconds = np.empty(0)
        self.prices = np.empty(0)
        self.sizes = np.empty(0)
        self.special = np.empty(0, bool)
        self.arrived_live = np.empty(0, bool)
        self.has_first_score = np.empty(0, bool)
        self.was_flagged = np.empty(0, bool)
        self.texts = np.empty((len(SCORE_TEXTS), 0), object)
        self.fit_ids = np.empty(0)
        self.numbers = np.empty((len(SCORE_NUMBERS), 0))  # NaN for null

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def window(self) -> Window:
        return Window(
            symbols=tuple(self.symbols),
            series=self.series,
            seconds=self.seconds,
            prices=self.prices,
            special=self.special,
        )

    def read_new(self, connection: Connection) -> None:
        last_row = int(self.rows.max(initial=0))
        for columns in trades_after(connection, self.place, last_row):
            self._add_trades(*columns)
        for columns in scores_after(connection, self.place, last_row):
            rows, first, flagged, fit_ids, *values = columns
            at = np.searchsorted(self.rows, rows)
            self.has_first_score[at], self.was_flagged[at] = first, flagged
            self.fit_ids[at], self.texts[:, at] = fit_ids, values[: len(SCORE_TEXTS)]
            self.numbers[:, at] = values[len(SCORE_TEXTS) :]

    def _add_trades(self, *columns: Sequence[Any]) -> None:
        rows, symbols, prices, sizes, special, times, receipts = columns
        for symbol in dict.fromkeys(symbols):
            self.symbols.setdefault(symbol, len(self.symbols))
        if received := as_moments([at for at in set(receipts) if at]):
            self.last_received = max(*received, self.last_received or received[0])
        self.rows = _extended(self.rows, rows)
        self.series = _extended(self.series, list(map(self.symbols.__getitem__, symbols)))
        self.seconds = _extended(self.seconds, list(map(datetime.timestamp, as_moments(times))))
        self.prices = _extended(self.prices, prices)
        self.sizes = _extended(self.sizes, sizes)
        self.special = _extended(self.special, special)
        self.arrived_live = _extended(self.arrived_live, [at is not None for at in receipts])
        count = len(rows)
        self.has_first_score = _extended(self.has_first_score, np.zeros(count))
        self.was_flagged = _extended(self.was_flagged, np.zeros(count))
        self.texts = _extended(self.texts, np.full((len(SCORE_TEXTS), count), None))
        self.fit_ids = _extended(self.fit_ids, np.full(count, np.nan))
        self.numbers = _extended(self.numbers, np.full((len(SCORE_NUMBERS), count), np.nan))


def _extended(array: np.ndarray, values: ArrayLike) -> np.ndarray:
    return np.concatenate([array, np.array(values, array.dtype)], axis=-1)


def up_to_date(
    connection: Connection, place: StackDay, state: DayState, kept: DayTrades | None
) -> DayTrades:
    """The day's trades, reading only those that `kept` lacks."""
    if kept is None or kept.rewrites != state.rewrites:
        kept = DayTrades(place, state.rewrites)
    kept.symbols_ever = state.symbols
    if len(kept) != state.trade_count:
        kept.read_new(connection)
    return kept


def write_bars(connection: Connection, day: DayTrades) -> None:
    """Rebuilds the minutes of the trades that the stored bars lack."""
    if not day.in_bars:
        score_rows.clear_bars(connection, day.place, day.symbols_ever)
    if day.special[day.in_bars :].all():
        return
    minute = day.seconds // 60
    stale = np.isin(minute, minute[day.in_bars :])
    window = day.window[stale]
    made = make_bars(window, day.sizes[stale])
    minutes = made.minute.tolist()
    texts = {minute: datetime.fromtimestamp(minute, UTC).isoformat() for minute in set(minutes)}
    columns = [
        [window.symbols[series] for series in made.series.tolist()],
        [texts[minute] for minute in minutes],
        *(
            part.tolist()
            for part in (made.open, made.high, made.low, made.close, made.count, made.size)
        ),
    ]
    score_rows.save_bars(connection, columns)
    day.in_bars = len(day)


def write_scores(
    connection: Connection, day: DayTrades, fresh: Scores, fit_id: int, *, exactly: bool
) -> int:
    """Stores the scores of the window's last trades, which are the day's. Returns how many."""
    own = slice(-len(day), None)
    numbers = np.array([getattr(fresh, name)[own] for name in SCORE_NUMBERS], float)
    numbers[_FLAG, np.isnan(numbers[_Z])] = np.nan
    texts = np.array([getattr(fresh, name)[own] for name in SCORE_TEXTS], object)
    tolerance = _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * np.abs(numbers)
    changed = (np.abs(numbers - day.numbers) > (0 if exactly else tolerance)).any(axis=0)
    changed |= (np.isnan(numbers) != np.isnan(day.numbers)).any(axis=0)
    changed |= (texts != day.texts).any(axis=0)
    changed |= day.fit_ids != fit_id if exactly else _needs_first_score(day)
    day.numbers[:, changed], day.texts[:, changed] = numbers[:, changed], texts[:, changed]
    _write_current(connection, day, changed, fit_id)
    return int(changed.sum())


def write_failure(connection: Connection, day: DayTrades, error: Exception) -> None:
    """Gives the error as the reason, for each trade that has no score."""
    reason = f"scoring failed: {first_line(error)}"
    unscored = np.isnan(day.numbers[_Z]) & (day.texts[_REASON] != reason)
    day.texts[_REASON, unscored] = reason
    _write_current(connection, day, unscored, None)


def awaits_first_scores(day: DayTrades) -> bool:
    return bool(_needs_first_score(day).any())


def write_firsts(connection: Connection, day: DayTrades, now: datetime) -> None:
    """Keeps the current score as the first, for trades that arrived live and have none."""
    first, flagged = _needs_first_score(day), _newly_flagged(day)
    if first.any():
        rows = zip(
            day.rows[first].tolist(),
            _nullable(day.numbers[_Z, first]),
            _nullable(day.numbers[_PROBABILITY, first]),
            _flags(day, first),
            repeat(now.astimezone(UTC).isoformat()),
        )
        score_rows.save_first_scores(connection, list(rows))
    if flagged.any():
        score_rows.stamp_first_flags(connection, day.rows[flagged].tolist(), now)
    day.has_first_score |= first
    day.was_flagged |= flagged


def _needs_first_score(day: DayTrades) -> Mask:
    return day.arrived_live & ~day.has_first_score


def _newly_flagged(day: DayTrades) -> Mask:
    return day.arrived_live & ~day.was_flagged & (day.numbers[_FLAG] == 1)


def _write_current(
    connection: Connection, day: DayTrades, chosen: Mask, fit_id: int | None
) -> None:
    day.fit_ids[chosen] = fit_id
    places = np.flatnonzero(chosen)
    for start in range(0, len(places), _ROWS_AT_ONCE):
        some = places[start : start + _ROWS_AT_ONCE]
        columns = [
            day.rows[some].tolist(),
            *day.numbers[:_FLAG, some].tolist(),
            _flags(day, some),
            *day.texts[:, some].tolist(),
            [fit_id] * len(some),
        ]
        score_rows.save_current_scores(connection, columns)


def _flags(day: DayTrades, chosen: Mask | Indices) -> list[int | None]:
    flags = np.nan_to_num(day.numbers[_FLAG, chosen], nan=2).astype(np.intp)
    return np.array([0, 1, None])[flags].tolist()


def _nullable(values: Floats) -> list[Any]:
    return [value if value == value else None for value in values.tolist()]
