"""Turns the rows of one block into trade reports, a batch at a time and column by column."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.config.files import ColumnRole, FileSettings
from monitor.market import codes
from monitor.market.cusips import parse_any_cusip
from monitor.market.instruments import parse_terms
from monitor.market.prices import snap_to_grid
from monitor.market.report_columns import days_of_moments, objects
from monitor.market.trade import Action
from monitor.sources.files.account import Account, listed
from monitor.sources.files.batches import Batch, Mask, Row, filled, trimmed
from monitor.sources.files.block_defaults import BlockDefaults
from monitor.sources.files.blocks import Block, HeadedTable
from monitor.sources.files.checks import Checks
from monitor.sources.files.column_names import is_of_a_fill
from monitor.sources.files.conventions import Conventions
from monitor.sources.files.feed_messages import read_message_id, split_corrections
from monitor.sources.files.headers import Header
from monitor.sources.files.layouts import ANY_OTHER, PLAIN
from monitor.sources.files.numbers import Size, read_id, read_price, read_size
from monitor.sources.files.other_columns import UnreadColumns, with_roles_from_cells
from monitor.sources.files.row_kinds import Kind, KindReader, yes_or_no
from monitor.sources.files.time_columns import Moments, TimeColumn, read_trade_times
from monitor.text import counted

Columns = dict[str, NDArray[Any]]  # by the fields of TradeReport

_SPLIT_PRICE = re.compile(r"\d+,\d*[1-9]")  # not a whole price and a size, which would end in zero


@dataclass
class FileState:
    """What the blocks of one file share."""

    settings: FileSettings
    account: Account
    conventions: Conventions
    defaults: BlockDefaults
    checks: Checks
    # This is set by the batch that has the first minus. To know it from the first row on, every
    # file would have to be read twice.
    has_signed_sizes: bool = False


class Outcome(NamedTuple):
    """What became of a batch. Each of its rows gave a report, failed, or was passed over."""

    columns: Columns
    batch: Batch  # whose living rows are those of the reports
    states_zone: Mask  # for each report, whether its own row gave its zone
    failed: list[Row]  # each with its reason
    passed_over: list[Row]  # each with a noun, such as "quote", as its reason


class RowReader:
    """Reads the rows of one block. `sample` shows what its columns of no known name hold."""

    def __init__(self, headed: HeadedTable, block: Block, sample: Batch, file: FileState) -> None:
        self.headed, self.block, self.file = headed, block, file
        header = self.header = with_roles_from_cells(block.header, sample, file.settings)
        self._unread = UnreadColumns(header, file.settings)
        titled = file.defaults.kind(headed, block)
        self._kinds = KindReader(header, titled, file.settings, file.conventions.has_fills)
        self.zone = file.defaults.zone(headed, block)
        self._default = file.defaults.symbol(headed, block, header.has_symbols)
        if not (self._default or header.has_symbols):
            raise file.defaults.no_symbol(headed, self._unread.names)
        names = header.name("time"), header.name("date")
        self.times = TimeColumn(headed.table, *names, self.zone.zone, file.conventions, self._warn)
        file.account.ways[header.describe(self._default and self._default.source)] += 1
        file.account.unread.update(dict.fromkeys(self._unread.names))

    def read(self, given: Batch) -> Outcome:
        if doubts := list(self._unread.doubts(given)):
            self._warn(
                f"not read, though it could change what a row means: {', '.join(doubts)}. Give a "
                "column its role in files.columns, or list it in files.harmless_columns"
            )
        # `sources` has the index in `given` of each row of `batch`.
        batch, sources, is_old_terms = split_corrections(given, self.header)
        columns, nouns = self._kinds_of_rows(batch)
        columns["action"][is_old_terms] = Action.CANCEL
        moments = read_trade_times(batch, self.header, self.times)
        columns["executed_at"] = moments.utc
        columns |= self._sizes(batch, columns["action"], columns["side"])
        columns |= self._instruments(batch, moments)
        columns |= self._ids_and_prices(batch, columns["action"] == Action.CANCEL)
        columns |= self._details(batch)

        faults = {int(sources[index]): reason for index, reason in batch.faults.items()}
        passed_over = {int(sources[index]): nouns[index] for index in np.flatnonzero(nouns)}
        batch.alive &= ~np.isin(sources, list(faults))  # both halves of a correction, or neither
        self._note_zones(batch.alive, moments, columns["conditions"])
        return Outcome(
            {name: column[batch.alive] for name, column in columns.items()},
            batch,
            moments.states_zone[batch.alive],
            [given.row(at).with_reason(faults[at]) for at in sorted(faults)],
            [given.row(at).with_reason(noun) for at, noun in passed_over.items()],
        )

    def _kinds_of_rows(self, batch: Batch) -> tuple[Columns, NDArray[np.object_]]:
        """Leaves alive only the whole rows that belong on the tape.

        Gives each row's action, conditions and side, and a noun for each that is passed over.
        """
        header = self.header
        fail_split_rows(batch, header)
        cells = [self._cells_of_kind(batch, place) for place in self._kinds.places]
        actions, conditions, sides, nouns = batch.convert(self._kinds.read, *cells, default=Kind())
        if is_of_a_fill(header.name("price")) and is_of_a_fill(header.name("size")):
            # A row with neither a fill's price nor its size is the order above the fills.
            fill = header.column(batch, "price"), header.column(batch, "size")
            is_unfilled = batch.convert(_are_blank_or_zero, *fill).astype(bool)
            nouns[is_unfilled & (actions == Action.TRADE) & ~nouns.astype(bool)] = "order"
        batch.alive &= ~nouns.astype(bool)
        # Only now can short rows fail, since a control message of the feed is rightly short.
        last_essential = max(header.essential_places)
        for index, row in batch.irregular.items():
            if len(row.cells) <= last_essential:
                batch.fail(index, _wrong_width(row, header))
        for name, words in self._kinds.take_unknown_words().items():
            self._warn(
                f"rows with {listed(sorted(words))} in the column {name!r} are read as plain "
                "trades; if they are not, say what they are in files.codes"
            )
        return {"action": actions, "conditions": conditions, "side": sides}, nouns

    def _cells_of_kind(self, batch: Batch, place: int) -> list[str]:
        """Outside FINRA's files the product "MBS" may include TBAs, so there the symbol decides."""
        header, cells = self.header, batch.column(place)
        if place != header.place("product") or header.layout is not PLAIN:
            return cells

        def product(cell: str, *names: str) -> str:
            return cell if any(names) and not any(map(self.headed.meanings.is_tba, names)) else ""

        names = header.column(batch, "symbol"), header.column(batch, "cusip")
        return batch.convert(product, cells, *names, default="").tolist()

    def _note_zones(self, is_read: Mask, moments: Moments, conditions: NDArray[Any]) -> None:
        """Tells the user which zones were used, and has the hours checked if one was assumed."""
        account, (zone, source, _) = self.file.account, self.zone
        if (is_read & moments.states_zone).any():
            account.zones["in the zones that they state"] = None
        if (is_bare := is_read & ~moments.states_zone).any():
            account.zones[f"{zone}, {f'by {source}' if source else 'assumed'}"] = None
            if not source:
                self.file.checks.add_assumed_times(moments.written[is_bare], conditions[is_bare])
                if caution := self.header.layout.zone_caution:
                    self._warn(caution)

    def _sizes(self, batch: Batch, actions: NDArray[Any], sides: NDArray[Any]) -> Columns:
        """The sizes, and the sides that their signs give in a file that states none."""
        header, file = self.header, self.file
        if "size" not in header.roles:
            return {}
        cells = header.column(batch, "size"), header.column(batch, "size_cap")
        faces, are_caps, signs = batch.convert(self._size, *cells, default=Size(None, False, 0))
        # The minus of a cancel or a reversal says only that a trade is taken back.
        signs = signs.astype(int) * ((actions == Action.TRADE) | (actions == Action.CORRECTION))
        has_minus = (signs < 0).any()
        if has_minus and "side" in header.roles and not file.conventions.signs_follow_sides:
            for index in batch.living(signs < 0):
                batch.fail(
                    index,
                    "the size is negative, though others on its side are not; if that takes a "
                    "trade back, give the row the status 'reversal'",
                )
        elif has_minus:
            file.has_signed_sizes = True
            file.account.notes["Sizes: signed by side"] = None
        # Where rows state their sides, a blank side stays blank. Sizes may be signed from either
        # party's point of view there, and a size with no minus says nothing at all.
        if "side" in header.roles or any(sides):
            if not all(sides[batch.living(signs < 0)]):
                self._warn(
                    "some rows have a negative size and a blank side, and are stored with no side; "
                    'to take all sides from the signs, set files.columns = { side = "" }'
                )
        elif file.has_signed_sizes:
            sides[signs < 0], sides[signs > 0] = "S", "B"
        return {"size": faces, "size_capped": are_caps, "side": sides}

    def _size(self, cell: str, cap: str) -> Size:
        file = self.file
        size = read_size(cell, file.conventions.decimal_mark, self.header.size_unit, file.settings)
        is_estimate = size.face is not None and trimmed(cap).upper() == "E"  # FINRA's mark of a cap
        return size._replace(is_cap=True) if is_estimate else size

    def _instruments(self, batch: Batch, moments: Moments) -> Columns:
        days = _new_york_days(moments.utc, batch.alive).tolist()
        roles: tuple[ColumnRole, ...] = ("symbol", "cusip", "coupon", "settlement")
        cells = [self.header.column(batch, role) for role in roles]
        fields = batch.convert(self._instrument, days, *cells, default=("", None, None))
        return dict(zip(("symbol", "settles_on", "cusip"), fields, strict=True))

    def _instrument(self, traded_on: date, *cells: str) -> tuple[str, date | None, str | None]:
        """The symbol to store, the settlement date, and the CUSIP if only that gives the stack."""
        symbol, cusip, coupon, settlement = map(trimmed, cells)
        meanings, default = self.headed.meanings, self._default
        if default and (
            (codes.is_blank(symbol) and codes.is_blank(cusip))
            or (default.completes_rows and meanings.adds_to(symbol, default.symbol))
        ):
            symbol = default.symbol
        settles_on = self.times.day(settlement)
        name = meanings.stored_symbol(symbol, cusip, coupon, settles_on or settlement, traded_on)
        self.file.checks.settlement(name, traded_on, settles_on)
        cusip = meanings.of(cusip)
        needs_cusip = parse_any_cusip(cusip) and not (parse_terms(name) or parse_any_cusip(name))
        return name, settles_on, cusip if needs_cusip else None

    def _ids_and_prices(self, batch: Batch, is_cancel: Mask) -> Columns:
        header = self.header
        parse = read_message_id if header.layout.old_terms_prefix else read_id
        ids = batch.convert(parse, header.column(batch, "trade_id"))
        originals = batch.convert(parse, header.column(batch, "original_id"))
        if header.layout.old_terms_prefix:
            ids[is_cancel] = None  # its number is the message's, not a trade's
        may_be_blank = is_cancel & (ids.astype(bool) | originals.astype(bool))
        cells = header.column(batch, "price"), may_be_blank.tolist()
        prices = batch.convert(self._price, *cells, default=0).astype(float)
        return {"source_id": ids, "original_id": originals, "price": prices}

    def _price(self, cell: str, may_be_blank: bool) -> float:
        """Only a cancel that names its trade by an id may leave the price blank."""
        if may_be_blank and _are_blank_or_zero(cell):
            return math.nan
        price = read_price(cell, self.file.conventions.decimal_mark)
        name = self.header.name("price")
        if "32" in name and re.fullmatch(r"\d+\.[0-3]\d[0-7]?", cell.strip()):
            self._warn(f"{name!r} has prices with a point, read as decimals")
        return snap_to_grid(price) if self.header.layout.old_terms_prefix else price

    def _details(self, batch: Batch) -> Columns:
        """The parties, and when the trade was reported. No trade is lost for a fault in these."""
        header, layout = self.header, self.header.layout
        parsers: dict[ColumnRole, tuple[str, Any]] = {
            "reporting_party": ("reporting_party", partial(self._party, "reporting_party")),
            "contra_party": ("contra_party", partial(self._party, "contra_party")),
            "report_date": ("reported_on", self._report_day),
            "original_report_date": ("original_reported_on", self._report_day),
            "disseminated": ("disseminated", yes_or_no),
        }
        columns: Columns = {
            field: batch.convert(parse, header.column(batch, role))
            for role, (field, parse) in parsers.items()
            if role in header.roles
        }
        if "report_time" in header.roles:
            trial, name = batch.trial(), header.name("report_time")
            times, dates = header.column(batch, "report_time"), header.column(batch, "report_date")
            column = replace(self.times, name=name, date_name=header.name("report_date"))
            reported = column.read(trial, times, dates, header.column(batch, "zone")).utc
            if not all(codes.is_blank(times[index]) for index in trial.faults):
                self._warn(f"some times in {name!r} could not be read")
            columns["reported_at"] = reported
            columns.setdefault("reported_on", _new_york_days(reported, trial.alive))
        if layout.numbering:
            columns["numbering"] = np.full(len(batch), layout.numbering, object)
        if layout.is_disseminated:
            columns.setdefault("disseminated", np.full(len(batch), True, object))
        return columns

    def _party(self, role: ColumnRole, cell: str) -> str | None:
        own, text = self.header.layout.codes.get(role, {}), trimmed(cell)
        if codes.is_blank(text):
            return None
        return codes.parse_party(own.get(text, own.get(ANY_OTHER, text)))

    def _report_day(self, cell: str) -> date | None:
        if _are_blank_or_zero(cell):
            return None
        with suppress(ValueError):
            if day := self.times.day(cell):
                return day
        self._warn("some dates of reports could not be read")
        return None

    def _warn(self, message: str) -> None:
        self.file.account.warn(f"{self.headed.table.origin}: {message}")


