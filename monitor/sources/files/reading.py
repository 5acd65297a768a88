"""Leads a file through the steps of reading, so that every one of its rows is accounted for."""

from collections.abc import Iterable, Iterator, Sequence
from datetime import tzinfo
from itertools import chain, groupby, islice
from pathlib import Path
from typing import NamedTuple

from monitor.config.files import FileSettings
from monitor.errors import InputError
from monitor.market.instruments import parse_terms
from monitor.market.report_columns import ReportColumns
from monitor.market.times import NEW_YORK
from monitor.market.trade import RejectedRow, TradeReport
from monitor.sources.files.account import Account
from monitor.sources.files.batches import Batch, Row, Table, filled
from monitor.sources.files.block_defaults import BlockDefaults
from monitor.sources.files.blocks import Block, HeadedTable, Stretch
from monitor.sources.files.checks import TITLE, TRAILER, Checks, RowCounts
from monitor.sources.files.column_names import header_key
from monitor.sources.files.conventions import Conventions
from monitor.sources.files.first_release import with_misreadings
from monitor.sources.files.headers import (
    HEADER_SEARCH_ROWS,
    Header,
    first_header,
    known_roles,
    why_no_header,
)
from monitor.sources.files.row_reader import FileState, Outcome, RowReader
from monitor.sources.files.titles_and_trailers import resembles_trade
from monitor.sources.files.unpacking import Member, open_members
from monitor.sources.spds.capture import read_capture
from monitor.text import storable

CHUNK_ROWS = 10_000
_MOST_REASON_CHARACTERS = 600


class Chunk(NamedTuple):
    """Some consecutive rows of a file. From `read_file`, the reports are `ReportColumns`."""

    reports: Sequence[TradeReport]
    rejects: list[RejectedRow]

    @property
    def part(self) -> int:
        """Which file of an archive the rows are from. Two files may hold the same trade."""
        return getattr(self.reports, "part", 0)


class FileRow(NamedTuple):
    """One row of a file, with the trade that it gives or the reason why it gives none."""

    origin: str  # the file and sheet
    line: int | None
    cells: dict[str, str]  # by the names of their columns
    report: TradeReport | None
    reason: str | None = None
    assumed_zone: tzinfo | None = None  # None if the row or the file states its zone


class _Piece(NamedTuple):
    """What became of some rows, both as `read_file` gives them and as `read_rows` does."""

    reports: Sequence[TradeReport]
    rejects: list[RejectedRow]
    rows: Iterable[FileRow]  # made only if they are asked for


def read_file(
    path: Path | str,
    settings: FileSettings,
    *,
    zone: str | None = None,
    symbol: str | None = None,
    skip_bad_rows: bool = False,
    name: str | None = None,
    require_line_end: bool = False,
    account: Account | None = None,
) -> Iterator[Chunk]:
    """The rows of a file, or of standard input for "-", in the file's order.

    `zone` and `symbol` apply to rows that state none. `name` stands for the path in messages.
    With `require_line_end`, a last line that has none is a bad row. `account` is told how the file
    was read.

    Raises InputError with the file, the line and the cause. That may come after some chunks, and
    then none of them should be stored. With `skip_bad_rows`, only a fault of the whole file raises.
    """
    account = account or Account()
    with open_members(path, name, settings, account, require_line_end=require_line_end) as members:
        reading = _Reading(members, settings, account, zone, symbol, skip_bad_rows)
        for part, member in enumerate(members):
            yield from _chunks(reading.pieces(member), part)
        reading.file.checks.conclude()


def read_rows(
    path: Path | str,
    settings: FileSettings,
    *,
    zone: str | None = None,
    symbol: str | None = None,
    skip_bad_rows: bool = False,
    name: str | None = None,
    account: Account | None = None,
) -> list[FileRow]:
    """Reads a file as `read_file` does, but gives each row with its line and its own cells.

    Bad rows and rows that are no trades, such as quotes, are included. Titles and trailers are not.
    """
    account = account or Account()
    with open_members(path, name, settings, account) as members:
        reading = _Reading(members, settings, account, zone, symbol, skip_bad_rows)
        rows = [row for each in members for piece in reading.pieces(each) for row in piece.rows]
        reading.file.checks.conclude()
    tables = (table for _, table in groupby(rows, lambda row: row.origin))
    return [row for table in tables for row in sorted(table, key=lambda row: row.line or 0)]


