"""Prices, sizes and ids, with either decimal mark and with the damage that Excel does.

A cell is first rewritten into the plain spelling that `monitor.market` parses. To read a new
spelling, add a row to one of the two tables here.
"""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import NamedTuple

from monitor.config.files import ColumnRole, DecimalMark, FileSettings
from monitor.market.codes import is_blank, parse_size
from monitor.market.prices import parse_price
from monitor.sources.files.batches import PADDING, trimmed

# Gives the decimal mark of a number like 1,000. The answer may take a pass over the whole file.
MarkOf = Callable[[ColumnRole, str], DecimalMark]

UNCLEAR_UNIT = "M"
SAY_WHAT_M_IS = (
    'M is a thousand to some and a million to others; set files.m_stands_for to "thousands" or '
    '"millions" in the config'
)

# Each row has an example, a pattern, and what replaces the pattern. The rows apply in their order.
_Spellings = dict[str, tuple[re.Pattern[str], str | Callable[[re.Match[str]], str]]]
_PRICE_SPELLINGS: _Spellings = {
    "$99.5": (re.compile(r"^['$]+"), ""),  # an apostrophe tells Excel to keep a number as text
    "99.5%": (re.compile(r"%$"), ""),
    "99 16/32": (
        re.compile(r"^([1-9]\d\d?) +(\d{1,3}(?:\.\d+)?)/(2|4|8|16|32|64|128|256)$"),
        lambda match: _as_decimal(*match.groups()) or match[0],
    ),
}
_SIZE_SPELLINGS: _Spellings = {
    "$-5000": (re.compile(r"^\$?[-\u2212] ?(.+)"), r"-\1"),
    "(5000)": (re.compile(r"^\$?\((.+)\)$"), r"-\1"),
    "5000-": (re.compile(r"^(.*\d)-$"), r"-\1"),
    "+$5000": (re.compile(r"^(-?)\+?['$]*"), r"\1"),
    "5 000": (re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))"), ""),  # or 5'000, as in Switzerland
}

_EXACT_IN_A_FLOAT = 2**53
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.\s])\d{3}(\1\d{3})+")
_WHOLE_FLOAT = re.compile(r"\d+[.,]0+", re.ASCII)
_ENDS_IN_M = re.compile(r"(?<=\d) ?[Mm](?= ?\+?$)")
_DIGITS_AND_MARKS = re.compile(r"[-(]?\$?\s*(\d[\d.,]*)\s*[A-Za-z]*\s*[-+)]?", re.ASCII)
_EITHER_MARK = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_WELL_FORMED: dict[DecimalMark, re.Pattern[str]] = {
    ".": re.compile(r"(\d+|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?"),
    ",": re.compile(r"(\d+|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?"),
}
_SCIENTIFIC = re.compile(r"\d(?:[.,]\d+E[-+]?|E\+)\d+", re.ASCII | re.IGNORECASE)
# Excel makes Dec-99 of 99-12, and 99:16:00 of 99:16.
_DATE_OR_DURATION = re.compile(
    r"""(\d+[-/ ])? (JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)[A-Z]* ([-/ ]\d+)?
    | \d+([-/.:])\d\d?\4\d+ ([T ].*)?""",
    re.IGNORECASE | re.VERBOSE,
)


def possible_marks(text: str) -> list[DecimalMark]:
    """The decimal marks under which a text is a well-formed number."""
    match = _DIGITS_AND_MARKS.fullmatch(text.strip(PADDING))
    return [mark for mark, form in _WELL_FORMED.items() if match and form.fullmatch(match[1])]


def is_scientific(text: str) -> bool:
    """Whether a text is a number such as 1.23E+08, as Excel makes of a long code."""
    return bool(_SCIENTIFIC.fullmatch(text))


def as_digits(text: str) -> str:
    """Restores a packed date or time that was formatted as a number: 2.0250915e7, or 20,250,915."""
    if _GROUPED.fullmatch(text):
        return re.sub(r"\D", "", text)
    if is_scientific(text):
        number = Decimal(text.replace(",", "."))
        shown = len(number.as_tuple().digits)
        # R writes 10:00:00 exactly, as 1e+05. Excel, which writes a capital E, may have rounded.
        is_round = "e" in text and shown <= 2
        if -10 < number.adjusted() < (8 if is_round else shown):
            return f"{number.normalize():f}"
    return text


