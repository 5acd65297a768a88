"""The record of deliveries: each file, and each source's day of polls or of a stream."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from datetime import date, datetime
from typing import Any

from sqlalchemy import ColumnElement, Connection, bindparam, func, select

from monitor.errors import InputError
from monitor.market.report_columns import ReportColumns
from monitor.market.trade import UNDONE
from monitor.store.bulk import insert_row, run_sql
from monitor.store.origins import Origin, SourceDay
from monitor.store.tables import deliveries
from monitor.text import printable

LOADED = "loaded"  # else it is UNDONE or REPLACED


@dataclass
class Delivery:
    """A row of `deliveries`."""

    id: int
    source: str
    loaded_at: datetime
    updated_at: datetime
    name: str | None = None
    trading_day: date | None = None
    digest: str | None = None
    size: int | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    status: str = LOADED
    replaced_by: int | None = None
    first_day: date | None = None
    last_day: date | None = None
    row_count: int = 0
    stored: int = 0
    cancelled: int = 0
    rejected: int = 0
    withdrawn: int = 0
    first_answer: int = 0  # the number of its first batch; 0 if the first release stored its rows
    last_answer: int = 0
    reporting_days: dict[str, list[str]] = field(default_factory=dict)

    @property
    def known(self) -> int:
        """How many of its rows brought nothing new."""
        return max(self.row_count - self.stored - self.cancelled - self.rejected, 0)

    @property
    def title(self) -> str:
        if self.name is not None:
            return printable(self.name)
        earlier = "" if self.first_answer else ", stored by an earlier release"
        return printable(f"{self.source} on {self.trading_day}{earlier}")

    def overlaps(self, other: "Delivery") -> bool:
        """Whether the two may have rows of the same day."""
        firsts = self.first_day or date.max, other.first_day or date.max
        return max(firsts) <= min(self.last_day or date.min, other.last_day or date.min)

    def cover(self, day: date, reports: ReportColumns) -> None:
        """Widens its span of days to include this one.

        It also notes the days on which FINRA's rows were reported. `file_covering` uses those to
        tell whether an end-of-day file has filled a gap in the feed.
        """
        self.first_day = min(day, self.first_day or day)
        self.last_day = max(day, self.last_day or day)
        if reports and (numbering := reports[0].numbering):
            days = {str(on) for on in set(reports.values("reported_on")) if on}
            self.reporting_days[numbering] = sorted(
                {*days, *self.reporting_days.get(numbering, ())}
            )


def numbered(ids: Sequence[int]) -> str:
    """Deliveries, as a message names them.

    >>> numbered([3]), numbered([3, 7]), numbered([3, 4, 5])
    ('delivery 3', 'deliveries 3, 7', 'deliveries 3 to 5')
    """
    if len(ids) > 2 and max(ids) - min(ids) == len(ids) - 1:
        return f"deliveries {min(ids)} to {max(ids)}"
    return f"{'delivery' if len(ids) == 1 else 'deliveries'} {', '.join(map(str, ids))}"


_NAMES = [each.name for each in fields(Delivery)]
_ALL = select(*deliveries.c[tuple(_NAMES)]).order_by(deliveries.c.id)
IS_LOADED = deliveries.c.status == LOADED
_OF_DAY = _ALL.where(
    deliveries.c.trading_day == bindparam("day"),
    deliveries.c.source == bindparam("source"),
    deliveries.c.first_answer > 0,
    IS_LOADED,
)
_UPDATE = deliveries.update().where(deliveries.c.id == bindparam("row"))


def read_deliveries(connection: Connection, *conditions: ColumnElement[bool]) -> list[Delivery]:
    """Oldest first."""
    return [Delivery(*row) for row in connection.execute(_ALL.where(*conditions))]


def read_delivery(connection: Connection, number: int) -> Delivery:
    if 0 < number < 2**63 and (found := read_deliveries(connection, deliveries.c.id == number)):
        return found[0]
    raise InputError(f"there is no delivery {number}; `deliveries` lists them")


def replaced_by(connection: Connection, delivery: Delivery) -> list[Delivery]:
    """The earlier deliveries that this one replaced."""
    return read_deliveries(connection, deliveries.c.replaced_by == delivery.id)


def overlapping(connection: Connection, first: date, last: date) -> list[Delivery]:
    """The loaded deliveries that may have trades on these days."""
    spans = deliveries.c.first_day <= last, deliveries.c.last_day >= first
    return read_deliveries(connection, IS_LOADED, *spans)


def with_earlier_versions(connection: Connection, number: int) -> set[int]:
    """The delivery, those that it replaced, those that they replaced, and so on."""
    query = (
        "WITH RECURSIVE versions (id) AS (SELECT CAST(? AS BIGINT) UNION "
        "SELECT d.id FROM deliveries d JOIN versions ON d.replaced_by = versions.id) "
        "SELECT id FROM versions"
    )
    return {version for (version,) in run_sql(connection, query, [number])}


def named_like(connection: Connection, ending: str, first: date, last: date) -> list[Delivery]:
    """The loaded files whose paths end with `ending`, and that have rows of these days.

    If such a file has been replaced, its latest version is returned in its place.
    """
    name = func.replace(deliveries.c.name, "\\", "/")
    versions = (
        select(*deliveries.c["id", "replaced_by"])
        .where(deliveries.c.first_day <= last, deliveries.c.last_day >= first)
        .where(
            (name == ending) | (func.substr(name, func.length(name) - len(ending)) == f"/{ending}")
        )
        .cte(recursive=True)
    )
    later = deliveries.alias()
    versions = versions.union(
        select(*later.c["id", "replaced_by"]).where(later.c.id == versions.c.replaced_by)
    )
    return read_deliveries(connection, IS_LOADED, deliveries.c.id.in_(select(versions.c.id)))


def span_of_others(
    connection: Connection, delivery: Delivery, first: date, last: date
) -> tuple[date, date] | None:
    """The first and last day covered by the other deliveries that overlap these days, if any do."""
    query = select(func.min(deliveries.c.first_day), func.max(deliveries.c.last_day)).where(
        deliveries.c.first_day <= last,
        deliveries.c.last_day >= first,
        deliveries.c.status != UNDONE,
        deliveries.c.id != delivery.id,
    )
    since, until = connection.execute(query).one()
    return (since, until) if since else None


def days_between(connection: Connection, first: date, last: date) -> list[date]:
    """The days that have source rows."""
    query = "SELECT DISTINCT trading_day FROM tellings WHERE trading_day BETWEEN ? AND ?"
    found = run_sql(connection, query, [first.isoformat(), last.isoformat()])
    return sorted(date.fromisoformat(day) for (day,) in found)


def unrecorded_days(connection: Connection, first: date, last: date) -> list[date]:
    """The days that have rows from before deliveries were recorded."""
    query = select(deliveries.c.trading_day).distinct()
    query = query.where(
        deliveries.c.trading_day.between(first, last), deliveries.c.first_answer == 0
    )
    return sorted(connection.scalars(query))


def find(connection: Connection, source: str, origin: Origin) -> Delivery | None:
    """The loaded delivery that these rows belong to."""
    if isinstance(origin, SourceDay):
        row = connection.execute(_OF_DAY, {"day": origin.day, "source": source}).first()
        return None if row is None else Delivery(*row)
    same = deliveries.c.digest == origin.digest, deliveries.c.name == origin.name
    found = read_deliveries(connection, IS_LOADED, deliveries.c.source == source, *same)
    return next((each for each in found if each.settings == origin.settings), None)


def open_delivery(
    connection: Connection, source: str, origin: Origin, now: datetime, first_batch: int
) -> Delivery:
    delivery = Delivery(0, source, now, now, first_answer=first_batch, last_answer=first_batch)
    if isinstance(origin, SourceDay):
        delivery.trading_day = origin.day
    else:
        delivery.name, delivery.digest, delivery.size = origin.name, origin.digest, origin.size
        delivery.settings = dict(origin.settings)
    delivery.id = insert_row(connection, deliveries, _values(delivery))
    return delivery


def save(connection: Connection, delivery: Delivery) -> None:
    connection.execute(_UPDATE, _values(delivery) | {"row": delivery.id})


def _values(delivery: Delivery) -> dict[str, Any]:
    return {name: getattr(delivery, name) for name in _NAMES if name != "id"}


def row_order(connection: Connection, delivery: Delivery) -> list[str]:
    """The keys of the rows in its file's last version, if they were kept."""
    text = connection.scalar(select(deliveries.c.row_order).where(deliveries.c.id == delivery.id))
    return str(text or "").split()


def keep_row_order(connection: Connection, delivery: Delivery, keys: list[str] | None) -> None:
    connection.execute(_UPDATE, {"row": delivery.id, "row_order": " ".join(keys or ()) or None})


def last_batch(connection: Connection) -> int:
    return connection.scalar(select(func.max(deliveries.c.last_answer))) or 0


def file_covering(connection: Connection, numbering: str, day: date) -> str | None:
    """The name of a loaded file with rows that were reported on this day, in this series of ids."""
    files = read_deliveries(connection, IS_LOADED, deliveries.c.name.is_not(None))
    covering = (f.name for f in files if str(day) in f.reporting_days.get(numbering, ()))
    return next(covering, None)
