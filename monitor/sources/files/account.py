"""What the user is told about a file: how it was read, and what was passed over."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from monitor.market.prices import format_price
from monitor.market.times import NEW_YORK
from monitor.market.trade import TradeReport
from monitor.text import counted, counted_kinds, printable, shortened

log = logging.getLogger(__name__)

_FIRST_ROWS = 5
_MOST_LISTED = 8
_MOST_WAYS = 3
_MOST_WARNINGS = 20


def listed(texts: Sequence[str], most: int = _MOST_LISTED) -> str:
    """Some of the user's texts in quotes, with a count in place of those that are too many."""
    shown = ", ".join(repr(shortened(text, 40)) for text in texts[:most])
    return f"{shown} and {len(texts) - most:,} more" if len(texts) > most else shown


@dataclass
class Account:
    """How a file was read. `read_file` fills it in, so it is complete after the last chunk."""

    name: str = ""
    # Each description of a layout and its columns, with the number of blocks that it fits.
    ways: Counter[str] = field(default_factory=Counter)
    # The next three are sets of texts. They are dictionaries so that they keep their order.
    zones: dict[str, None] = field(default_factory=dict)
    notes: dict[str, None] = field(default_factory=dict)  # what was decided for the whole file
    unread: dict[str, None] = field(default_factory=dict)  # names of columns
    passed_over: Counter[str] = field(default_factory=Counter)  # rows, by a singular noun
    warnings: list[str] = field(default_factory=list)  # these are logged too
    first: list[TradeReport] = field(default_factory=list)
    rows: int = 0  # the number that gave a report
    rejected: int = 0

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            if len(self.warnings) <= _MOST_WARNINGS:
                _log_once(printable(message))
            elif len(self.warnings) == _MOST_WARNINGS + 1:
                _log_once(printable(f"{self.name}: further warnings are not shown"))

    def count(self, reports: Sequence[TradeReport], rejected: int) -> None:
        self.first += reports[: _FIRST_ROWS - len(self.first)]
        self.rows += len(reports)
        self.rejected += rejected

    def lines(self) -> list[str]:
        """A line on each layout and its columns, and one on the rest. All are safe to print."""
        lines = [
            f"{self.name}: read as {way}{f' ({count:,} blocks)' if count > 1 else ''}."
            for way, count in self.ways.most_common(_MOST_WAYS)
        ]
        if len(self.ways) > _MOST_WAYS:
            lines.append(f"{self.name}: other blocks have columns of their own.")
        facts = [f"Times: {'; '.join(self.zones)}"] if self.zones else []
        facts += self.notes
        facts.append(f"Passed over: {counted_kinds(self.passed_over) or 'no rows'}")
        if self.unread:
            facts.append(f"Columns not read: {listed(list(self.unread))}")
        return [*map(printable, lines), printable(f"  {'. '.join(facts)}.")]

    def preview(self) -> list[str]:
        """A table of the first few rows as they were understood, and a line with the totals."""
        table: list[tuple[str, ...]] = [
            ("New York time", "Symbol", "Price", "Size", "Side", "Action", "Id", "Conditions")
        ]
        table += [tuple(map(printable, _cells(report))) for report in self.first]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        total = f"  {counted(self.rows, 'row')} read, {self.rejected:,} rejected."
        return [*lines, total] if self.first else [total]


def _cells(report: TradeReport) -> tuple[str, ...]:
    has_price = not math.isnan(report.price)  # a cancel may have none
    return (
        f"{report.executed_at.astimezone(NEW_YORK):%Y-%m-%d %H:%M:%S}",
        shortened(report.symbol, 40),
        f"{format_price(report.price)} ({report.price:.10g})" if has_price else "",
        "" if report.size is None else f"{report.size:,.0f}{'+' * report.size_capped}",
        shortened(report.side or "", 10),
        report.action.value,
        shortened(report.source_id or "", 24),
        ", ".join(sorted(report.conditions)),
    )


@lru_cache(maxsize=256)
def _log_once(message: str) -> None:
    """A watched file is read again whenever it grows, and would repeat its warnings each time."""
    log.warning("%s", message)