def _respelled(cell: str, spellings: _Spellings) -> str:
    text = trimmed(cell)
    for pattern, plain in spellings.values():
        text = pattern.sub(plain, text)
    return text


def _as_decimal(whole: str, above: str, below: str) -> str | None:
    fraction = float(above) / float(below)
    return str(float(whole) + fraction) if fraction < 1 else None


def _with_decimal_point(text: str, role: ColumnRole, mark_of: MarkOf) -> str:
    """A number without marks for its thousands, and with a point for its decimals."""
    marks = possible_marks(text)
    if not marks:
        return text.replace(",", ".") if is_scientific(text) else text
    is_ambiguous = len(marks) > 1 and _EITHER_MARK.match(text.lstrip("-"))
    mark = mark_of(role, text) if is_ambiguous else marks[0]
    return text.replace(",", "") if mark == "." else text.replace(".", "").replace(",", ".")


def read_price(cell: str, mark_of: MarkOf) -> float:
    """The points in a cell. Raises ValueError with the cause."""
    text = _respelled(cell, _PRICE_SPELLINGS)
    if _DATE_OR_DURATION.fullmatch(text):
        raise ValueError(
            f"price {text!r} is a date or a time, as Excel makes of a price in 32nds such as "
            "99-12; export again with the column formatted as text"
        )
    # No price is in the thousands, so a lone point is a decimal point whatever the file's mark.
    if "," in text or text.count(".") > 1:
        text = _with_decimal_point(text, "price", mark_of)
    return parse_price(text)


class Size(NamedTuple):
    face: float | None  # in dollars
    is_cap: bool  # the true size is larger, as in 25MM+
    sign: int  # 0 if there is no size


def size_sign(cell: str) -> int:
    """1 or -1, or 0 if the cell is blank or zero."""
    return _sign(_respelled(cell, _SIZE_SPELLINGS))


def _sign(text: str) -> int:
    if is_blank(text) or not text.strip("-0.,"):
        return 0
    return -1 if text.startswith("-") else 1


def read_size(cell: str, mark_of: MarkOf, unit: str, settings: FileSettings) -> Size:
    """Raises ValueError with the cause. `unit`, such as MM, applies to a number that has none."""
    signed = _respelled(cell, _SIZE_SPELLINGS)
    text = _with_decimal_point(signed.removeprefix("-").strip(PADDING), "size", mark_of)
    text = re.sub(r"(?<=\d)(?=\s*\+?$)", unit, text) if unit else text
    if _ENDS_IN_M.search(text):
        if not settings.m_stands_for:
            raise ValueError(f"size {text!r} is ambiguous: {SAY_WHAT_M_IS}")
        text = _ENDS_IN_M.sub("K" if settings.m_stands_for == "thousands" else "MM", text)
    return Size(*parse_size(text), _sign(signed))


def read_id(cell: str) -> str | None:
    """An id as it was before a tool took it for a number. Raises ValueError if that lost digits."""
    text = trimmed(cell)
    if is_blank(text):
        return None
    if not (_WHOLE_FLOAT.fullmatch(text) or is_scientific(text)):
        return text
    number = Decimal(text.replace(",", "."))
    if _WHOLE_FLOAT.fullmatch(text) and number < _EXACT_IN_A_FLOAT:
        return re.split("[.,]", text)[0]
    if 1 <= number < _EXACT_IN_A_FLOAT and number == int(number):
        shown = len(number.as_tuple().digits)
        # A number that shows fewer digits than it has may still be exact. R writes round numbers
        # so (1e+05), and Java drops final zeros (1.5E7, with no plus). Excel does round, but on
        # its own it does so only from 12 digits on.
        if shown > number.adjusted() or (number < 10**11 and (shown <= 2 or "+" not in text)):
            return str(int(number))
    raise ValueError(
        f"id {text!r} has lost digits to scientific notation or to rounding, as in Excel; "
        "export again with the column formatted as text"
    )
