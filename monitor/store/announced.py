"""Finds the live flags that are new or have cleared, and records which were announced."""

from collections.abc import Iterable, Sequence
from datetime import date, datetime
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, func, literal_column, select

from monitor.market.trade import STANDING
from monitor.store.origins import REPLAY
from monitor.store.tables import alerted_trades, retracted_trades, scores, trades


class Flag(NamedTuple):
    """A trade that is flagged, or once was."""

    id: int
    uid: str
    trade_id: str
    symbol: str
    trading_day: date
    executed_at: datetime
    price: float
    size: float | None
    size_capped: int
    status: str
    fair_price: float | None
    z: float | None
    pattern: str | None
    episode: str | None
    alert: int | None  # None until it is announced
    # 1 if it had no alert of its own, because it joined an episode that `alert` had announced.
    is_implied: int | None


class Recent(NamedTuple):
    """Which trades are recent enough to alert about."""

    day: date  # the earliest trading day
    since: datetime  # that day's start
    after_row: int  # every trade that arrived since then has a higher `trades.id`


class Bookmark(NamedTuple):
    """A row of `trades`, after which newer trades can be found by their higher ids.

    That works only while the row exists, since after an `undo` SQLite gives the deleted ids out
    again. `holds` checks that it is still the same trade.
    """

    row: int = 0
    uid: str | None = None

    def holds(self, connection: Connection) -> bool:
        return connection.scalar(_UID, {"row": self.row}) == self.uid


# `import`, `replay` and `backfill` store trades of the past, which must raise no alerts.
_IS_LIVE = trades.c.received_at.is_not(None) & (trades.c.source != REPLAY)
_TERMS = [(trades if name in trades.c else scores).c[name] for name in Flag._fields[:-3]]
_MARK = alerted_trades.c["alert", "is_implied"]
# Each query starts from the few flagged or announced rows, or SQLite would scan every recent trade.
_FLAGGED, _MARKED = scores.alias("flagged"), alerted_trades.alias("marked")
_FLAGGED_ROWS = select(_FLAGGED.c.trade).where(
    _FLAGGED.c.is_anomaly == literal_column("1"),  # with a parameter, SQLite skips the index
    _FLAGGED.c.trade > bindparam("after_row"),
)
_MARKED_ROWS = select(_MARKED.c.trade).where(_MARKED.c.trade > bindparam("after_row"))
_RECENT_LIVE_TRADES = (
    select(*_TERMS, scores.c.episode, *_MARK)
    .select_from(trades.join(scores).outerjoin(alerted_trades))
    .where(
        trades.c.status == STANDING,
        _IS_LIVE,
        trades.c.received_at >= bindparam("since"),
        # A trade of an older day is announced only if the daemon flagged it live, and not if a
        # `rescore` did.
        (trades.c.trading_day >= bindparam("day")) | scores.c.first_flagged_at.is_not(None),
    )
)
_STANDING_FLAGS = _RECENT_LIVE_TRADES.where(trades.c.id.in_(_FLAGGED_ROWS))
_UNANNOUNCED = _RECENT_LIVE_TRADES.with_only_columns(trades.c.id).where(
    trades.c.id.in_(_FLAGGED_ROWS.except_(_MARKED_ROWS))
)
_ANNOUNCED = select(*_TERMS, alerted_trades.c.episode, *_MARK).select_from(
    alerted_trades.join(trades).outerjoin(scores)
)
_IS_WITHDRAWN = trades.c.status != STANDING
_WITHDRAWN = _ANNOUNCED.where(trades.c.id.in_(select(_MARKED.c.trade)), _IS_WITHDRAWN)
_RECENTLY_WITHDRAWN = _ANNOUNCED.where(trades.c.id.in_(_MARKED_ROWS), _IS_WITHDRAWN).limit(1)
_UNFLAGGED = _ANNOUNCED.where(trades.c.id.in_(_MARKED_ROWS.except_(_FLAGGED_ROWS)), ~_IS_WITHDRAWN)


def standing_flags(connection: Connection, recent: Recent) -> list[Flag]:
    """The flags on recent live trades, announced or not."""
    return list(map(Flag._make, connection.execute(_STANDING_FLAGS, recent._asdict())))


def cleared_flags(connection: Connection, recent: Recent) -> list[Flag]:
    """Announced flags whose trade is withdrawn, or is recent and no longer flagged."""
    rows = (connection.execute(query, recent._asdict()).all() for query in (_WITHDRAWN, _UNFLAGGED))
    return [Flag._make(row) for found in rows for row in found]


def unannounced_rows(connection: Connection, recent: Recent) -> set[int]:
    """The `trades.id` of each flag on a recent live trade that no alert covers."""
    return set(connection.scalars(_UNANNOUNCED, recent._asdict()))


def has_recently_cleared(connection: Connection, recent: Recent) -> bool:
    queries = _RECENTLY_WITHDRAWN, _UNFLAGGED
    return any(connection.execute(query, recent._asdict()).first() for query in queries)


def mark_flags(connection: Connection, flags: Sequence[Flag]) -> None:
    """Records that these flags are announced, with their `alert`, `episode` and `is_implied`."""
    unmark_flags(connection, flags)
    for flag in flags:
        mark = {"alert": flag.alert, "episode": flag.episode, "is_implied": flag.is_implied}
        connection.execute(alerted_trades.insert(), {"trade": flag.id} | mark)


def unmark_flags(connection: Connection, flags: Iterable[Flag]) -> None:
    if rows := [{"row": flag.id} for flag in flags]:
        unmark = alerted_trades.delete().where(alerted_trades.c.trade == bindparam("row"))
        connection.execute(unmark, rows)


def retract_flags(connection: Connection, flags: Sequence[Flag], now: datetime) -> None:
    """Unmarks the flags, and keeps on record that they had been announced."""
    unmark_flags(connection, flags)
    if rows := [{"trade": flag.id, "alert": flag.alert, "retracted_at": now} for flag in flags]:
        connection.execute(retracted_trades.insert(), rows)


def count_live_trades(connection: Connection, after_row: int) -> int:
    query = select(func.count()).where(trades.c.id > after_row, _IS_LIVE)
    return connection.execute(query).scalar_one()


_UID = select(trades.c.uid).where(trades.c.id == bindparam("row"))
_LAST_ROW = select(trades.c.id, trades.c.uid).order_by(trades.c.id.desc()).limit(1)


def last_stored(connection: Connection) -> Bookmark:
    return Bookmark(*connection.execute(_LAST_ROW).first() or ())


def last_live_before(connection: Connection, moment: datetime) -> Bookmark:
    query = _LAST_ROW.where(_IS_LIVE, trades.c.received_at < moment)
    return Bookmark(*connection.execute(query).first() or ())
