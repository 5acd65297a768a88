"""How the terms of two rows compare, when sources cut, round or omit some of them."""

import math
from datetime import datetime
from functools import lru_cache

from monitor.market.prices import PRICE_GRID
from monitor.market.trade import Action, TradeReport

_PRICE_TOLERANCE = 2e-6  # FINRA cuts prices to six decimals


@lru_cache(maxsize=16384)
def plain_id(name: str | None) -> str | None:
    """An id without what spreadsheets add to a number, or take from it.

    >>> plain_id("0000107"), plain_id("107.0"), plain_id("0A")
    ('107', '107', '0A')
    """
    digits = name and name.removesuffix(".0")
    return digits.lstrip("0") or "0" if digits and digits.isdigit() else name


def share_id(one: TradeReport, other: TradeReport) -> bool:
    return one.source_id is not None and plain_id(one.source_id) == plain_id(other.source_id)


def same_time(one: TradeReport, other: TradeReport) -> bool:
    """Whether the times are equal, or one is the other cut to seconds or to milliseconds."""
    mine, theirs = one.executed_at, other.executed_at
    if mine == theirs:
        return True
    if mine.replace(microsecond=0) != theirs.replace(microsecond=0):
        return False
    a, b = mine.microsecond, theirs.microsecond
    return not (a and b) or (abs(a - b) < 1000 and bool(a % 1000) != bool(b % 1000))


def same_price(one: TradeReport, other: TradeReport) -> bool:
    """Whether the prices are equal, or one is the other in fewer decimals."""
    gap = abs(one.price - other.price)
    if not gap < 0.00501:
        return False
    return (
        gap <= _PRICE_TOLERANCE
        or _is_shortened(one.price, other.price)
        or _is_shortened(other.price, one.price)
    )


def _is_shortened(short: float, full: float) -> bool:
    if short * PRICE_GRID % 1 == 0:  # a price in its own right
        return False
    places = max(_decimals(short), 2)
    unit, gap = 10.0**-places, abs(full) - abs(short)
    is_rounded = abs(gap) <= unit / 2 + 1e-9
    if places == 2:  # too coarse to trust, unless the other is plainly in 32nds
        return is_rounded and abs(full - round(full * PRICE_GRID) / PRICE_GRID) <= _PRICE_TOLERANCE
    return places < _decimals(full) and (is_rounded or 0 <= gap < unit)


def _decimals(price: float) -> int:
    return len(f"{price:.9f}".rstrip("0").partition(".")[2])


def price_band(price: float) -> int:
    """Two tellings of one price are in the same band, or in neighbours."""
    return round(price * 180) if abs(price) < 1e9 else 0


def differences(one: TradeReport, other: TradeReport) -> int:
    """How many terms the rows contradict each other on. A term that one omits is not counted."""
    return differences_but_time(one, other) + (not same_time(one, other))


def differences_but_time(one: TradeReport, other: TradeReport) -> int:
    return (
        (one.symbol != other.symbol)
        + (not (math.isnan(one.price + other.price) or same_price(one, other)))
        + _sizes_differ(one, other)
        + differ(one.side, other.side)
        + differ(one.reporting_party, other.reporting_party)
        + differ(one.contra_party, other.contra_party)
        + differ(one.settles_on, other.settles_on)
    )


def differ(one: object, other: object) -> bool:
    return one is not None and other is not None and one != other


def _sizes_differ(one: TradeReport, other: TradeReport) -> bool:
    if one.size is None or other.size is None or one.size == other.size:
        return False
    smaller = one if one.size < other.size else other
    return not smaller.size_capped


def reporting_order(one: TradeReport, other: TradeReport) -> int:
    """1 if `one` was reported later, -1 if earlier, and 0 if the rows do not say."""
    if one.reported_at and other.reported_at:
        return (one.reported_at > other.reported_at) - (one.reported_at < other.reported_at)
    if one.reported_on and other.reported_on:
        return (one.reported_on > other.reported_on) - (one.reported_on < other.reported_on)
    return 0


def shared_fields(one: TradeReport, other: TradeReport) -> int:
    return sum(mine == theirs for mine, theirs in zip(one, other, strict=True))


def have_same_terms(one: TradeReport, other: TradeReport) -> bool:
    return not differences(one, other) and (
        one.conditions <= other.conditions or other.conditions <= one.conditions
    )


def could_be_one(one: TradeReport, other: TradeReport) -> bool:
    """Whether these may be one row, told in more and in less detail."""
    if one.action is not other.action:
        return False
    if one.numbering == other.numbering and (
        differ(plain_id(one.source_id), plain_id(other.source_id))
        or differ(plain_id(one.original_id), plain_id(other.original_id))
        or differ(one.original_reported_on, other.original_reported_on)
        # A vendor's trade may bear the date of whichever file it is in.
        or ((one.numbering or one.action is not Action.TRADE) and reporting_order(one, other))
    ):
        return False
    is_priced = not math.isnan(one.price + other.price)
    return (is_priced or share_id(one, other)) and have_same_terms(one, other)


def merged(stored: TradeReport, retold: TradeReport) -> TradeReport:
    """The stored row, with the details that only the retelling gives."""
    both = TradeReport._make(
        theirs if mine is None else mine for mine, theirs in zip(stored, retold, strict=True)
    )
    if retold.size is not None and (stored.size is None or stored.size_capped):
        size = max(retold.size, stored.size or 0)
        both = both._replace(size=size, size_capped=retold.size_capped)
    return both._replace(
        executed_at=max(stored.executed_at, retold.executed_at, key=_fineness),
        price=max(stored.price, retold.price, key=_exactness),
        conditions=stored.conditions | retold.conditions,
        numbering=(retold if stored.source_id is None and retold.source_id else stored).numbering,
    )


def _fineness(moment: datetime) -> tuple[bool, bool]:
    return bool(moment.microsecond), bool(moment.microsecond % 1000)


def _exactness(price: float) -> tuple[bool, bool, int]:
    return price == price, price * PRICE_GRID % 1 == 0, _decimals(price)
