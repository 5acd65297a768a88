"""The tables and the views. docs/schema.md describes them for those who query them."""

from datetime import UTC, datetime
from typing import Any

from sqlalchemy import (
    JSON,
    BigInteger,
    Column,
    Date,
    DateTime,
    Dialect,
    Double,
    ForeignKey,
    Index,
    Integer,
    MetaData,
    Table,
    TableClause,
    Text,
    TypeDecorator,
    UniqueConstraint,
    column,
    table,
    text,
)
from sqlalchemy.types import TypeEngine

RowId = BigInteger().with_variant(Integer, "sqlite")


class Moment(TypeDecorator[datetime]):
    """A UTC time: ISO 8601 text in SQLite, which sorts in time order; timestamptz elsewhere."""

    impl = DateTime(timezone=True)
    cache_ok = True

    @property
    def python_type(self) -> type[datetime]:
        return datetime

    def load_dialect_impl(self, dialect: Dialect) -> TypeEngine[Any]:
        return Text() if dialect.name == "sqlite" else DateTime(timezone=True)

    def process_bind_param(self, value: datetime | None, dialect: Dialect) -> Any:
        if value is None or dialect.name != "sqlite":
            return value
        return value.astimezone(UTC).isoformat()

    def process_result_value(self, value: Any, dialect: Dialect) -> datetime | None:
        if value is None:
            return None
        return datetime.fromisoformat(value) if isinstance(value, str) else value.astimezone(UTC)


metadata = MetaData()


# The ledger: deliveries, their rows, and the trades that follow from them.


def _partial_index(name: str, *columns: str, where: str) -> Index:
    """An index on the rows that meet `where`. SQLite uses it only if a query repeats that text."""
    return Index(name, *columns, sqlite_where=text(where), postgresql_where=text(where))


def _details() -> list[Column[Any]]:
    """The columns that `trades`, `amendments` and `tellings` all have, beyond the main ones."""
    return [
        Column("size", Double),
        Column("size_capped", Integer, nullable=False),
        Column("conditions", Text, nullable=False),  # Condition values, sorted and comma-separated
        Column("side", Text),
        Column("reporting_party", Text),
        Column("contra_party", Text),
        Column("settles_on", Date),
        Column("reported_on", Date),
        Column("reported_at", Moment),
        Column("disseminated", Integer),
        Column("numbering", Text),
    ]


deliveries = Table(
    "deliveries",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("source", Text, nullable=False),
    Column("name", Text, index=True),  # of a file
    Column("trading_day", Date, index=True),  # for a source's batches of one day
    Column("digest", Text, index=True),
    Column("size", BigInteger),  # in bytes
    Column("settings", JSON, nullable=False),
    Column("status", Text, nullable=False),
    Column("replaced_by", RowId),
    Column("loaded_at", Moment, nullable=False),
    Column("updated_at", Moment, nullable=False),
    Column("first_day", Date),  # of its trades
    Column("last_day", Date),
    Column("row_count", Integer, nullable=False),
    Column("stored", Integer, nullable=False),
    Column("cancelled", Integer, nullable=False),
    Column("rejected", Integer, nullable=False),
    Column("withdrawn", Integer, nullable=False),
    # The numbers of its first and last batch. Both are 0 for rows that the first release stored.
    Column("first_answer", BigInteger, nullable=False),
    Column("last_answer", BigInteger, nullable=False, index=True),
    # The days on which its rows were reported, for each `numbering`, or series of ids.
    Column("reporting_days", JSON, nullable=False),
    Column("row_order", Text),  # the keys of the rows in the file's last version, in order
    _partial_index("ix_deliveries_replaced_by", "replaced_by", where="replaced_by IS NOT NULL"),
)


