"""Takes in deliveries, within one write transaction."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime
from functools import cache
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection

from monitor.market.report_columns import ReportColumns
from monitor.market.times import trading_day
from monitor.market.trade import (
    SPECIAL_CONDITIONS,
    STANDING,
    Action,
    RejectedRow,
    TradeReport,
)
from monitor.store import delivery_log
from monitor.store.bulk import insert_columns
from monitor.store.delivery_log import Delivery
from monitor.store.ledger import tellings
from monitor.store.ledger.dealers import pair_day, pair_dealers
from monitor.store.ledger.neighbourhood import (
    amendments_guessing_at,
    amendments_naming,
    unsettled_seconds,
)
from monitor.store.ledger.refolding import Changes, refold
from monitor.store.ledger.reissues import Reissues
from monitor.store.ledger.rules.entries import Telling
from monitor.store.ledger.rules.identity import Second, term_columns
from monitor.store.ledger.sifting import Part, Placed, WithUids, sift
from monitor.store.origins import FileOrigin, Origin, Reissue, SourceDay
from monitor.store.rejects import keep_rejects
from monitor.store.stack_days import StackDay
from monitor.store.tables import trades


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


class Answer(NamedTuple):
    """One file, one poll's answer or one batch of a stream."""

    number: int
    delivery: Delivery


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
        self._reissues = Reissues(connection, source, self._now)

    @property
    def counts(self) -> Counts:
        counts = replace(
            self._counts,
            unmatched=sum(self.changes.unmatched.values()),
            withdrawn=self._reissues.withdrawn,
            replaced=self._reissues.replaced,
        )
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

    def add(self, day: date, reports: Sequence[TradeReport]) -> None:
        """Adds rows of one day from one answer or file, to the source's delivery of that day."""
        if reports and (delivery := self.begin(SourceDay(day), list)):
            self.add_part(self.new_answer(delivery), day, Part(reports, np.arange(len(reports))))
            self.fold(day)

    def begin(self, origin: Origin, parts: Callable[[], Iterable[Part]]) -> Delivery | None:
        """Finds or opens the delivery. None for a watched file that is to stay undone.

        `parts` gives all its rows, which only a file that may replace another is asked for.
        """
        first_answer = self._last_answer + 1
        if isinstance(origin, FileOrigin) and origin.reissue is Reissue.WATCHED:
            delivery = self._reissues.next_version(origin, parts(), first_answer)
        else:
            delivery = delivery_log.find(self._connection, self._source, origin)
            delivery = delivery and self.deliveries.get(delivery.id, delivery)
            if isinstance(origin, FileOrigin) and origin.reissue is Reissue.REPLACES:
                delivery = self._reissues.replacement(
                    origin, parts(), delivery, self.deliveries, first_answer
                )
            delivery = delivery or delivery_log.open_delivery(
                self._connection, self._source, origin, self._now, first_answer
            )
        if delivery is None:
            self._counts.left_undone += 1
            return None
        self._counts.deliveries += (delivery.id,)
        return self.deliveries.setdefault(delivery.id, delivery)

    def new_answer(self, delivery: Delivery) -> Answer:
        self._last_answer += 1
        return Answer(self._last_answer, delivery)

    def add_part(self, answer: Answer, day: date, part: Part) -> None:
        """Rows of one second must come together, or twins are taken for one trade."""
        delivery, reports = answer.delivery, ReportColumns.of(part.reports)
        self._row_count += len(reports)
        covering = delivery_log.covering(self._connection, day)
        sifted = sift(self._connection, delivery, day, Part(reports, part.positions), covering)
        if not (len(sifted.plain) or sifted.others):
            return
        delivery.cover(day, reports)
        if delivery.id not in covering:
            delivery_log.save(self._connection, delivery)
        delivery.last_answer = max(delivery.last_answer, answer.number)

        for some in sifted.plain_trades():
            self._insert_plain(answer, day, some)
        self._insert_tellings(answer, sifted.others)
        self._recorded[delivery.id] += sifted.new_count
        self._unfolded |= sifted.unfolded
        for some in sifted.plain_trades():
            self._note_consequences(day, some.reports)

    def add_rejects(self, answer: Answer, day: date, rejects: Sequence[RejectedRow]) -> None:
        """Those that arrive live are shown in that day's report, and others in their own day's."""
        shown_on = trading_day(self._now) if self._received_at else day
        new = keep_rejects(self._connection, shown_on, rejects, self._now, answer.delivery.id)
        self._counts.rejected += len(rejects)
        answer.delivery.rejected += new
        answer.delivery.row_count += new

    def fold(self, day: date | None = None) -> None:
        """Brings the trades up to date with all that was added, and withdrawn from this day."""
        seconds = self._unfolded | (self._reissues.vacated.pop(day, set()) if day else set())
        folded = refold(self._connection, seconds, self._stack_of, self.changes)
        pair_dealers(self._connection, folded | self._unpaired, self.changes)
        self._unfolded, self._unpaired = set(), set()

    def fold_afresh(self, day: date) -> None:
        """Applies the present rules to a day that is stored already."""
        self._unfolded |= unsettled_seconds(self._connection, day)
        self.fold()
        pair_day(self._connection, day, None, self.changes)

    def finish(self) -> Counts:
        for day in sorted(self._reissues.vacated):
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

    def _insert_plain(self, answer: Answer, day: date, plain: WithUids) -> None:
        reports, uids, positions = plain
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

    def _insert_tellings(self, answer: Answer, rows: list[Placed]) -> None:
        number, by, arrived = answer.number, answer.delivery.id, (self._source, self._received_at)
        raw = [
            tellings.as_raw(Telling(number, at, uid, occurrence, by, report, *arrived), terms)
            for (uid, report, terms, occurrence), at in rows
        ]
        tellings.insert_tellings(self._connection, raw)

    def _note_consequences(self, day: date, added: ReportColumns) -> None:
        """Notes the other dealers' reports and the amendments that new trades may concern."""
        between_dealers = added.mapped("contra_party", ("D", "T").__contains__)
        if any(between_dealers):
            pairable = added.take(np.array(between_dealers))
            seconds = (str(time)[:19] for time in pairable.iso_times("executed_at"))
            self._unpaired.update(zip(pairable.values("symbol"), seconds, strict=True))
        if tellings.has_reversals(self._connection, day):
            self._unfolded.update(amendments_guessing_at(self._connection, list(added)))
        have_ids = any(added.values("source_id") + added.values("original_id"))
        if have_ids and tellings.has_cited_ids(self._connection):
            self._unfolded.update(amendments_naming(self._connection, list(added)))

    def _brought_by(self, delivery: int) -> Counts:
        new = self.changes.new[delivery]
        stored = new[Action.TRADE] + new[Action.CORRECTION]
        return Counts(stored, cancelled=new[Action.CANCEL], corrected=new[Action.CORRECTION])