def _chunks(pieces: Iterable[_Piece], part: int) -> Iterator[Chunk]:
    """Joins small pieces, such as those of short blocks and sheets."""
    reports: list[ReportColumns] = []
    rejects: list[RejectedRow] = []
    count = 0
    for piece in pieces:
        reports += [ReportColumns.of(piece.reports)] if piece.reports else []
        rejects += piece.rejects
        count += len(piece.reports) + len(piece.rejects)
        if count >= CHUNK_ROWS / 2:
            yield Chunk(ReportColumns.joined(reports, part), rejects)
            reports, rejects, count = [], [], 0
    if count:
        yield Chunk(ReportColumns.joined(reports, part), rejects)


class _Reading:
    """One file, with all the tables that it holds."""

    def __init__(
        self,
        members: list[Member],
        settings: FileSettings,
        account: Account,
        zone: str | None,
        symbol: str | None,
        skip_bad_rows: bool,
    ) -> None:
        self._settings, self._account, self._skip_bad_rows = settings, account, skip_bad_rows
        tables = [table for member in members for table in member.tables]
        self._headed = {
            table: HeadedTable(table, settings, *found)
            for table in tables
            if (found := first_header(table, settings))
        }
        defaults = BlockDefaults(zone, symbol, account, among_several=len(self._headed) > 1)
        if not self._headed and not any(member.capture for member in members):
            raise self._no_header_anywhere(tables)
        headers = [block.header for each in self._headed.values() for block in each.first_blocks]
        conventions = Conventions(self._all_batches, headers, settings, account)
        self.file = FileState(settings, account, conventions, defaults, Checks(account))

    def pieces(self, member: Member) -> Iterator[_Piece]:
        tables = chain.from_iterable(map(self._table, member.tables))
        for piece in self._capture(member.capture, member.name) if member.capture else tables:
            self._account.count(piece.reports, len(piece.rejects))
            yield piece
        self.file.checks.compare_sheets(member.name)

    def _all_batches(self) -> Iterator[tuple[Header, Batch]]:
        for headed in self._headed.values():
            yield from ((each.block.header, each.trades) for each in headed.stretches(CHUNK_ROWS))

    def _capture(self, path: Path, name: str) -> Iterator[_Piece]:
        """A malformed message is the feed's fault, so it never stops the reading of a capture."""
        self._account.ways["a capture of the SPDS feed"] += 1
        self._account.zones[f"{NEW_YORK}, by the feed's specification"] = None
        with path.open("rb") as stream:
            messages = read_capture(stream, name, self._settings, self._account.passed_over)
            while some := list(islice(messages, CHUNK_ROWS)):
                reports = [each for each in some if isinstance(each, TradeReport)]
                rejects = [each for each in some if isinstance(each, RejectedRow)]
                rows = [FileRow(name, None, {}, report) for report in reports]
                rows += [FileRow(name, each.line, {}, None, each.reason) for each in rejects]
                yield _Piece(reports, rejects, rows)

    def _table(self, table: Table) -> Iterator[_Piece]:
        if not (headed := self._headed.get(table)):
            yield from self._table_without_header(table)
            return
        self._warn_of_absent_columns(headed)
        readers: dict[Block, RowReader] = {}  # of the blocks that begin at the same row
        counts = RowCounts()
        for stretch in headed.stretches(CHUNK_ROWS):
            block = stretch.block
            self._account.passed_over.update([TITLE] * stretch.titles)
            if stretch.trades:
                if block not in readers:
                    readers = {old: readers[old] for old in readers if old.number == block.number}
                    readers[block] = RowReader(headed, block, stretch.trades, self.file)
                outcome = readers[block].read(stretch.trades)
                counts.add(block.number, len(stretch.trades), len(outcome.passed_over))
                yield self._trades(outcome, readers[block])
            yield self._trailers(headed, stretch, counts)

    def _trades(self, outcome: Outcome, reader: RowReader) -> _Piece:
        table = reader.headed.table
        reports = ReportColumns(with_misreadings(outcome, reader))
        self.file.checks.add(table, reports)
        self._account.passed_over.update(row.reason or "" for row in outcome.passed_over)
        bad = self._bad_rows(table, reader.header, outcome.failed)
        return _Piece(reports, bad.rejects, chain(_file_rows(outcome, reader, reports), bad.rows))

    def _trailers(self, headed: HeadedTable, stretch: Stretch, counts: RowCounts) -> _Piece:
        """Passes over the trailers. One whose count of rows is wrong is a bad row."""
        bad = []
        for row in stretch.trailers:
            self.file.defaults.check_note(headed, " ".join(row.cells))
            if complaint := counts.complaint(stretch.block.number, row.cells):
                bad.append(row.with_reason(row.reason or complaint))
            else:
                self._account.passed_over[TRAILER] += 1
        return self._bad_rows(headed.table, None, bad)

    def _bad_rows(self, table: Table, header: Header | None, rows: list[Row]) -> _Piece:
        """Every bad row of a table comes here. It stops the reading, unless it is to be skipped."""
        rejects, file_rows = [], []
        for row in rows:
            number, reason = row.number, storable(row.reason or "")
            if len(reason) > _MOST_REASON_CHARACTERS:  # it quotes a huge cell
                reason = f"{reason[:100]}...{reason[-200:]}"
            if not self._skip_bad_rows:
                raise InputError(f"{table.place(number)}: {reason}")
            text = storable(table.delimiter.join(row.cells))
            rejects.append(RejectedRow(table.origin, number or None, reason, text))
            named = header.named_cells(row.cells) if header else {}
            file_rows.append(FileRow(table.origin, number or None, named, None, reason))
        return _Piece([], rejects, file_rows)

    def _warn_of_absent_columns(self, headed: HeadedTable) -> None:
        """A name in files.columns may be meant for other files, but it may also be misspelt."""
        names = set(map(header_key, headed.first_blocks[0].header.names))
        for role, column in self._settings.columns.items():
            if column and header_key(column) not in names:
                origin = headed.table.origin
                self._account.warn(f"{origin}: no column {column!r} (files.columns.{role})")

    # Tables that have no header.

    def _table_without_header(self, table: Table) -> Iterator[_Piece]:
        """A sheet of notes is left out, but one that seems to hold trades must not be lost."""
        if self._holds_trades(table):
            row = self._nearest_header(table)
            row = row.with_reason(f"{row.reason}; none of its rows was read")
            yield self._bad_rows(table, None, [row])
        elif _first_rows(table):
            self._account.warn(f"{table.origin}: left out, as it holds no trades")

    def _no_header_anywhere(self, tables: list[Table]) -> InputError:
        for table in chain(filter(self._holds_trades, tables), filter(_first_rows, tables)):
            row = self._nearest_header(table)
            return InputError(f"{table.place(row.number)}: {row.reason}")
        what = "file is empty" if tables else "archive holds no file of trades"
        return InputError(f"{self._account.name}: the {what}")

    def _holds_trades(self, table: Table) -> bool:
        rows = [row.cells for row in _first_rows(table)]
        if parse_terms(table.name or ""):  # the sheet is named after a TBA
            return len(rows) > 1
        has_known_names = any(known_roles(cells, self._settings) for cells in rows)
        return sum(map(resembles_trade, rows)) >= (1 if has_known_names else 2)

    def _nearest_header(self, table: Table) -> Row:
        """The row that is most like a header, with the reason why it is none."""
        row = max(
            _first_rows(table),
            key=lambda row: (len(known_roles(row.cells, self._settings)), len(filled(row.cells))),
        )
        if resembles_trade(row.cells):
            return row.with_reason("there is no header; add one such as timestamp,symbol,price")
        return row.with_reason(why_no_header(row.cells, self._settings))


def _first_rows(table: Table) -> list[Row]:
    return list(islice((row for row in table.rows() if filled(row.cells)), 2 * HEADER_SEARCH_ROWS))


def _file_rows(outcome: Outcome, reader: RowReader, reports: ReportColumns) -> Iterator[FileRow]:
    """The rows that gave a report or were passed over, each with its own cells."""
    origin, named = reader.headed.table.origin, reader.header.named_cells
    rows = map(outcome.batch.row, outcome.batch.living())
    for row, report, states_zone in zip(rows, reports, outcome.states_zone, strict=True):
        zone = None if states_zone or reader.zone.is_stated else reader.zone.zone
        yield FileRow(origin, row.number, named(row.cells), report, None, zone)
    for row in outcome.passed_over:
        reason = f"the row is no TBA trade ({row.reason})"
        yield FileRow(origin, row.number, named(row.cells), None, reason)