trades = Table(
    "trades",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("uid", Text, nullable=False),  # derived from the row's content
    Column("trade_id", Text, nullable=False, index=True),  # the source's id, else the uid
    Column("symbol", Text, nullable=False),
    Column("stack", Text, nullable=False),
    Column("trading_day", Date, nullable=False),
    Column("executed_at", Moment, nullable=False),
    Column("price", Double, nullable=False),
    *_details(),
    Column("is_special", Integer, nullable=False),
    Column("status", Text, nullable=False),
    Column("is_correction", Integer, nullable=False),
    Column("source", Text, nullable=False),
    Column("received_at", Moment),  # null unless it arrived live
    Column("delivery", RowId),  # the first delivery that brought it
    # No longer written or read. They remain because they were released.
    Column("answer", BigInteger),
    Column("position", BigInteger),
    UniqueConstraint("executed_at", "uid", name="uq_trades_identity"),
    Index("ix_trades_day_stack", "trading_day", "stack"),
)

# A row for each cancel, reversal and correction in the source rows, with the trade that it
# withdrew.
amendments = Table(
    "amendments",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("uid", Text, nullable=False),  # a correction shares it with its row in `trades`
    Column("action", Text, nullable=False),
    Column("source_id", Text),
    Column("original_id", Text),
    Column("target_id", Text, index=True),  # the trade_id that it names: original_id or source_id
    Column("symbol", Text, nullable=False),
    Column("trading_day", Date, nullable=False, index=True),
    Column("executed_at", Moment, nullable=False),
    Column("price", Double),
    *_details(),
    Column("source", Text, nullable=False),
    Column("received_at", Moment),
    Column("trade", RowId, ForeignKey("trades.id"), index=True),  # the trade that it withdrew
    Column("original_reported_on", Date),
    Column("delivery", RowId),
    UniqueConstraint("executed_at", "uid", name="uq_amendments_identity"),
)

# Every row as its delivery gave it. `trades` and `amendments` are derived from these. In the
# database the table is named `tellings`, and a batch is named an `answer`.
source_rows = Table(
    "tellings",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("delivery", RowId, nullable=False),
    Column("answer", BigInteger, nullable=False),  # the number of its batch
    Column("position", BigInteger, nullable=False),  # within the batch
    Column("uid", Text, nullable=False),
    Column("occurrence", Integer, nullable=False),
    # 1 if a later version of its file no longer has the row.
    Column("is_withdrawn", Integer, nullable=False, server_default="0"),
    Column("action", Text, nullable=False),
    Column("source_id", Text),
    Column("original_id", Text),
    Column("original_reported_on", Date),
    Column("target_id", Text),
    Column("symbol", Text, nullable=False),
    Column("trading_day", Date, nullable=False),
    Column("executed_at", Moment, nullable=False),
    Column("price", Double),
    *_details(),
    Column("source", Text, nullable=False),
    Column("received_at", Moment),
    Column("withdrawn_by", RowId),  # the delivery of that later version
    Index("ix_tellings_day_symbol", "trading_day", "symbol"),
    _partial_index("ix_tellings_source_id", "source_id", where="source_id IS NOT NULL"),
    _partial_index("ix_tellings_target_id", "target_id", "trading_day", where="action <> 'trade'"),
)

rejected_rows = Table(
    "rejected_rows",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("trading_day", Date, nullable=False, index=True),  # the day whose report shows it
    Column("rejected_at", Moment, nullable=False),
    Column("origin", Text, nullable=False),
    Column("line", Integer),
    Column("reason", Text, nullable=False),
    Column("text", Text, nullable=False),
    Column("delivery", RowId),
)


# The CUSIP of each symbol whose name does not spell out its instrument.
symbol_cusips = Table(
    "symbol_cusips",
    metadata,
    Column("symbol", Text, primary_key=True),
    Column("cusip", Text, nullable=False),
)


# What scoring writes, and the views that join it to the trades.

