"""How the first release read a row, where that differs from how it is read now.

A file that is imported again must not be stored twice, even if its reading was corrected since.
Usually the ledger knows the file by its bytes, but the first release did not record its files. So
its reading of each row is worked out here, and the ledger looks for a stored row with those terms.

Nothing here changes a report, and `reading` makes the only call. The names and rules below describe
code that was released, so they never change.
"""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.config.files import ColumnRole
from monitor.errors import InputError
from monitor.market.codes import is_blank
from monitor.market.instruments import canonical_symbol, parse_terms
from monitor.market.report_columns import MISREADING, Misreading, objects
from monitor.market.times import NEW_YORK
from monitor.sources.files import time_forms as forms
from monitor.sources.files.batches import EXCEL_EPOCH, PADDING, Batch
from monitor.sources.files.column_names import header_key, zone_of
from monitor.sources.files.headers import Header
from monitor.sources.files.numbers import read_price, read_size
from monitor.sources.files.row_reader import Columns, FileState, Outcome, RowReader

_UNITS = {"mm": "MM", "millions": "MM", "000s": "K", "000": "K", "thousands": "K", "usd": ""}
# For each role: the names that the first release knew, best first, and the endings they could have.
_NAMES: dict[ColumnRole, tuple[str, str]] = {
    "time": (
        "executedat executiontimestamp executiondatetime tradetimestamp tradedatetime timestamp "
        "datetime dateandtime tradedat executed transacttime ts "
        "tradeexecutiontime trdexctntm executiontime exectime tradetime time",
        "utc gmt et est edt ny newyork eastern london",
    ),
    "price": (
        "price tradeprice executionprice execprice reportedprice rptdpr lastsaleprice lastprice "
        "pxlast lastpx tradepx px last",
        "32nds decimal points usd",
    ),
    "size": (
        "size tradesize quantity qty reportedtradevolume entrdvolqt asciirptdvoltx volume vol face "
        "facevalue faceamount par paramount parvalue notional amount",
        " ".join(_UNITS),
    ),
}
_SIDES = dict.fromkeys(("B", "BUY", "BOUGHT"), "B") | dict.fromkeys(("S", "SELL", "SOLD"), "S")


def with_misreadings(outcome: Outcome, reader: RowReader) -> Columns:
    """The outcome's columns, with one added if the first release read any row differently.

    The added column has a `Misreading` for each such row, and None for the others.
    """
    header, headed, now = reader.header, reader.headed, outcome.columns
    # The first release refused blocks side by side, and read layouts that state a zone rightly.
    if len(header.own) < len(header.names) or header.layout.zone or not len(now["price"]):
        return now
    batch, is_read = outcome.batch.trial(), outcome.batch.alive
    then: Columns = {}  # the columns as it read them, in which None means "the same as now"
    with suppress(InputError):
        columns = _times(batch, reader) | _terms(batch, reader.block.header, reader.file)
        then = {name: column[is_read] for name, column in columns.items()}
    if "symbol" in then:
        then["symbol"] = np.where(then["symbol"].astype(bool), then["symbol"], now["symbol"])
    nothing = np.full(len(now["price"]), None, object)
    # It also stored the rows of every stacked block under the symbol of the first.
    block = reader.block
    is_merged = (
        not block.header.has_symbols and block.instruments != headed.first_blocks[0].instruments
    )
    differs = np.full(len(nothing), is_merged)
    for name, column in then.items():
        differs |= (column != now.get(name, nothing)) & (column != nothing)
    differs &= batch.alive[is_read]  # a row that it could not read was never stored
    if not differs.any():
        return now
    # A misread year gave a CUSIP another year too. In a Misreading, None stands for any symbol.
    if is_merged or headed.table.excel_epoch != EXCEL_EPOCH:
        then["symbol"] = nothing
    fields = now | {"price": nothing} | then
    values = (fields.get(name, nothing)[differs].tolist() for name in Misreading._fields)
    misreadings = nothing.copy()
    misreadings[differs] = objects(list(map(Misreading, *values)))
    return now | {MISREADING: misreadings}


