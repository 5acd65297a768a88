"""Stored trades with their scores, whether or not they still stand."""

from collections.abc import Iterable
from datetime import date, datetime, timedelta
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, func, or_, select

from monitor.market.prices import TICK
from monitor.market.trade import MIRRORED, REPLACED, RETOLD, SECOND_REPORTS, STANDING, UNDONE
from monitor.store.bulk import batches
from monitor.store.origins import REPLAY
from monitor.store.tables import scores, trades

NOT_SCORED_YET = "not scored yet"
_FATES = {
    RETOLD: "is stored as another row too",
    MIRRORED: "repeats the other dealer's report",
    UNDONE: "came with a delivery that was undone",
    REPLACED: "is not in the file that replaced its own",
}
_SCORED_TRADES = trades.outerjoin(scores, scores.c.trade == trades.c.id)


class StoredTrade(NamedTuple):
    """A row of `trades` beside its row of `scores`."""

    id: int
    uid: str
    trade_id: str
    symbol: str
    stack: str
    trading_day: date
    executed_at: datetime
    price: float
    size: float | None
    size_capped: int
    conditions: str
    is_special: int
    side: str | None
    reporting_party: str | None
    contra_party: str | None
    status: str
    is_correction: int
    source: str
    received_at: datetime | None
    fair_price: float | None
    fair_sd: float | None
    weight: float | None
    z: float | None
    is_anomaly: int | None
    unscored_reason: str | None
    fit_id: int | None
    first_z: float | None
    first_is_anomaly: int | None
    first_scored_at: datetime | None
    first_flagged_at: datetime | None
    probability: float | None
    first_probability: float | None
    pattern: str | None
    episode: str | None

    @property
    def stands(self) -> bool:
        return self.status == STANDING

    @property
    def is_flagged(self) -> bool:
        return self.stands and bool(self.is_anomaly)

    @property
    def why_withdrawn(self) -> str:
        """For a trade that does not stand; it follows "The trade"."""
        return _FATES.get(self.status, f"was {self.status}")

    @property
    def why_unscored(self) -> str:
        """For a trade that has no z."""
        return self.unscored_reason or NOT_SCORED_YET

    @property
    def lag(self) -> timedelta | None:
        """From execution to arrival."""
        if self.received_at is None or self.source == REPLAY:
            return None
        return self.received_at - self.executed_at

    @property
    def ticks(self) -> float | None:
        """32nds above the fair price."""
        return None if self.fair_price is None else (self.price - self.fair_price) / TICK

    @property
    def is_absurd(self) -> bool:
        """Whether it is so far from fair that no money can have changed hands at its price."""
        return abs(self.ticks or 0) * TICK > abs(self.fair_price or 0) / 2

    @property
    def dollars_off(self) -> float | None:
        """The distance from the fair price on the reported size; a lower bound if it is capped."""
        if self.fair_price is None or self.size is None:
            return None
        return abs(self.price - self.fair_price) / 100 * self.size


def flagged_trades(connection: Connection, day: date) -> list[StoredTrade]:
    """In time order, as are all the lists here."""
    return _read(connection, day, trades.c.status == STANDING, scores.c.is_anomaly == 1)


def cleared_trades(connection: Connection, day: date) -> list[StoredTrade]:
    """Those that were flagged live, and have since been withdrawn or found ordinary."""
    no_flag = or_(trades.c.status != STANDING, func.coalesce(scores.c.is_anomaly, 0) == 0)
    return _read(
        connection,
        day,
        scores.c.first_flagged_at.is_not(None),
        no_flag,
        trades.c.status.not_in(SECOND_REPORTS),
    )


def trades_with_id(
    connection: Connection, trade_id: str, day: date | None = None
) -> list[StoredTrade]:
    """Sources reuse ids, so there can be several; a `uid` names each of them alone."""
    named = _read(connection, day, trades.c.trade_id == trade_id)
    return named or _read(connection, day, trades.c.uid == trade_id)


def trades_with_episode(
    connection: Connection, episode: str, day: date | None = None
) -> list[StoredTrade]:
    """The standing ones."""
    return _read(connection, day, trades.c.status == STANDING, scores.c.episode == episode)


def trades_in_rows(connection: Connection, rows: Iterable[int]) -> dict[int, StoredTrade]:
    """By `trades.id`."""
    return {
        trade.id: trade
        for batch in batches(list(map(int, rows)))
        for trade in _read(connection, None, trades.c.id.in_(batch))
    }


def unscored_reasons(connection: Connection, day: date) -> list[tuple[str, str, int]]:
    """How many standing trades of each symbol have no score for each reason, the most first."""
    kind = trades.c.symbol, scores.c.unscored_reason
    query = (
        select(*kind, func.count())
        .select_from(_SCORED_TRADES)
        .where(trades.c.trading_day == day, trades.c.status == STANDING, scores.c.z.is_(None))
        .group_by(*kind)
        .order_by(func.count().desc(), trades.c.symbol)
    )
    found = connection.execute(query)
    return [(symbol, reason or NOT_SCORED_YET, count) for symbol, reason, count in found]


def _read(
    connection: Connection, day: date | None, *conditions: ColumnElement[bool]
) -> list[StoredTrade]:
    columns = [(trades.c if name in trades.c else scores.c)[name] for name in StoredTrade._fields]
    query = (
        select(*columns)
        .select_from(_SCORED_TRADES)
        .where(*conditions, *([trades.c.trading_day == day] if day else []))
        .order_by(trades.c.executed_at, trades.c.symbol, trades.c.trade_id, trades.c.uid)
    )
    return list(map(StoredTrade._make, connection.execute(query)))