# The unit of scoring. It needs scores while scored_revision is behind revision.
stack_days = Table(
    "stack_days",
    metadata,
    Column("stack", Text, primary_key=True),
    Column("trading_day", Date, primary_key=True, index=True),
    Column("symbols", JSON, nullable=False),  # those of withdrawn trades too
    Column("trade_count", Integer, nullable=False),  # standing trades
    # Rises when any trade that its scores depend on changes.
    Column("revision", Integer, nullable=False),
    Column("scored_revision", Integer, nullable=False),
    Column("is_settled", Integer, nullable=False),  # its scores were made with hindsight
    # Rises whenever its stored trades or scores are changed, but not when trades are only added. A
    # process that keeps the day in memory can tell from it whether its copy is still valid.
    Column("rewrites", Integer, nullable=False),
    Column("outright_count", Integer, nullable=False, server_default="0"),  # those not special
    # Says when its own trades last changed. This is not a time, but a counter that all rows share:
    # the row that changed last has the highest value.
    Column("changed_at", BigInteger, nullable=False, server_default="0", index=True),
)

bars = Table(
    "bars",
    metadata,
    Column("symbol", Text, primary_key=True),
    Column("minute", Moment, primary_key=True),
    Column("open", Double, nullable=False),
    Column("high", Double, nullable=False),
    Column("low", Double, nullable=False),
    Column("close", Double, nullable=False),
    Column("count", Integer, nullable=False),
    Column("size", Double),
    sqlite_with_rowid=False,
)

fits = Table(
    "fits",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("stack", Text, nullable=False),
    Column("trading_day", Date, nullable=False),
    Column("fitted_at", Moment, nullable=False),
    Column("window_start", Moment, nullable=False),
    Column("window_end", Moment, nullable=False),
    Column("symbols", JSON, nullable=False),  # of the window
    Column("trade_count", Integer, nullable=False),  # of the window
    Column("is_live", Integer, nullable=False),  # warm-started while the day was open
    Column("hyperparameters", JSON, nullable=False),
    Column("settings", JSON, nullable=False),
    Column("version", Text, nullable=False),
    Column("note", Text),  # set when the fit failed and this is a fallback
    Index("ix_fits_stack_day", "stack", "trading_day"),
)

scores = Table(
    "scores",
    metadata,
    Column("trade", RowId, ForeignKey("trades.id"), primary_key=True, autoincrement=False),
    Column("fair_price", Double),
    Column("fair_sd", Double),
    Column("weight", Double),
    Column("z", Double),
    Column("is_anomaly", Integer),
    Column("unscored_reason", Text),
    Column("fit_id", RowId, ForeignKey("fits.id")),
    Column("first_z", Double),
    Column("first_is_anomaly", Integer),
    Column("first_scored_at", Moment),
    Column("first_flagged_at", Moment),  # when it was first flagged live, by any score
    Column("probability", Double),
    Column("first_probability", Double),
    Column("pattern", Text),
    Column("episode", Text),
    Column("roll_drop", Double),
    Column("fair_drop", Double),
    _partial_index(
        "ix_scores_first_flagged_at", "first_flagged_at", where="first_flagged_at IS NOT NULL"
    ),
    _partial_index("ix_scores_flagged", "trade", where="is_anomaly = 1"),
)

# The columns of the two views, for building queries. The migrations hold the views' SQL.
_VIEW_COLUMNS: dict[str, type[TypeEngine]] = {
    "trade_id": Text,
    "symbol": Text,
    "executed_at": Moment,
    "price": Double,
    "size": Double,
    "fair_price": Double,
    "fair_sd": Double,
    "residual": Double,
    "residual_ticks": Double,
    "weight": Double,
    "z": Double,
    "is_anomaly": Integer,
    "first_z": Double,
    "first_is_anomaly": Integer,
    "first_scored_at": Moment,
    "unscored_reason": Text,
    "fit_id": Integer,
    "stack": Text,
    "trading_day": Date,
    "size_capped": Integer,
    "conditions": Text,
    "side": Text,
    "verdict": Text,
    "note": Text,
    "uid": Text,
    "probability": Double,
    "first_probability": Double,
    "pattern": Text,
    "episode": Text,
    "reviewed_by": Text,
    "roll_drop": Double,
    "fair_drop": Double,
}


def _view(name: str) -> TableClause:
    return table(name, *(column(heading, kind) for heading, kind in _VIEW_COLUMNS.items()))


anomaly_scores = _view("anomaly_scores")
anomalies = _view("anomalies")


# What was announced about each flag, and what was decided.

