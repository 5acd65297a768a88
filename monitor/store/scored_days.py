"""One stack-day's standing trades and their scores, kept in memory as arrays between cycles.

The scorer calls `catch_up` before it scores and `save` afterwards. Only new trades are read, and
only the bars and scores that changed are written.
"""

from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sqlalchemy import Connection, bindparam, select, type_coerce
from sqlalchemy.types import NullType

from monitor.market.prices import TICK
from monitor.market.times import new_york_moment
from monitor.market.trade import STANDING
from monitor.scoring.bars import make_bars
from monitor.scoring.window import Indices, Legs, Mask, Scores, Window, leg_side
from monitor.store.bulk import as_moments, batches, insert_columns
from monitor.store.fits import FitRecord, save_fit
from monitor.store.stack_days import DayState, StackDay, claim_rewrite, mark_scored
from monitor.store.tables import bars, scores, trades

_NUMBERS = (
    "fair_price",
    "fair_sd",
    "weight",
    "z",
    "probability",
    "roll_drop",
    "fair_drop",
    "is_anomaly",
)
_TEXTS = ("unscored_reason", "pattern", "episode")
_Z, _PROBABILITY, _FLAG = map(_NUMBERS.index, ("z", "probability", "is_anomaly"))
_REASON = _TEXTS.index("unscored_reason")
# While a day is open, a score is rewritten only if one of its numbers has changed by more than its
# tolerance. Each pair is an absolute tolerance and a relative one, which are added together.
_TOLERANCES = {
    "fair_price": (TICK / 100, 0.0),
    "fair_sd": (0.0, 0.05),
    "weight": (0.02, 0.0),
    "z": (0.05, 0.01),
    "probability": (0.02, 0.0),
    "fair_drop": (TICK / 100, 0.0),
}
_ROWS_AT_ONCE = 20_000

_ARE_NEW = (
    trades.c.trading_day == bindparam("day"),
    trades.c.stack == bindparam("stack"),
    trades.c.status == STANDING,
    trades.c.id > bindparam("after"),
)
_NEW_TRADES = (
    select(*trades.c["id", "symbol", "price", "size", "is_special", "conditions", "side"])
    .add_columns(*(type_coerce(time, NullType) for time in trades.c["executed_at", "received_at"]))
    .where(*_ARE_NEW)
    .order_by(trades.c.id)
)
_THEIR_SCORES = (
    select(
        scores.c.trade,
        scores.c.first_scored_at.is_not(None),
        scores.c.first_flagged_at.is_not(None),
        *scores.c["fit_id", *_TEXTS, *_NUMBERS],
    )
    .select_from(trades.join(scores))
    .where(*_ARE_NEW)
)
_CLEAR_BARS = bars.delete().where(
    bars.c.symbol.in_(bindparam("symbols", expanding=True)),
    bars.c.minute >= bindparam("start"),
    bars.c.minute < bindparam("end"),
)
_UPDATE_SCORE = scores.update().where(scores.c.trade == bindparam("row"))


class OvertakenError(Exception):
    """Another process changed the day's rows since they were read. Nothing was written."""


