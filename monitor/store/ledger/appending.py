"""Takes in deliveries, within one write transaction."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from monitor.market.report_columns import ReportColumns
from monitor.market.trade import (
    CORRECTED,
    REPLACED,
    SPECIAL_CONDITIONS,
    STANDING,
    TAKEN_BACK,
    Action,
    TradeReport,
)
from monitor.store import delivery_log
from monitor.store.bulk import insert_columns, run_sql
from monitor.store.delivery_log import Delivery
from monitor.store.ledger import tellings
from monitor.store.ledger.dealers import pair_day, pair_dealers
from monitor.store.ledger.identity import (
    Arrival,
    Second,
    Telling,
    identify,
    plain_id,
    price_band,
    second_of,
    term_columns,
)
from monitor.store.ledger.misread_rows import find_misread
from monitor.store.ledger.neighbourhood import (
    amendments_guessing_at,
    amendments_naming,
    unsettled_seconds,
)
from monitor.store.ledger.plain_trades import find_held, find_unrelated
from monitor.store.ledger.refolding import Changes, refold
from monitor.store.ledger.reissues import compare, continues
from monitor.store.ledger.rounding import seconds_beside
from monitor.store.origins import FileOrigin, Origin, Reissue, SourceDay
from monitor.store.stack_days import StackDay
from monitor.store.tables import trades

_ROWS_AT_ONCE = 20_000


@dataclass
class Counts:
    """What became of the rows. Each is in just one of the first four counts."""

    stored: int = 0  # new trades and corrections
    known: int = 0
    cancelled: int = 0  # new cancels and reversals
    rejected: int = 0
    corrected: int = 0  # the corrections among `stored`
    unmatched: int = 0  # new amendments whose trade is not stored, as yet
    withdrawn: int = 0  # rows of an earlier version of the file that this one no longer has
    left_undone: int = 0  # watched files that were not loaded, because they had been undone
    deliveries: tuple[int, ...] = field(default=(), compare=False)  # that the rows belong to
    replaced: tuple[int, ...] = ()

    def __add__(self, other: "Counts") -> "Counts":
        total = Counts(**{name: n + getattr(other, name) for name, n in vars(self).items()})
        total.deliveries = tuple(dict.fromkeys(total.deliveries))
        return total


class Part(NamedTuple):
    """One day's rows of an answer or file, with their places in the whole."""

    reports: Sequence[TradeReport]
    positions: NDArray[np.intp]  # rising


class Answer(NamedTuple):
    """One file, one poll's answer or one batch of a stream."""

    number: int
    delivery: Delivery


class _Stored(NamedTuple):
    """What is stored in the seconds that some rows fall in."""

    held: set[tuple[str, int]]  # the delivery's own uids and occurrences
    uids: set[str]  # of the plain trades that some delivery vouches for
    trades: dict[tuple[Second, int], list[tuple[str | None, str | None]]]  # by price band, the ids
    amended: set[Second]
    is_shared: bool  # with another delivery, which may round its times otherwise