reviews = Table(
    "reviews",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("trade", RowId, ForeignKey("trades.id"), nullable=False, index=True),
    Column("verdict", Text, nullable=False),
    Column("note", Text),
    Column("reviewed_at", Moment, nullable=False),
    Column("reviewed_by", Text),
    # The trade and its score as the reviewer saw them. Null in reviews of earlier releases.
    Column("price", Double),
    Column("fair_price", Double),
    Column("z", Double),
    Column("probability", Double),
    Column("is_anomaly", Integer),
    Column("episode", Text),
    Column("version", Text),  # of the monitor that made the score
)

# A row for each flag that was announced and has not been retracted.
alerted_trades = Table(
    "alerted_trades",
    metadata,
    Column("trade", RowId, ForeignKey("trades.id"), primary_key=True, autoincrement=False),
    Column("alert", RowId, ForeignKey("alerts.id"), nullable=False),
    Column("episode", Text),  # the episode's id when it was announced
    # 1 if it had no alert of its own, because it joined an episode that `alert` had announced.
    Column("is_implied", Integer),
)

# A row for each time that an announced flag was retracted.
retracted_trades = Table(
    "retracted_trades",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("trade", RowId, ForeignKey("trades.id"), nullable=False, index=True),
    Column("alert", RowId, ForeignKey("alerts.id"), nullable=False),  # the one that announced it
    Column("retracted_at", Moment, nullable=False),
)

# A trade that one of these tables refers to was reviewed or announced, so its row is never deleted.
RECORDS_OF_PEOPLE = (reviews, alerted_trades, retracted_trades)


# The daemon's record of its own work: polls, alerts and problems.

polls = Table(
    "polls",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("source", Text, nullable=False),
    Column("trading_day", Date, nullable=False, index=True),
    Column("polled_at", Moment, nullable=False),
    Column("new_trades", Integer, nullable=False),
    Column("error", Text),
)

# Resume points and other small facts that must outlive the process.
state = Table(
    "state",
    metadata,
    Column("key", Text, primary_key=True),
    Column("value", JSON, nullable=False),
)

alerts = Table(
    "alerts",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("kind", Text, nullable=False),
    Column("created_at", Moment, nullable=False),
    Column("text", Text, nullable=False),
    Column("logged_at", Moment, index=True),
    # The next four columns sum up the alert's rows in `dispatches`.
    Column("send_at", Moment, index=True),
    Column("sent_at", Moment),
    Column("attempts", Integer, nullable=False),
    Column("last_error", Text),
    Column("attachment", Text),  # the path of a file
    Index("ix_alerts_kind", "kind", "id"),
)

# A row for each alert and each channel that was set up when it was raised.
dispatches = Table(
    "dispatches",
    metadata,
    Column("alert", RowId, ForeignKey("alerts.id"), primary_key=True, autoincrement=False),
    Column("channel", Text, primary_key=True),  # as "json-3fa2b1c9"; never the address
    Column("send_at", Moment, index=True),  # the next try; null once sent or given up
    Column("sent_at", Moment),
    Column("attempts", Integer, nullable=False),
    Column("last_error", Text),
    Column("parts_sent", Integer),  # how much of a split message had arrived when a try failed
)

problems = Table(
    "problems",
    metadata,
    Column("id", RowId, primary_key=True),
    Column("key", Text, nullable=False),
    Column("subject", Text, nullable=False),
    Column("cause", Text, nullable=False),
    Column("started_at", Moment, nullable=False),
    Column("seen_at", Moment, nullable=False),
    Column("ended_at", Moment, index=True),
    Column("ending", Text),
    Column("first_day", Date),
    Column("last_day", Date),
    Column("is_urgent", Integer, nullable=False),
    Column("dismissed_at", Moment),
    Column("announced_at", Moment),
    Column("is_filed", Integer, nullable=False, index=True),
)

fetches = Table(
    "fetches",
    metadata,
    Column("trading_day", Date, primary_key=True),
    Column("symbol", Text, primary_key=True),
    Column("fetched_at", Moment, nullable=False),
    Column("row_count", Integer, nullable=False),
)