def _find(header: Header, role: ColumnRole, file: FileState) -> tuple[int | None, str]:
    """The place of the column that it read for a role, and the ending of that column's name."""
    mapped = file.settings.columns
    if role in mapped or (role == "time" and "timestamp" in mapped):
        return header.place(role), ""
    places = {header_key(name): place for place, name in reversed(list(enumerate(header.names)))}
    names, suffixes = _NAMES[role]
    for name in names.split():
        for suffix in ("", *suffixes.split()):
            if name + suffix in places:
                return places[name + suffix], suffix
    return None, ""


def _times(batch: Batch, reader: RowReader) -> Columns:
    """Its times, if they may differ. It took zones only from the cell, --tz or the header."""
    header, table, file = reader.header, reader.headed.table, reader.file
    found, _ = _find(header, "time", file)
    place = header.roles["time"][0] if found is None else found
    is_same_column = place == header.place("time")
    stated = header.zone if is_same_column else zone_of(header.names[place])
    zone = file.defaults.given_zone or stated or NEW_YORK
    times = batch.column(place)
    first = times[batch.living()[0]]
    dummy = forms.match_date(forms.tidied(first))
    believed_dummy_zone = dummy and forms.is_dummy_date(dummy[0]) and first.endswith("Z")
    is_plain_format = not table.utc_columns and table.excel_epoch == EXCEL_EPOCH
    is_same_zone = zone == reader.zone.zone and "zone" not in header.roles
    if is_same_column and is_same_zone and is_plain_format and not believed_dummy_zone:
        return {}
    table = replace(table, utc_columns=frozenset(), excel_epoch=EXCEL_EPOCH)
    column = replace(
        reader.times, table=table, name=header.names[place], zone=zone, warn=lambda _: None
    )
    dates = batch.column(None if header.place("date") == place else header.place("date"))
    zones = ["UTC" if believed_dummy_zone else ""] * len(batch)
    return {"executed_at": column.read(batch, times, dates, zones).utc}


def _terms(batch: Batch, header: Header, file: FileState) -> Columns:
    """It preferred other columns of prices and sizes, and kept most sides and ids as written."""
    then: Columns = {}
    mark_of = file.conventions.decimal_mark

    def read(place: int | None, parse: Any) -> NDArray[np.object_]:
        return batch.convert(parse, batch.column(place))

    price, _ = _find(header, "price", file)
    if price not in (None, header.place("price")):
        then["price"] = read(price, lambda cell: read_price(cell, mark_of))
    size, suffix = _find(header, "size", file)
    if size != header.place("size"):
        unit = _UNITS.get(suffix, "")
        then["size"] = read(size, lambda cell: read_size(cell, mark_of, unit, file.settings).face)
    if "symbol" in header.roles and "settlement" in header.roles:
        then["symbol"] = read(header.place("symbol"), _undated_symbol)
    if "side" in header.roles:
        then["side"] = read(header.place("side"), _side)
    if "trade_id" in header.roles and not header.layout.old_terms_prefix:
        ids = header.column(batch, "trade_id")
        if set("".join(ids)) & set(".,+='"):  # an id without these marks is read as it always was
            then["source_id"] = batch.convert(_id, ids)
    return then


def _undated_symbol(cell: str) -> str | None:
    """It knew only plain tickers, so it gave no other spelling the month of a settlement column."""
    text = cell.strip(PADDING).upper()
    terms = parse_terms(text)
    is_unknown = terms and not terms.month and ("ALL" in text or not text.startswith(terms.ticker))
    return canonical_symbol(text, None) if is_unknown else None


def _side(cell: str) -> str | None:
    text = cell.strip(PADDING)
    word = re.sub(r"^(\w)\s*-\s*\w.*", r"\1", text.upper())  # as in B-Buy
    return None if is_blank(text) else _SIDES.get(word, text)


def _id(cell: str) -> str | None:
    """It took any ="..." in a cell for Excel's way of marking text."""
    text = re.sub(r'="(.*)"', r"\1", cell)
    return None if is_blank(text := text.strip(PADDING)) else text
