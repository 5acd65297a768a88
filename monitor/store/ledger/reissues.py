"""A file that takes the place of its earlier delivery: by `--replace`, or in a watched folder."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from datetime import date, datetime

from sqlalchemy import Connection, select

from monitor.errors import InputError
from monitor.market.trade import REPLACED, UNDONE, Action, TradeReport
from monitor.store import delivery_log
from monitor.store.delivery_log import IS_LOADED, LOADED, Delivery
from monitor.store.ledger import tellings
from monitor.store.ledger.rules.entries import Telling
from monitor.store.ledger.rules.file_changes import compare, continues
from monitor.store.ledger.rules.identity import Arrival, Second, identify, second_of
from monitor.store.ledger.sifting import Part
from monitor.store.origins import FileOrigin, digest_of
from monitor.store.rejects import forget_rejects
from monitor.store.tables import deliveries
from monitor.text import printable


class Reissues:
    """Withdraws the rows that new versions lack. The ledger then folds where they were."""

    def __init__(self, connection: Connection, source: str, now: datetime) -> None:
        self._connection, self._source, self._now = connection, source, now
        self.vacated: dict[date, set[Second]] = defaultdict(set)
        self.withdrawn = 0  # rows
        self.replaced: tuple[int, ...] = ()  # deliveries

    def replacement(
        self,
        origin: FileOrigin,
        parts: Iterable[Part],
        same: Delivery | None,
        spared: Collection[int],
        first_answer: int,
    ) -> Delivery:
        """For `import --replace`. `same` is the delivery of these very bytes, if there is one."""
        told = _keyed(parts)
        earlier = _to_be_replaced(self._connection, origin, same, spared)
        delivery, inherits = (
            same or self._open(origin, first_answer),
            not same and len(earlier) == 1,
        )
        for old in earlier:
            self._supersede(old, delivery, lambda key: key not in told, told, inherits=inherits)
        return delivery

    def next_version(
        self, origin: FileOrigin, parts: Iterable[Part], first_answer: int
    ) -> Delivery | None:
        """For a watched file: the same delivery while it only grows, and None if it was undone."""
        told = _keyed(parts)
        for undone in _undone_versions(self._connection, self._source, origin):
            order = _stored_order(self._connection, undone) or []
            is_unchanged = (undone.digest, undone.settings) == (origin.digest, origin.settings)
            if is_unchanged or continues(order, list(told)):
                return None
        last = _last_version(self._connection, self._source, origin.name)
        order = self._row_order(last) if last else []
        withdrawn, cut_off = set(order) - told.keys(), list[str]()
        if last and withdrawn and not _is_reread(last, origin):
            rows = {_key(telling): telling.report for telling in self._held(last)}
            order = [key for key in order if key in rows]
            withdrawn, is_another_file, cut_off = compare(order, list(told), rows | told)
            last = None if is_another_file else last
        delivery = last if last and not withdrawn else self._open(origin, first_answer)
        if last and withdrawn:
            self._supersede(last, delivery, withdrawn.__contains__, told, inherits=True)
        if not cut_off or told.keys() - set(order):
            delivery.digest, delivery.size = origin.digest, origin.size
            delivery.settings = dict(origin.settings)
        _keep_order(self._connection, delivery, [*told, *cut_off])
        return delivery

    def _open(self, origin: FileOrigin, first_answer: int) -> Delivery:
        return delivery_log.open_delivery(
            self._connection, self._source, origin, self._now, first_answer
        )

    def _row_order(self, delivery: Delivery) -> list[str]:
        order = _stored_order(self._connection, delivery)
        if order is None:  # it was replaced, and an undo has brought it back
            held = sorted(self._held(delivery), key=lambda telling: telling[:2])
            return list(dict.fromkeys(map(_key, held)))
        return order

    def _held(self, delivery: Delivery) -> Iterator[Telling]:
        for day in delivery_log.days_of(self._connection, delivery):
            yield from (row[2] for row in tellings.held_by(self._connection, delivery.id, day))

    def _supersede(
        self,
        old: Delivery,
        new: Delivery,
        is_gone: Callable[[str], bool],
        told: dict[str, TradeReport],
        *,
        inherits: bool,
    ) -> None:
        """Withdraws the rows that are gone. The new delivery inherits the other trades, which
        spares storing them twice. Amendments it tells afresh, since their order counts."""
        gone, inherited = set(), set()
        for day in delivery_log.days_of(self._connection, old):
            withdrawn = []
            for table, row, telling in tellings.held_by(self._connection, old.id, day):
                key, is_amendment = _key(telling), telling.report.action is not Action.TRADE
                if is_gone(key):
                    gone.add(key)
                if not inherits or key in gone or (is_amendment and key in told):
                    withdrawn.append((table, row))
                else:
                    inherited.add(key)
                    new.cover(day)
                if table == "tellings" or key not in inherited:
                    self.vacated[day].add(second_of(telling.report))
            tellings.withdraw(self._connection, withdrawn)
            tellings.hand_over(self._connection, day, old.id, new.id)
        old.status, old.replaced_by, old.updated_at = REPLACED, new.id, self._now
        delivery_log.save(self._connection, old)
        _keep_order(self._connection, old, None)
        forget_rejects(self._connection, old.id)
        new.reporting_days = new.reporting_days or dict(old.reporting_days)
        new.row_count += len(inherited)
        new.withdrawn += len(gone)
        self.withdrawn += len(gone)
        self.replaced += (old.id,)


def _key(row: Arrival | Telling) -> str:
    return row.uid if row.occurrence == 1 else f"{row.uid}*{row.occurrence}"


def _keyed(parts: Iterable[Part]) -> dict[str, TradeReport]:
    """A whole file's rows, in its order."""
    rows = [
        (position, _key(arrival), arrival.report)
        for part in parts
        for arrival, position in zip(identify(part.reports), part.positions.tolist(), strict=True)
    ]
    return {key: report for _, key, report in sorted(rows, key=lambda row: row[0])}


