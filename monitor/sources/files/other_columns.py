"""The columns whose names give them no role.

Some get a role from what they hold: zones, symbols, or words such as Cancel. The rest stay unread.
The user is warned of any that could change what a row means, such as a column named Void.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

from monitor.config.files import FileSettings
from monitor.market.codes import is_blank
from monitor.market.prices import parse_price
from monitor.sources.files.batches import Batch, trimmed
from monitor.sources.files.column_names import (
    header_key,
    name_keys,
    name_words,
    size_unit_of,
    usual_role,
)
from monitor.sources.files.headers import Header
from monitor.sources.files.numbers import SAY_WHAT_M_IS, UNCLEAR_UNIT
from monitor.sources.files.row_kinds import tells_kind
from monitor.sources.files.symbols import Meanings
from monitor.sources.files.zones import named_zone

_ZONE_NAMES = re.compile(r"(time)?zone|tz(name|info)?|(utc|gmt|tz|timezone)offset(hours)?")
# What an unread column may be, by a word in its name.
_BY_NAME = {
    word: doubt
    for doubt, words in {
        "a kind of row": "type typ kind action event status state flag flags void deleted cancel "
        "canceled cancelled cxl corrected correction amended amendment reversal reversed version "
        "revision function valid invalid live active include exclude excluded ignore test "
        "duplicate dup replaces replaced supersedes superseded amends cancels corrects",
        "a condition": "cond conds condition conditions cndtn modifier mod mdfr qualifier "
        "qualifiers roll stip stips stipulation special asof pool payup",
        "a zone": "zone timezone tz offset utcoffset gmtoffset",
        "a second time": "time times timestamp datetime ts tm date dt day at "
        "millis milliseconds ms nanos ampm",
        "a second price": "price prices px pr prc bid ask offer mid high low open close ticks "
        "32nds handle",
        "a size": "size qty qt quantity volume vol face notional nominal amount amt par lots "
        "mm millions thousands 000s",
        "a unit": "unit units multiplier scale",
        "a second instrument": "symbol ticker security instrument cusip isin contract product "
        "coupon cpn term tenor month ric",
    }.items()
    for word in words.split()
}
# A name with one of these words, such as "Maturity Date", is not about the trade's own terms.
_OF_SOMETHING_ELSE = {
    *("maturity", "issue", "coupon", "account", "counterparty", "party", "client", "customer"),
    *("broker", "dealer", "commission", "fee", "accrued", "yield", "yld", "net", "principal"),
}
# What an unread column may be, by the text in its cells.
_BY_VALUE = {
    "a kind of row": re.compile(
        r"\b(cancel\w*|cxld?|void(ed)?|bust(ed)?|deleted?|correct(ed|ion)|amend\w*|revers(al|ed)"
        r"|bid|ask|offer|quotes?|indicative|rejected|test|duplicate|error)\b"
    ),
    "a condition": re.compile(r"\b(roll|stip\w*|spec|specified|pool|vwap|as.?of)\b"),
    "a second time": re.compile(r"\b\d\d?:\d\d:\d\d|t\d\d:\d\d|^(\d\d?:\d\d|am|pm)$", re.MULTILINE),
    "a unit": re.compile(r"^(eur|gbp|jpy|cad|chf|mm|32nds|millions|thousands)$", re.M),
    "a zone": re.compile(r"^(utc|gmt|bst|ces?t|[ecp][sd]t|(america|europe|asia)/\w+)$", re.M),
}
# Where no column holds symbols, one with such a word in its name may tell the instruments apart.
_OF_AN_INSTRUMENT = {"bond", "name", "desc", "description", "issue", "issuer", "series", "agency"}
_OF_ANOTHER_ROW = {"ref", "reference", "related", "parent", "prior", "prev", "previous", "linked"}
_FINRAS_SYMBOL = re.compile(r"\b(umbs|fnma|gnma|fmcc)\d{7}\b")
_STATUS_LETTERS = set("tmnxcorwyq")
_ROWS_TO_LEARN_FROM = 1000
_ROWS_TO_COMPARE = 20
_NEAR_A_PRICE = 0.03


def with_roles_from_cells(header: Header, sample: Batch, settings: FileSettings) -> Header:
    """The header, with roles for the columns whose first cells are zones, TBAs or kinds of row."""
    header, meanings = replace(header, roles=dict(header.roles)), Meanings(settings)
    roles, closed = header.roles, {role for role, name in settings.columns.items() if not name}
    for place in header.unread:
        name = header.names[place]
        if _is_excused(name, header, settings):
            continue
        cells = set(map(trimmed, sample.column(place)[:_ROWS_TO_LEARN_FROM]))
        texts = [cell for cell in cells if not is_blank(cell)]
        lacks_zone = not (header.zone or "zone" in roles or "zone" in closed)
        lacks_symbol = not (header.has_symbols or "symbol" in closed)
        if lacks_zone and _ZONE_NAMES.fullmatch(header_key(name)) and all(map(named_zone, texts)):
            roles["zone"] = (place,)
        elif lacks_symbol and sum(bool(meanings.terms(text)) for text in texts) > len(texts) / 2:
            roles["symbol"] = (place,)
        elif "row_type" not in closed and tells_kind(name, texts):
            roles["row_type"] = (*roles.get("row_type", ()), place)
    if header.size_unit == UNCLEAR_UNIT and not settings.m_stands_for:
        del roles["size"]
    return header


def _is_excused(name: str, header: Header, settings: FileSettings) -> bool:
    """Whether the layout or the config says that a column is to be left alone."""
    harmless = [*name_keys(header.layout.harmless), *map(header_key, settings.harmless_columns)]
    known = usual_role(name)
    return header_key(name) in harmless or bool(known and settings.columns.get(known.role) == "")


class UnreadColumns:
    """Watches a block's unread columns, since a telling cell may come in any row."""

    def __init__(self, header: Header, settings: FileSettings) -> None:
        self._header = header
        self.names = [name for place in header.unread if (name := header.names[place])]
        self._watched = [
            at for at in header.unread if not _is_excused(header.names[at], header, settings)
        ]

    def doubts(self, batch: Batch) -> Iterator[str]:
        """Names each column that seems to matter, with what it may be. Each is named only once."""
        header = self._header
        for place in list(self._watched):
            cells = batch.column(place)
            distinct = list(dict.fromkeys(cells))
            if all(map(is_blank, distinct)):
                continue
            doubt = self._by_name(header.names[place], distinct) or self._by_cells(distinct)
            if not doubt and _are_near(cells, header.column(batch, "price")):
                doubt = "a second price"
            # A mere copy of a column that is read can change nothing.
            if doubt and all(cells != batch.column(at[0]) for at in header.roles.values()):
                self._watched.remove(place)
                yield f"{header.shown_name(place)!r} ({doubt})"

    def _by_name(self, name: str, distinct: list[str]) -> str | None:
        header, words = self._header, name_words(name)
        if "size" not in header.roles and size_unit_of(name) == UNCLEAR_UNIT:
            return f"a size, but {SAY_WHAT_M_IS}"
        if not header.has_symbols and len(distinct) > 1 and _OF_AN_INSTRUMENT.intersection(words):
            return "a second instrument"
        if _OF_ANOTHER_ROW.intersection(words) and any(map(is_blank, distinct)):
            return "a link to another row"
        if _OF_SOMETHING_ELSE.isdisjoint(words) or words == ["coupon"]:
            # The last word counts, as in "Price Date". But a "Cancel Date" matters as a cancel.
            doubts = [_BY_NAME[word] for word in words if word in _BY_NAME]
            if doubts:
                return "a kind of row" if "a kind of row" in doubts else doubts[-1]
        known = usual_role(name)
        return f"a second {known.role.replace('_', ' ')}" if known else None

    def _by_cells(self, distinct: list[str]) -> str | None:
        text = "\n".join(distinct).casefold().replace("_", " ")
        # FINRA's statuses are single letters. These are those of trades, and those of cancels.
        letters = set(text.split())
        if letters <= _STATUS_LETTERS and letters & set("tmn") and letters & set("xcq"):
            return f"a kind of row, as it has {', '.join(sorted(letters)).upper()}"
        for doubt, pattern in _BY_VALUE.items():
            if match := pattern.search(text):
                return f"{doubt}, as it has {match[0]!r}"
        if not self._header.has_symbols and _FINRAS_SYMBOL.search(text):
            return "a second instrument"
        return None


def _are_near(cells: list[str], prices: list[str]) -> bool:
    """Whether a column's first cells are all close to their rows' prices."""
    pairs = [pair for pair in zip(cells[:_ROWS_TO_COMPARE], prices, strict=False) if all(pair)]
    try:
        return bool(pairs) and all(
            # A whole number is more likely a count or an id that happens to be about a hundred.
            not cell.isdecimal() and abs(parse_price(cell) / parse_price(price) - 1) < _NEAR_A_PRICE
            for cell, price in pairs
        )
    except ValueError:
        return False
