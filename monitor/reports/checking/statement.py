"""The results of `verify` and `marks` as tables for a terminal."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime

from monitor.market.times import trading_day
from monitor.market.wording import (
    clock,
    coupons,
    dollars,
    duration,
    face,
    figure,
    in_32nds,
    long_day,
    rich_or_cheap,
)
from monitor.reports.checking import findings
from monitor.reports.checking.blotter import Checked, Verification
from monitor.reports.checking.costs import Breakdown, Total, grand_total
from monitor.reports.checking.findings import cell
from monitor.reports.checking.marks import Mark
from monitor.reports.checking.positions import CheckedBook, CheckedPosition, Outcome, Valuation
from monitor.reports.terminal import TableRow, entry_lines, full_text_remark, wrapped
from monitor.text import counted

_TRADE_HEADINGS = ("Time", "Symbol", "You", "Price", "Fair", "Ticks", "±", "Dollars", "Id")
_GROUP_HEADINGS = ("Trades", "Face", "Ticks", "Dollars", "95% interval")
_MARK_HEADINGS = ("Symbol", "Fair", "Points", "± ticks", "Last", "Age")
_POSITION_HEADINGS = ("Symbol", "Position", "Book", "Fair", "Ticks", "±", "Dollars", "Outcome")
_UNCERTAINTY = "± is one standard deviation of the fair price, in ticks."


def blotter_lines(result: Verification, breakdown: Breakdown | None) -> Iterator[str]:
    """A row for each trade, or with a breakdown for each group, and then the totals."""
    rows = result.rows
    if not rows:
        yield "The blotter holds no trades."
        return
    table = _group_lines(rows, breakdown) if breakdown else _trade_lines(rows)
    closing = [
        *(findings.breakdown_result(breakdown) if breakdown else ()),
        findings.blotter_count(rows),
        *findings.blotter_result(rows),
        *findings.blotter_caveats(rows),
        *findings.exclusion_result(result.exclusion, result.is_tape_partial),
    ]
    yield from _with_warnings(result.warnings, table, closing)


def marks_lines(result: Valuation) -> Iterator[str]:
    """A row for each position of the book, or if there is none for each symbol."""
    marker, book = result.marker, result.book
    if not result.marks:
        return wrapped("The book holds no positions." if book else marker.why_none())
    closing = list(findings.exclusion_result(marker.exclusion))
    if book is None:
        return _with_warnings(result.warnings, _mark_lines(marker.moment, result.marks), closing)
    closing = [findings.book_count(book), *findings.book_result(book), *closing]
    return _with_warnings(result.warnings, _position_lines(marker.moment, book), closing)


def _with_warnings(
    warnings: Sequence[str], table: Iterable[str], closing: Sequence[str]
) -> Iterator[str]:
    """Puts the warnings before the table. A long table scrolls them away, so they are repeated."""
    lines = list(table)
    for warning in warnings:
        yield from (*wrapped(warning), "")
    yield from lines
    for paragraph in filter(None, [" ".join(closing), *(warnings if len(lines) > 20 else ())]):
        yield from ("", *wrapped(paragraph))


def _trade_lines(rows: Sequence[Checked]) -> Iterator[str]:
    # A row that could not be read has no day, and stays under the title of its neighbours.
    day = next((row.trading_day for row in rows if row.trading_day), None)
    entries = []
    for row in rows:
        day = row.trading_day or day
        title = f"{long_day(day)}, New York time" if day else "No row could be read"
        remarks = [*full_text_remark("symbol", row.symbol), *findings.trade_remarks(row)]
        entries.append(TableRow(title, _trade_cells(row), remarks))
    yield from entry_lines(_TRADE_HEADINGS, entries, "<<<<<>>>")
    key = [_UNCERTAINTY] * any(row.fair_price is not None for row in rows)
    if any(row.gain_ticks is not None for row in rows):
        key.insert(0, "B is your purchase and S your sale; + is for you and - against.")
    if any(row.is_anomaly for row in rows):
        key.append("* marks a flag.")
    yield from ("", *wrapped(" ".join(key))) if key else ()


def _trade_cells(row: Checked) -> tuple[str, ...]:
    size = None if row.size is None else face(row.size, bool(row.size_capped))
    distance = cell(rich_or_cheap, row.residual_ticks)
    return (
        cell(clock, row.executed_at) + "*" * bool(row.is_anomaly),
        row.symbol or "-",
        " ".join(filter(None, [row.side, size])) or "-",
        cell(in_32nds, row.price),
        cell(in_32nds, row.fair_price),
        distance if row.gain_ticks is None else figure(row.gain_ticks, "+"),
        cell(figure, row.uncertainty_ticks),
        cell(dollars, row.gain_dollars, "+"),
        row.trade_id or "",
    )


def _group_lines(rows: Sequence[Checked], breakdown: Breakdown) -> Iterator[str]:
    title = "Gain against fair prices: + is for you and - against"
    entries = [
        TableRow(title, _group_cells(total), full_text_remark(breakdown.column, total.group))
        for total in [*breakdown.totals, grand_total(rows)]
    ]
    yield from entry_lines((breakdown.column, *_GROUP_HEADINGS), entries, "<>>>>")
    # The rows themselves are not shown, so this gives the commonest reason for skipping one.
    reasons = Counter(row.unscored_reason for row in rows if row.unscored_reason)
    if reasons:
        reason, count = reasons.most_common(1)[0]
        others = " Without --by, each of the others gives its reason." * (len(reasons) > 1)
        yield from ("", *wrapped(f"{counted(count, 'row')} not checked: {reason}.{others}"))


def _group_cells(total: Total) -> tuple[str, ...]:
    interval = findings.dollar_range(total) if total.face else findings.tick_range(total)
    everything = total.trades + total.left_out
    return (
        total.group or findings.BLANK,
        f"{total.trades:,} of {everything:,}" if total.left_out else f"{total.trades:,}",
        cell(findings.rounded_face, total.face),
        cell(findings.hundredths, total.gain_ticks),
        cell(dollars, total.gain_dollars, "+"),
        interval,
    )


def _mark_lines(moment: datetime, marks: Sequence[Mark]) -> Iterator[str]:
    title = _title(moment)
    entries = [
        TableRow(title, _mark_cells(mark), full_text_remark("symbol", mark.symbol))
        for mark in marks
    ]
    yield from entry_lines(_MARK_HEADINGS, entries, "<<>><")
    yield ""
    for caveat in dict.fromkeys(mark.caveat for mark in marks if mark.caveat):
        named = [mark.symbol or "" for mark in marks if mark.caveat == caveat]
        yield from wrapped(f"* {coupons(named)}: {caveat.removesuffix('.')}.")
    last = "Last is the latest trade by then that is neither flagged nor special."
    yield from wrapped(f"{_UNCERTAINTY} {last}")


def _mark_cells(mark: Mark) -> tuple[str, ...]:
    return (
        mark.symbol or "-",
        cell(in_32nds, mark.fair_price) + "*" * bool(mark.caveat),
        cell("{:.4f}".format, mark.fair_price),
        cell("{:.2f}".format, mark.uncertainty_ticks),
        cell(in_32nds, mark.last_price),
        cell(duration, mark.marked_at - mark.last_trade_at if mark.last_trade_at else None),
    )


def _position_lines(moment: datetime, book: CheckedBook) -> Iterator[str]:
    entries = [
        TableRow(
            _title(moment),
            _position_cells(row),
            [*full_text_remark("symbol", row.mark.symbol), *findings.position_remarks(row)],
        )
        for row in book.rows
    ]
    yield from entry_lines(_POSITION_HEADINGS, entries, "<><<>>>")
    yield ""
    yield from wrapped(
        "Ticks is the book's price less the fair price, and Dollars what that adds to the book's "
        f"value. {_UNCERTAINTY}"
    )


def _position_cells(position: CheckedPosition) -> tuple[str, ...]:
    mark, row = position
    return (
        mark.symbol or "-",
        cell(findings.signed_face, row.position),
        cell(in_32nds, row.book_price),
        cell(in_32nds, mark.fair_price),
        cell(figure, row.difference_ticks, "+"),
        cell(figure, mark.uncertainty_ticks),
        cell(dollars, row.difference_dollars, "+"),
        row.outcome.upper() if row.outcome == Outcome.OUTSIDE else row.outcome,
    )


def _title(moment: datetime) -> str:
    return f"{long_day(trading_day(moment))}, at {clock(moment)} New York time"
