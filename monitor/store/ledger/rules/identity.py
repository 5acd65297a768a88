"""A source row as it is stored, and the uid by which it is known when it comes again."""

import json
import struct
from collections import Counter
from collections.abc import Iterable
from datetime import date, datetime
from functools import lru_cache, partial
from hashlib import blake2b
from itertools import repeat
from typing import Any, NamedTuple

from monitor.market.report_columns import ReportColumns
from monitor.market.trade import WITHDRAWALS, Action, TradeReport

# Rows that the first release stored have this batch number, since it did not record batches.
UNRECORDED = 0

SymbolDay = tuple[str, str]  # a symbol, and a trading day as ISO text


class SourceRow(NamedTuple):
    """A trade, cancel, reversal or correction, as one batch gave it.

    The fields mean what they do in `TradeReport`. Times and dates are ISO text, in UTC.
    """

    symbol: str
    executed_at: str
    price: float | None  # a cancel that cites an id need not give one
    size: float | None
    size_capped: int
    conditions: str  # sorted and comma-separated
    side: str | None
    reporting_party: str | None
    contra_party: str | None
    settles_on: str | None
    reported_on: str | None
    reported_at: str | None
    disseminated: int | None
    numbering: str | None
    uid: str
    occurrence: int  # 2 when a row with an id comes for the second time in its batch
    action: str
    source_id: str | None
    original_id: str | None
    original_reported_on: str | None
    target_id: str | None  # the id of the trade that an amendment cites
    position: int  # within the batch
    batch: int
    delivery: int
    trading_day: str
    source: str
    received_at: str | None

    @property
    def key(self) -> str:
        """Identifies the row within its batch. The row gets the same key in any other batch."""
        return self.uid if self.occurrence == 1 else f"{self.uid}*{self.occurrence}"

    @property
    def arrival(self) -> tuple[int, int]:
        return self.batch, self.position

    @property
    def symbol_day(self) -> SymbolDay:
        return self.symbol, self.trading_day

    @property
    def moment(self) -> datetime:
        return datetime.fromisoformat(self.executed_at)

    @property
    def second(self) -> str:
        return self.executed_at[:19]

    @property
    def epoch_second(self) -> int:
        return int(self.moment.timestamp() // 1)

    @property
    def is_cancel(self) -> bool:
        """A reversal counts as a cancel, here and in all the rules."""
        return self.action in WITHDRAWALS


# The columns that describe the trade. `trades` and `amendments` have them too.
TERMS = SourceRow._fields[: SourceRow._fields.index("uid")]

as_source_row = partial(tuple.__new__, SourceRow)
_pack_numbers = struct.Struct("<dd").pack


def source_rows_of(
    reports: ReportColumns,
    positions: Iterable[int],
    day: date,
    *,
    batch: int = 0,
    delivery: int = 0,
    source: str = "",
    received_at: str | None = None,
) -> list[SourceRow]:
    """Turns the trades and amendments that one batch has of one day into source rows.

    Identical rows without an id are twins: separate trades, whose uids end in -2, -3 and so on.
    Identical rows with an id are one trade, and their `occurrence` counts them.
    """
    columns: dict[str, Any] = {name: reports.values(name) for name in _AS_THEY_ARE}
    columns |= {name: reports.iso_times(name) for name in _TIMES}
    columns |= {name: reports.mapped(name, convert) for name, convert in _CONVERSIONS.items()}
    columns["uid"] = _uids(columns)
    same = map(repeat, (batch, delivery, day.isoformat(), source, received_at))
    others = {"occurrence": repeat(1), "target_id": repeat(None), "position": positions}
    ordered = [(columns | others)[name] for name in SourceRow._fields[:-5]]
    rows: list[SourceRow] = list(map(as_source_row, zip(*ordered, *same, strict=False)))

    seen: Counter[str] = Counter()
    repeated = {uid for uid, count in Counter(columns["uid"]).items() if count > 1}
    for index, row in enumerate(rows):
        if row.action != "trade":
            rows[index] = row = row._replace(target_id=_cited_id(row))
        if row.uid in repeated:
            seen[row.uid] += 1
            if (count := seen[row.uid]) > 1 and may_have_twins(row):
                rows[index] = row._replace(uid=f"{row.uid}-{count}")
            else:
                rows[index] = row._replace(occurrence=count)
    return rows


def may_have_twins(row: SourceRow) -> bool:
    """Whether an identical row in the same batch would be another trade, or another cancel.

    It would if the row has no id that tells which trade it is about. It would also for a cancel in
    FINRA's historic files that has no reporting time. Such a cancel carries the number of the trade
    that it cancels, and trades that were reported on different days may have the same number.
    """
    if row.source_id is None:
        return not (row.original_id and row.numbering)
    return bool(row.numbering) and row.action == Action.CANCEL and not row.reported_at


def _cited_id(amendment: SourceRow) -> str | None:
    """The id of the trade that the amendment is about, if it gives one.

    Most sources put the trade's id in the amendment's own id column. FINRA does that only for a
    cancel. It gives a correction or a reversal a new number, which says nothing about the trade.
    """
    is_own_number = amendment.numbering and amendment.action != Action.CANCEL
    return amendment.original_id or (None if is_own_number else amendment.source_id)


def _iso_day(day: date | None) -> str | None:
    return day.isoformat() if day else None


_TIMES = ("executed_at", "reported_at")
_CONVERSIONS: dict[str, Any] = {
    "price": lambda price: price if price == price else None,
    "size_capped": int,
    "conditions": lambda conditions: ",".join(sorted(conditions)),
    "disseminated": lambda flag: None if flag is None else int(flag),
    "action": str,
    **dict.fromkeys(("settles_on", "reported_on", "original_reported_on"), _iso_day),
}
_AS_THEY_ARE = {*SourceRow._fields}.intersection(TradeReport._fields) - {*_TIMES, *_CONVERSIONS}


def _uids(columns: dict[str, list[Any]]) -> list[str]:
    """A hash of each row's content. Stored uids depend on this never changing."""

    def rows(*names: str) -> Iterable[tuple[Any, ...]]:
        return zip(*(columns[name] for name in names), strict=True)

    details = map(_as_json, rows("action", "original_id", *TERMS[4:10]))
    reporting = (
        "" if row == (None,) * 5 else f"\0{row[:4]}{row[4]}"
        for row in rows(*TERMS[10:], "original_reported_on")
    )
    return [
        "t"
        + blake2b(
            _pack_numbers(price or 0, size or 0)
            + f"{time}{detail}{symbol}\0{name or ''}{reported}".encode()
        ).hexdigest()[:12]
        for (symbol, time, price, size, name), detail, reported in zip(
            rows(*TERMS[:4], "source_id"), details, reporting, strict=True
        )
    ]


_as_json = lru_cache(maxsize=4096)(json.dumps)  # few rows differ in these details