def _to_be_replaced(
    connection: Connection, origin: FileOrigin, same: Delivery | None, spared: Collection[int]
) -> list[Delivery]:
    """What `import --replace` means: the deliveries of that path, or else of that file name."""
    if origin.replaces is not None:
        found = delivery_log.read_delivery(connection, origin.replaces)
        if found.status != LOADED:
            raise InputError(f"delivery {found.id} was {found.status}, so it cannot be replaced")
        return [] if same and same.id == found.id else [found]
    files = delivery_log.read_deliveries(connection, IS_LOADED, deliveries.c.name.is_not(None))
    files = [each for each in files if each.id not in spared]
    earlier = [each for each in files if origin.digest and each.name == origin.name]
    if not earlier:  # it may have been moved, or be read again under another name
        earlier = [each for each in files if each.digest == origin.digest]
    if not earlier:
        earlier = [each for each in files if _base(each.name or "") == _base(origin.name)]
        if len({each.name for each in earlier}) > 1:
            listed = ", ".join(str(each.id) for each in earlier)
            raise InputError(
                f"{printable(origin.name)} could replace any of the deliveries {listed}; "
                "say which with --replaces ID"
            )
    if not earlier:
        raise InputError(
            f"{printable(origin.name)} has no earlier delivery to replace; name one with "
            "--replaces ID (see `deliveries`), or leave out --replace"
        )
    return [each for each in earlier if not (same and each.id == same.id)]


def _base(name: str) -> str:
    return name.replace("\\", "/").rpartition("/")[2]


def _last_version(connection: Connection, source: str, name: str) -> Delivery | None:
    same = deliveries.c.source == source, deliveries.c.name == name
    return next(reversed(delivery_log.read_deliveries(connection, IS_LOADED, *same)), None)


def _undone_versions(connection: Connection, source: str, origin: FileOrigin) -> list[Delivery]:
    same = (deliveries.c.name == origin.name) | (deliveries.c.digest == origin.digest)
    undone = deliveries.c.status == UNDONE, deliveries.c.source == source
    return delivery_log.read_deliveries(connection, same, *undone)


def _is_reread(last: Delivery, origin: FileOrigin) -> bool:
    """Whether the file still holds what it held, and only the way of reading it has changed."""
    if last.settings == origin.settings or last.size is None or origin.path is None:
        return False
    return digest_of(origin.path, last.size) == last.digest


def _stored_order(connection: Connection, delivery: Delivery) -> list[str] | None:
    """The rows of a watched file's last version, in order."""
    text = connection.scalar(select(deliveries.c.row_order).where(deliveries.c.id == delivery.id))
    return None if text is None else str(text).split()


def _keep_order(connection: Connection, delivery: Delivery, keys: list[str] | None) -> None:
    text = None if keys is None else " ".join(keys)
    connection.execute(
        deliveries.update().where(deliveries.c.id == delivery.id), {"row_order": text}
    )
