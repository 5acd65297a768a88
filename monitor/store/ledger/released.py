"""The ledger under the names that earlier releases offered. New code uses `Recorder`."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from monitor.market.report_columns import ReportColumns
from monitor.market.trade import RejectedRow, TradeReport
from monitor.store.delivery_log import Delivery
from monitor.store.ledger.recorder import Batch, Recorder
from monitor.store.ledger.reissues import Part
from monitor.store.ledger.rules.identity import TERMS, source_rows_of
from monitor.store.origins import Origin, SourceDay
from monitor.store.stack_days import StackDay


class Ledger(Recorder):
    """Adds rows within one write transaction. Call `add` for each batch, and then `finish`."""

    def add(self, day: date, reports: Sequence[TradeReport]) -> None:
        """Adds one batch's rows of one day, to the source's delivery of that day."""
        if reports and (delivery := self.begin(SourceDay(day), list)):
            self.record(self.new_batch(delivery), day, Part(reports, np.arange(len(reports))))
            self.reconcile()

    def begin(self, origin: Origin, parts: Callable[[], Iterable[Part]]) -> Delivery | None:
        return self.open_delivery(origin, parts)

    def fold(self, day: date | None = None) -> None:
        self.reconcile()

    def fold_afresh(self, day: date) -> None:
        self._reconciler.touch_day(day)
        self.reconcile()

    def new_answer(self, delivery: Delivery) -> Batch:
        return self.new_batch(delivery)

    def add_part(self, answer: Batch, day: date, part: Part) -> None:
        self.record(answer, day, part)

    def add_rejects(self, answer: Batch, day: date, rejects: Sequence[RejectedRow]) -> None:
        self.record_rejects(answer, day, rejects)

    @property
    def added(self) -> dict[StackDay, Counter[str]]:
        """The new rows of `trades`, by symbol."""
        return self.changes.added

    @property
    def rewritten(self) -> set[StackDay]:
        """Where stored trades changed."""
        return self.changes.rewritten


class Arrival(NamedTuple):
    """A row of a batch, with its uid and its terms as they are stored."""

    uid: str
    report: TradeReport
    terms: tuple[Any, ...]
    occurrence: int

    @property
    def second(self) -> tuple[str, str]:
        return self.terms[0], self.terms[1][:19]


def identify(reports: Iterable[TradeReport]) -> list[Arrival]:
    """Gives each row of one batch its uid."""
    reports = list(reports)
    rows = source_rows_of(ReportColumns.of(reports), range(len(reports)), date.min)
    return [
        Arrival(row.uid, report, row[: len(TERMS)], row.occurrence)
        for row, report in zip(rows, reports, strict=True)
    ]