def fail_split_rows(batch: Batch, header: Header) -> None:
    """Fails the rows in which an unquoted value holds the delimiter, so that cells have shifted.

    Spare cells that are empty do no harm, unless a price such as 101,5 has pushed them there.
    """
    price, width = header.roles["price"][0], len(header.names)
    for index, row in batch.irregular.items():
        spare, price_and_next = row.cells[width:], ",".join(row.cells[price : price + 2])
        if filled(spare) or (spare and _SPLIT_PRICE.fullmatch(price_and_next)):
            advice = "a value that holds the delimiter needs quotes"
            batch.fail(index, f"{_wrong_width(row, header)}; {advice}")


def _wrong_width(row: Row, header: Header) -> str:
    columns = counted(len(row.cells), "column")
    return f"the row has {columns}, but the header has {len(header.names)}"


def _new_york_days(moments: NDArray[np.datetime64], is_known: Mask) -> NDArray[np.object_]:
    """The date of each moment that is known, and None for the others."""
    days = np.full(len(moments), None, object)
    distinct, places = days_of_moments(moments[is_known])
    days[is_known] = objects(distinct)[places]
    return days


def _are_blank_or_zero(*cells: str) -> bool:
    return all(codes.is_blank(text) or not text.strip("0.") for text in map(trimmed, cells))