class Ledger:
    """Adds rows within one write transaction. `changes` says which stacks and days they change.

    Call `add` for each answer, and then `finish`. To name the deliveries, call `begin` for each,
    `add_part` for each day of its answers and `fold` after each day, in place of `add`.
    """

    def __init__(
        self,
        connection: Connection,
        stack_of: Callable[[str], str],
        source: str,
        received_at: datetime | None,
    ) -> None:
        self.changes = Changes()
        self.deliveries: dict[int, Delivery] = {}
        self._connection, self._stack_of = connection, cache(stack_of)
        self._source, self._now = source, received_at or datetime.now(UTC)
        self._received_at = received_at.astimezone(UTC).isoformat() if received_at else None
        self._counts = Counts()
        self._row_count = 0
        self._last_answer = delivery_log.last_answer(connection)
        self._recorded: Counter[int] = Counter()  # rows that were new to each delivery
        self._unfolded: set[Second] = set()
        self._unpaired: set[Second] = set()
        self._vacated: dict[date, set[Second]] = defaultdict(set)  # by a replaced file

    @property
    def counts(self) -> Counts:
        counts = replace(self._counts, unmatched=sum(self.changes.unmatched.values()))
        for delivery in +self._recorded:
            counts += self._brought_by(delivery)
        return replace(counts, known=self._row_count - counts.stored - counts.cancelled)

    @property
    def added(self) -> dict[StackDay, Counter[str]]:
        """The new rows of `trades`, by symbol."""
        return self.changes.added

    @property
    def rewritten(self) -> set[StackDay]:
        """Where stored trades changed."""
        return self.changes.rewritten

    def _brought_by(self, delivery: int) -> Counts:
        new = self.changes.new[delivery]
        stored = new[Action.TRADE] + new[Action.CORRECTION]
        return Counts(stored, cancelled=new[Action.CANCEL], corrected=new[Action.CORRECTION])

    def add(self, day: date, reports: Sequence[TradeReport]) -> None:
        """Adds rows of one day from one answer or file, to the source's delivery of that day."""
        if reports and (delivery := self.begin(SourceDay(day), list)):
            self.add_part(self.new_answer(delivery), day, Part(reports, np.arange(len(reports))))
            self.fold(day)

    def begin(self, origin: Origin, parts: Callable[[], Iterable[Part]]) -> Delivery | None:
        """Finds or opens the delivery. None for a watched file that is to stay undone.

        `parts` gives all its rows, which only a file that may replace another is asked for.
        """
        delivery: Delivery | None
        if isinstance(origin, FileOrigin) and origin.reissue is Reissue.WATCHED:
            delivery = self._next_version(origin, _keyed(parts()))
        else:
            delivery = delivery_log.find(self._connection, self._source, origin)
            delivery = delivery and self.deliveries.get(delivery.id, delivery)
            if isinstance(origin, FileOrigin) and origin.reissue is Reissue.REPLACES:
                delivery = self._replacement(origin, delivery, _keyed(parts()))
            delivery = delivery or self._open(origin)
        if delivery is None:
            self._counts.left_undone += 1
            return None
        self._counts.deliveries += (delivery.id,)
        return self.deliveries.setdefault(delivery.id, delivery)

    def new_answer(self, delivery: Delivery) -> Answer:
        self._last_answer += 1
        return Answer(self._last_answer, delivery)

    def _open(self, origin: Origin) -> Delivery:
        return delivery_log.open_delivery(
            self._connection, self._source, origin, self._now, self._last_answer + 1
        )

    def _replacement(
        self, origin: FileOrigin, same: Delivery | None, told: dict[str, TradeReport]
    ) -> Delivery:
        earlier = delivery_log.to_be_replaced(self._connection, origin, same, self.deliveries)
        delivery, inherits = same or self._open(origin), not same and len(earlier) == 1
        for old in earlier:
            self._supersede(old, delivery, lambda key: key not in told, told, inherits=inherits)
        return delivery

    def _next_version(self, origin: FileOrigin, told: dict[str, TradeReport]) -> Delivery | None:
        for undone in delivery_log.undone_versions(self._connection, self._source, origin):
            order = delivery_log.row_order(self._connection, undone) or []
            is_unchanged = (undone.digest, undone.settings) == (origin.digest, origin.settings)
            if is_unchanged or continues(order, list(told)):
                return None
        last = delivery_log.last_version(self._connection, self._source, origin.name)
        order = self._row_order(last) if last else []
        withdrawn, cut_off = set(order) - told.keys(), list[str]()
        if last and withdrawn and not delivery_log.is_reread(last, origin):
            rows = {_key(telling): telling.report for telling in self._held(last)}
            order = [key for key in order if key in rows]
            withdrawn, is_another_file, cut_off = compare(order, list(told), rows | told)
            last = None if is_another_file else last
        delivery = last if last and not withdrawn else self._open(origin)
        if last and withdrawn:
            self._supersede(last, delivery, withdrawn.__contains__, told, inherits=True)
        if not cut_off or told.keys() - set(order):
            delivery.digest, delivery.size = origin.digest, origin.size
            delivery.settings = dict(origin.settings)
        delivery_log.keep_row_order(self._connection, delivery, [*told, *cut_off])
        return delivery

    def _row_order(self, delivery: Delivery) -> list[str]:
        order = delivery_log.row_order(self._connection, delivery)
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
                    self._vacated[day].add(second_of(telling.report))
            tellings.withdraw(self._connection, withdrawn)
            tellings.hand_over(self._connection, day, old.id, new.id)
        old.status, old.replaced_by, old.updated_at = REPLACED, new.id, self._now
        delivery_log.save(self._connection, old)
        delivery_log.keep_row_order(self._connection, old, None)
        run_sql(self._connection, "DELETE FROM rejected_rows WHERE delivery = ?", [old.id])
        new.reporting_days = new.reporting_days or dict(old.reporting_days)
        new.row_count += len(inherited)
        new.withdrawn += len(gone)
        self._counts.withdrawn += len(gone)
        self._counts.replaced += (old.id,)

    def add_part(self, answer: Answer, day: date, part: Part) -> None:
        """Rows of one second must come together, or twins are taken for one trade."""
        whole = reports = ReportColumns.of(part.reports)
        delivery, positions = answer.delivery, part.positions
        self._row_count += len(reports)
        if (is_known := find_misread(self._connection, day, reports)).any():
            reports, positions = reports.take(~is_known), positions[~is_known]
        covering = delivery_log.covering(self._connection, day)
        is_shared = bool(covering - {delivery.id})
        if delivery.name is not None and delivery.id in covering:
            is_left = ~find_held(self._connection, delivery.id, day, reports)
            reports, positions = reports.take(is_left), positions[is_left]
        is_plain, uids = find_unrelated(self._connection, reports, with_adjacent=is_shared)
        arrivals = identify(reports.take(~is_plain))
        stored = self._look_around(delivery.id, arrivals, is_shared=is_shared)
        rest = list(zip(arrivals, positions[~is_plain].tolist(), strict=True))
        plain, others = self._sort(rest, stored)
        places = np.searchsorted(positions, [position for _, position in plain])
        is_plain[places], uids[places] = True, [arrival.uid for arrival, _ in plain]
        if not (is_plain.any() or others):
            return
        delivery.cover(day, whole)
        if delivery.id not in covering:
            delivery_log.save(self._connection, delivery)
        delivery.last_answer = max(delivery.last_answer, answer.number)
        new = np.flatnonzero(is_plain)
        slices = [new[at : at + _ROWS_AT_ONCE] for at in range(0, len(new), _ROWS_AT_ONCE)]
        for rows in slices:
            self._insert_plain(answer, day, reports.take(rows), uids[rows], positions[rows])
        self._insert_tellings(answer, others)
        self._recorded[delivery.id] += len(new)
        self._recorded[delivery.id] += sum(
            (a.uid, a.occurrence) not in stored.held for a, _ in others
        )
        self._unfolded |= {arrival.second for arrival, _ in plain} & stored.amended
        for rows in slices:
            self._note_consequences(day, reports.take(rows))

    def _note_consequences(self, day: date, added: ReportColumns) -> None:
        """Notes the other dealers' reports and the amendments that new trades may concern."""
        between_dealers = added.mapped("contra_party", ("D", "T").__contains__)
        if any(between_dealers):
            pairable = added.take(np.array(between_dealers))
            seconds = (str(time)[:19] for time in pairable.iso_times("executed_at"))
            self._unpaired.update(zip(pairable.values("symbol"), seconds, strict=True))
        if tellings.has_reversals(self._connection, day):
            self._unfolded.update(amendments_guessing_at(self._connection, list(added)))
        if any(added.values("source_id") + added.values("original_id")) and tellings.has_cited_ids(
            self._connection
        ):
            self._unfolded.update(amendments_naming(self._connection, list(added)))

    def _look_around(self, delivery: int, arrivals: list[Arrival], *, is_shared: bool) -> _Stored:
        stored = _Stored(set(), set(), defaultdict(list), set(), is_shared)
        seconds = {arrival.second for arrival in arrivals}
        self._read_into(stored, seconds, delivery, arrivals)
        if is_shared:
            new = [arrival for arrival in arrivals if arrival.uid not in stored.uids]
            beside = {second for arrival in new for second in seconds_beside(arrival.report)}
            self._read_into(stored, beside - seconds, delivery, new)
        return stored

    def _read_into(
        self, stored: _Stored, seconds: set[Second], delivery: int, arrivals: list[Arrival]
    ) -> None:
        times = {time for _, time in seconds}
        common = "symbol, executed_at, uid, delivery, price, numbering"
        for symbol, time, uid, by, price, numbering, name, position, status in tellings.rows_during(
            self._connection,
            "trades",
            f"{common}, NULLIF(trade_id, uid), position, status",
            times,
            tellings.but_for_other_ids([arrival.report for arrival in arrivals], len(times)),
        ):
            if (second := (symbol, time[:19])) in seconds:
                stored.trades[second, price_band(price)].append((numbering, name))
                if status not in TAKEN_BACK:
                    stored.uids.add(uid)
                if status == CORRECTED:  # perhaps by a row of another second
                    stored.amended.add(second)
                if by == delivery and position is not None:
                    stored.held.add((uid, 1))
        columns = f"{common}, source_id, occurrence, action, is_withdrawn"
        for symbol, time, uid, by, price, numbering, name, *rest in tellings.rows_during(
            self._connection, "tellings", columns, times
        ):
            occurrence, action, is_withdrawn = rest
            if not is_withdrawn and (second := (symbol, time[:19])) in seconds:
                if action != Action.TRADE:
                    stored.amended.add(second)
                elif uid not in stored.uids:
                    stored.trades[second, price_band(price)].append((numbering, name))
                if by == delivery:
                    stored.held.add((uid, occurrence))

    def _sort(
        self, rows: list[tuple[Arrival, int]], stored: _Stored
    ) -> tuple[list[tuple[Arrival, int]], list[tuple[Arrival, int]]]:
        """The plain new trades, and the other rows to record. Notes where to fold."""
        fresh = [row for row in rows if (row[0].uid, row[0].occurrence) not in stored.held]
        plain, others, contested, names = [], [], set(), set()
        namesakes = _namesakes(fresh)
        for row in fresh:
            uid, report, terms, occurrence = arrival = row[0]
            second = terms[0], terms[1][:19]
            if report.action is not Action.TRADE:
                contested.add(second)
                names |= {report.source_id, report.original_id}
            elif occurrence > 1:
                names.add(report.source_id)
            elif uid in stored.uids:
                if second in stored.amended:
                    contested.add(second)
            elif ((stored.trades or stored.amended) and _may_be_known(report, second, stored)) or (
                namesakes and (second, plain_id(report.source_id)) in namesakes
            ):
                contested.add(second)
            else:
                plain.append(row)
                continue
            others.append(row)
        if others and len(fresh) < len(rows):
            # What a new row came together with shows twins from retellings, and the order of a
            # history. So its neighbours are recorded again.
            names.discard(None)
            for row in rows:
                arrival, report = row[0], row[0].report
                is_related = report.source_id in names or report.original_id in names
                if (arrival.uid, arrival.occurrence) in stored.held and (
                    is_related or arrival.second in contested
                ):
                    others.append(row)
                    self._unfolded.add(arrival.second)
        self._unfolded |= contested
        return plain, others

    def _insert_tellings(self, answer: Answer, rows: list[tuple[Arrival, int]]) -> None:
        number, by, arrived = answer.number, answer.delivery.id, (self._source, self._received_at)
        raw = [
            tellings.as_raw(Telling(number, at, uid, occurrence, by, report, *arrived), terms)
            for (uid, report, terms, occurrence), at in rows
        ]
        tellings.insert_tellings(self._connection, raw)

    def _insert_plain(
        self,
        answer: Answer,
        day: date,
        reports: ReportColumns,
        uids: NDArray[np.object_],
        positions: NDArray[np.intp],
    ) -> None:
        stack_of, names = self._stack_of, zip(reports.values("source_id"), uids, strict=True)
        columns = term_columns(reports) | {
            "uid": uids.tolist(),
            "trade_id": [name or uid for name, uid in names],
            "stack": reports.mapped("symbol", stack_of),
            "is_special": reports.mapped(
                "conditions", lambda some: int(bool(some & SPECIAL_CONDITIONS))
            ),
            "position": positions.tolist(),
        }
        same: dict[str, str | int | None] = {
            "status": STANDING,
            "is_correction": 0,
            "trading_day": day.isoformat(),
            "source": self._source,
            "received_at": self._received_at,
            "delivery": answer.delivery.id,
            "answer": answer.number,
        }
        insert_columns(self._connection, trades, columns, same=same)
        for symbol, count in Counter(reports.values("symbol")).items():
            for tally in (self.changes.standing, self.changes.added):
                tally[StackDay(stack_of(symbol), day)][symbol] += count
        self.changes.new[answer.delivery.id][Action.TRADE] += len(reports)

    def reject(self, answer: Answer, count: int, newly: int) -> None:
        self._counts.rejected += count
        answer.delivery.rejected += newly
        answer.delivery.row_count += newly

    def fold(self, day: date | None = None) -> None:
        """Brings the trades up to date with all that was added, and withdrawn from this day."""
        seconds = self._unfolded | (self._vacated.pop(day, set()) if day else set())
        folded = refold(self._connection, seconds, self._stack_of, self.changes)
        pair_dealers(self._connection, folded | self._unpaired, self.changes)
        self._unfolded, self._unpaired = set(), set()

    def fold_afresh(self, day: date) -> None:
        """Applies the present rules to a day that is stored already."""
        self._unfolded |= unsettled_seconds(self._connection, day)
        self.fold()
        pair_day(self._connection, day, None, self.changes)

    def finish(self) -> Counts:
        for day in sorted(self._vacated):
            self.fold(day)
        if self.changes.provisional:  # only now are all days of the answers in
            for delivery in self.deliveries.values():
                delivery_log.save(self._connection, delivery)
            self._unfolded |= self.changes.provisional
            self.fold()
        for delivery in self.deliveries.values():
            if recorded := self._recorded[delivery.id]:
                brought = self._brought_by(delivery.id)
                delivery.row_count += recorded
                delivery.stored += brought.stored
                delivery.cancelled += brought.cancelled
                delivery.updated_at = self._now
            delivery_log.save(self._connection, delivery)
        return self.counts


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


def _may_be_known(report: TradeReport, second: Second, stored: _Stored) -> bool:
    """Whether a trade of its second and about its price has no id that rules it out."""
    band, own = price_band(report.price), plain_id(report.source_id)
    beside = seconds_beside(report) if stored.is_shared else []
    return not stored.amended.isdisjoint(beside) or any(
        not (name and own and numbering == report.numbering and plain_id(name) != own)
        for when in (second, *beside)
        for near in (band - 1, band, band + 1)
        for numbering, name in stored.trades.get((when, near), ())
    )


def _namesakes(rows: list[tuple[Arrival, int]]) -> set[tuple[Second, str | None]]:
    """The ids that differing trades of one second share. They may be one, told in two ways."""
    ids = Counter(arrival.report.source_id for arrival, _ in rows)
    if len(ids) == len(rows) or ids.keys() == {None}:
        return set()
    places = Counter(
        (arrival.second, plain_id(name))
        for arrival, _ in rows
        if (name := arrival.report.source_id)
        and ids[name] > 1
        and arrival.occurrence == 1
        and arrival.report.action is Action.TRADE
    )
    return {place for place, count in places.items() if count > 1}
