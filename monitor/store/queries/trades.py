"""Stored trades with their scores, whether or not they still stand."""

from collections.abc import Iterable
from datetime import date, datetime, timedelta
from typing import NamedTuple

from sqlalchemy import ColumnElement, Connection, func, literal_column, or_, select, union

from monitor.market import off_market
from monitor.market.prices import TICK
from monitor.market.trade import (
    MIRRORED,
    REPLACED,
    RETOLD,
    SECOND_REPORTS,
    STANDING,
    UNDONE,
    WITHDRAWN,
)
from monitor.store.bulk import batches
from monitor.store.origins import REPLAY
from monitor.store.tables import RECORDS_OF_PEOPLE, fits, scores, trades

NOT_SCORED_YET = "not scored yet"
_WHY_WITHDRAWN = {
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
    # The traded and the fair drop, in points. Both legs of a paired roll have them.
    roll_drop: float | None
    fair_drop: float | None
    version: str | None  # of the monitor that made the score

    @property
    def stands(self) -> bool:
        return self.status == STANDING

    @property
    def is_flagged(self) -> bool:
        return self.stands and bool(self.is_anomaly)

    @property
    def why_withdrawn(self) -> str:
        """For a trade that does not stand, the words that complete "The trade ..."."""
        return _WHY_WITHDRAWN.get(self.status, f"was {self.status}")

    @property
    def why_unscored(self) -> str:
        """For a trade that has no z, the reason why."""
        return self.unscored_reason or NOT_SCORED_YET

    @property
    def lag(self) -> timedelta | None:
        """The time from execution to arrival, or None unless the trade arrived live."""
        if self.received_at is None or self.source == REPLAY:
            return None
        return self.received_at - self.executed_at

    @property
    def ticks(self) -> float | None:
        """32nds above the fair price."""
        return None if self.fair_price is None else (self.price - self.fair_price) / TICK

    @property
    def is_absurd(self) -> bool:
        return self.fair_price is not None and off_market.is_absurd(self.price, self.fair_price)

    @property
    def dollars_off(self) -> float | None:
        """This trade's dollars off market. For a total use `amounts`, which counts a roll once."""
        return off_market.dollars_off(self)


_COLUMNS = [
    next(table.c[name] for table in (trades, scores, fits) if name in table.c)
    for name in StoredTrade._fields
]
_REVIEWED_OR_ANNOUNCED = [select(table.c.trade) for table in RECORDS_OF_PEOPLE]
_IS_CLEARED = or_(trades.c.status != STANDING, func.coalesce(scores.c.is_anomaly, 0) == 0) & or_(
    scores.c.first_flagged_at.is_not(None) & trades.c.status.not_in(SECOND_REPORTS),
    trades.c.status.in_(WITHDRAWN) & (scores.c.is_anomaly == 1),
    trades.c.id.in_(union(*_REVIEWED_OR_ANNOUNCED)),
)


def flagged_trades(connection: Connection, day: date) -> list[StoredTrade]:
    """The day's standing flags. Like every list of trades here, it is in time order."""
    return _read(connection, day, trades.c.status == STANDING, scores.c.is_anomaly == 1)


def cleared_trades(connection: Connection, day: date) -> list[StoredTrade]:
    """The day's trades that are not flagged now, but that a reader may still ask about.

    They were reviewed, or announced in an alert, or flagged live, or withdrawn by their dealer
    while they were flagged.
    """
    return _read(connection, day, _IS_CLEARED)


def cleared_counts(
    connection: Connection, first: date | None, last: date | None
) -> dict[date, int]:
    """How many trades `cleared_trades` gives for each of these days that has any, in order."""
    # Starting from these few rows, which indexes give, spares a scan of every stored trade.
    candidates = union(
        *_REVIEWED_OR_ANNOUNCED,
        select(scores.c.trade).where(scores.c.first_flagged_at.is_not(None)).correlate(None),
        select(scores.c.trade).where(scores.c.is_anomaly == literal_column("1")).correlate(None),
    )
    day = trades.c.trading_day
    query = (
        select(day, func.count())
        .select_from(_SCORED_TRADES)
        .where(day.between(first or date.min, last or date.max))
        .where(trades.c.id.in_(candidates), _IS_CLEARED)
    )
    return dict(connection.execute(query.group_by(day).order_by(day)).all())


def trades_with_id(
    connection: Connection, trade_id: str, day: date | None = None
) -> list[StoredTrade]:
    """The trades with this source id, or else with this `uid`.

    Sources reuse their ids, so several trades may have one. A `uid` names a single trade.
    """
    named = _read(connection, day, trades.c.trade_id == trade_id)
    return named or _read(connection, day, trades.c.uid == trade_id)


def trades_with_episode(
    connection: Connection, episode: str, day: date | None = None
) -> list[StoredTrade]:
    """The standing trades of an episode."""
    return _read(connection, day, trades.c.status == STANDING, scores.c.episode == episode)


def trades_in_rows(connection: Connection, rows: Iterable[int]) -> dict[int, StoredTrade]:
    """The trades that have these values of `trades.id`, keyed by it."""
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
    query = (
        select(*_COLUMNS)
        .select_from(_SCORED_TRADES.outerjoin(fits, fits.c.id == scores.c.fit_id))
        .where(*conditions, *([trades.c.trading_day == day] if day else []))
        .order_by(trades.c.executed_at, trades.c.symbol, trades.c.trade_id, trades.c.uid)
    )
    return list(map(StoredTrade._make, connection.execute(query)))