class ScoredDay:
    """A copy in memory of one stack-day's trades and scores.

    The copy is valid while the day's count of `rewrites` in the database equals that in `state`,
    because until that count rises, trades can only have been added.

    Saving changes the arrays as well as the database. If the transaction is not committed, throw
    the copy away.
    """

    def __init__(self, stack_day: StackDay) -> None:
        self.stack_day = stack_day
        self.state = DayState()
        self.last_received: datetime | None = None
        self._symbols: dict[str, int] = {}  # each one's number in `_series`
        self._in_bars = 0  # how many of the trades, from the first, the stored bars include
        # From `trades`.
        self._rows = np.empty(0, np.int64)
        self._series = np.empty(0, np.intp)
        self._seconds = np.empty(0)
        self._prices = np.empty(0)
        self._sizes = np.empty(0)
        self._special = np.empty(0, bool)
        self._leg_sides = np.empty(0)
        self._arrived_live = np.empty(0, bool)
        # From `scores`.
        self._has_first_score = np.empty(0, bool)
        self._was_flagged = np.empty(0, bool)
        self._fit_ids = np.empty(0)
        self._texts = np.empty((len(_TEXTS), 0), object)
        self._numbers = np.empty((len(_NUMBERS), 0))  # NaN for null

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def window(self) -> Window:
        return Window(
            symbols=tuple(self._symbols),
            series=self._series,
            seconds=self._seconds,
            prices=self._prices,
            special=self._special,
            legs=Legs.among(self._leg_sides, self._sizes),
        )

    @property
    def scores(self) -> Scores:
        """The scores as they are stored in the database."""
        columns: dict[str, Any] = dict(
            zip(_NUMBERS + _TEXTS, [*self._numbers, *self._texts], strict=True)
        )
        return Scores(**columns | {"is_anomaly": self._numbers[_FLAG] == 1})

    @property
    def is_new(self) -> Mask:
        """The trades that have yet to be scored, or to get their first scores."""
        return np.isnan(self._fit_ids) | self._needs_first_score

    def catch_up(self, connection: Connection, state: DayState) -> None:
        """Reads the trades that were stored since the last call, with any scores that they have."""
        self.state = state
        if len(self) == state.trade_count:
            return
        new = self.stack_day._asdict() | {"after": int(self._rows.max(initial=0))}
        for batch in connection.execute(_NEW_TRADES, new).partitions(_ROWS_AT_ONCE):
            self._add_trades(*zip(*batch, strict=True))
        for batch in connection.execute(_THEIR_SCORES, new).partitions(_ROWS_AT_ONCE):
            rows, first, flagged, fit_ids, *values = zip(*batch, strict=True)
            at = np.searchsorted(self._rows, rows)
            self._has_first_score[at], self._was_flagged[at] = first, flagged
            self._fit_ids[at], self._texts[:, at] = fit_ids, values[: len(_TEXTS)]
            self._numbers[:, at] = values[len(_TEXTS) :]

    def save(
        self,
        connection: Connection,
        scored: tuple[FitRecord, Scores] | None,
        now: datetime | None,
        *,
        is_final: bool,
    ) -> int:
        """Writes the bars, the fit and the scores, and takes the day off the work list.

        `scored` is None if the stored scores are still right. If `now` is given, trades that
        arrived live get their first scores. With `is_final`, even the smallest change is written,
        and the day is marked as settled. Returns how many scores changed.
        """
        self._claim(connection)
        self._write_bars(connection)
        written = 0
        if scored:
            fit, fresh = scored
            written = self._write_changed(connection, fresh, save_fit(connection, fit), is_final)
        if now:
            self._write_first_scores(connection, now)
        # If an import scores a live trade before the daemon does, the day stays pending, so that
        # the daemon still gives that trade its first score.
        if not self._needs_first_score.any():
            mark_scored(connection, self.stack_day, self.state.revision, is_final)
        return written

    def save_failure(self, connection: Connection, reason: str) -> None:
        """Writes the bars, and the reason for each trade without a score. The day stays pending."""
        self._claim(connection)
        self._write_bars(connection)
        unscored = np.isnan(self._numbers[_Z]) & (self._texts[_REASON] != reason)
        self._texts[_REASON, unscored] = reason
        self._write_scores(connection, unscored, None)

    @property
    def _needs_first_score(self) -> Mask:
        return self._arrived_live & ~self._has_first_score

    def _add_trades(self, *columns: Sequence[Any]) -> None:
        rows, symbols, prices, sizes, special, conditions, sides, times, receipts = columns
        for symbol in dict.fromkeys(symbols):
            self._symbols.setdefault(symbol, len(self._symbols))
        if received := as_moments([at for at in set(receipts) if at]):
            self.last_received = max(*received, self.last_received or received[0])
        self._rows = _extended(self._rows, rows)
        self._series = _extended(self._series, list(map(self._symbols.__getitem__, symbols)))
        self._seconds = _extended(self._seconds, list(map(datetime.timestamp, as_moments(times))))
        self._prices = _extended(self._prices, prices)
        self._sizes = _extended(self._sizes, sizes)
        self._special = _extended(self._special, special)
        self._leg_sides = _extended(self._leg_sides, list(map(leg_side, conditions, sides)))
        self._arrived_live = _extended(self._arrived_live, [at is not None for at in receipts])

        count = len(rows)
        self._has_first_score = _extended(self._has_first_score, np.zeros(count))
        self._was_flagged = _extended(self._was_flagged, np.zeros(count))
        self._fit_ids = _extended(self._fit_ids, np.full(count, np.nan))
        self._texts = _extended(self._texts, np.full((len(_TEXTS), count), None))
        self._numbers = _extended(self._numbers, np.full((len(_NUMBERS), count), np.nan))

    def _claim(self, connection: Connection) -> None:
        """Raises OvertakenError if another process has rewritten the day since it was read."""
        if not claim_rewrite(connection, self.stack_day, self.state.rewrites):
            raise OvertakenError
        self.state = self.state._replace(rewrites=self.state.rewrites + 1)

    def _write_bars(self, connection: Connection) -> None:
        """Rebuilds the bars of every minute with a trade that the stored bars do not include."""
        if not self._in_bars:
            clear_bars(connection, self.stack_day.day, self.state.symbols)
        if self._special[self._in_bars :].all():
            return
        minute = self._seconds // 60
        stale = np.isin(minute, minute[self._in_bars :])
        window = self.window[stale]
        made = make_bars(window, self._sizes[stale])
        minutes = made.minute.tolist()
        texts = {start: datetime.fromtimestamp(start, UTC).isoformat() for start in set(minutes)}
        columns = {
            "symbol": [window.symbols[series] for series in made.series.tolist()],
            "minute": [texts[start] for start in minutes],
        }
        for name in ("open", "high", "low", "close", "count", "size"):
            columns[name] = getattr(made, name).tolist()
        insert_columns(connection, bars, columns, replace=True)
        self._in_bars = len(self)

    def _write_changed(
        self, connection: Connection, fresh: Scores, fit_id: int, exactly: bool
    ) -> int:
        numbers = [getattr(fresh, name) for name in _NUMBERS]
        numbers[_FLAG] = np.where(np.isnan(fresh.z), np.nan, fresh.is_anomaly)
        texts = [getattr(fresh, name) for name in _TEXTS]

        changed = self._fit_ids != fit_id if exactly else self._needs_first_score
        for name, new, stored in zip(_NUMBERS, numbers, self._numbers, strict=True):
            amount, share = (0.0, 0.0) if exactly else _TOLERANCES.get(name, (0.0, 0.0))
            with np.errstate(invalid="ignore"):  # the z of an absurd price may be infinite
                changed |= np.abs(new - stored) > amount + share * np.abs(new)
            changed |= np.isnan(new) != np.isnan(stored)
        for new, stored in zip(texts, self._texts, strict=True):
            changed |= new != stored

        for new, stored in zip(numbers + texts, [*self._numbers, *self._texts], strict=True):
            stored[changed] = new[changed]
        self._write_scores(connection, changed, fit_id)
        return int(changed.sum())

    def _write_scores(self, connection: Connection, chosen: Mask, fit_id: int | None) -> None:
        self._fit_ids[chosen] = fit_id
        positions = np.flatnonzero(chosen)
        for start in range(0, len(positions), _ROWS_AT_ONCE):
            some = positions[start : start + _ROWS_AT_ONCE]
            columns = {
                "trade": self._rows[some].tolist(),
                **dict(zip(_NUMBERS[:_FLAG], self._numbers[:_FLAG, some].tolist(), strict=True)),
                "is_anomaly": self._flags(some),
                **dict(zip(_TEXTS, self._texts[:, some].tolist(), strict=True)),
                "fit_id": [fit_id] * len(some),
            }
            insert_columns(connection, scores, columns, replace=True)

    def _write_first_scores(self, connection: Connection, now: datetime) -> None:
        """Records the current score as the first score, for each live trade that has none yet.

        It also records the time at which a live trade is first flagged, which may be later.
        """
        first = self._needs_first_score
        columns = {
            "trade": self._rows[first].tolist(),
            "first_z": self._numbers[_Z, first].tolist(),
            "first_probability": self._numbers[_PROBABILITY, first].tolist(),
            "first_is_anomaly": self._flags(first),
            "first_scored_at": [now.astimezone(UTC).isoformat()] * int(first.sum()),
        }
        insert_columns(connection, scores, columns, replace=True)
        self._has_first_score |= first

        flagged = self._arrived_live & ~self._was_flagged & (self._numbers[_FLAG] == 1)
        if rows := self._rows[flagged].tolist():
            stamps = [{"row": row, "first_flagged_at": now} for row in rows]
            connection.execute(_UPDATE_SCORE, stamps)
        self._was_flagged |= flagged

    def _flags(self, chosen: Mask | Indices) -> list[int | None]:
        """The chosen trades' `is_anomaly` as the database holds it: 0, 1, or None if unscored."""
        flags = np.nan_to_num(self._numbers[_FLAG, chosen], nan=2).astype(np.intp)
        return np.array([0, 1, None])[flags].tolist()


def clear_bars(connection: Connection, day: date, symbols: Sequence[str]) -> None:
    start, end = new_york_moment(day), new_york_moment(day + timedelta(days=1))
    for batch in batches(symbols):
        connection.execute(_CLEAR_BARS, {"symbols": list(batch), "start": start, "end": end})


def _extended(array: np.ndarray, values: ArrayLike) -> np.ndarray:
    return np.concatenate([array, np.array(values, array.dtype)], axis=-1)
