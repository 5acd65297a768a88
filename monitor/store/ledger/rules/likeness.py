"""How the terms of two rows compare, given that sources cut, round or omit some of them."""

from datetime import timedelta

from monitor.market.prices import PRICE_GRID
from monitor.market.trade import Action
from monitor.store.ledger.rules.identity import SourceRow, as_source_row

SECOND = timedelta(seconds=1)
_PRICE_TOLERANCE = 2e-6  # FINRA cuts prices to six decimals


def plain_id(name: str | None) -> str | None:
    """An id without leading zeros or a trailing ".0", which spreadsheets remove or add.

    >>> plain_id("0000107"), plain_id("107.0"), plain_id("0A")
    ('107', '107', '0A')
    """
    digits = name and name.removesuffix(".0")
    return digits.lstrip("0") or "0" if digits and digits.isdigit() else name


def share_id(one: SourceRow, other: SourceRow) -> bool:
    """Whether the rows have the same id, in the same series of ids."""
    is_comparable = one.source_id is not None and one.numbering == other.numbering
    return is_comparable and plain_id(one.source_id) == plain_id(other.source_id)


def differ(one: object, other: object) -> bool:
    """Whether two values contradict each other. A missing value contradicts nothing."""
    return one is not None and other is not None and one != other


def same_time(one: SourceRow, other: SourceRow) -> bool:
    """Whether the times are equal, or one is the other cut to seconds or to milliseconds."""
    if one.executed_at == other.executed_at:
        return True
    if one.second != other.second:
        return False
    mine, theirs = one.moment.microsecond, other.moment.microsecond
    is_cut_to_milliseconds = bool(mine % 1000) != bool(theirs % 1000)
    return not (mine and theirs) or (is_cut_to_milliseconds and abs(mine - theirs) < 1000)


def is_rounded_up(one: SourceRow, other: SourceRow) -> bool:
    """Whether one row's time may be the other's, rounded up to a whole second.

    One source may round 10:00:00.700 to 10:00:01, while another cuts it to 10:00:00. But two trades
    a second apart look just like that, so two whole seconds match only if the rows share an id.
    """
    early, late = sorted((one.moment, other.moment))
    gap = late - early
    return not late.microsecond and (gap <= SECOND / 2 or (gap == SECOND and share_id(one, other)))


def about_same_time(one: SourceRow, other: SourceRow) -> bool:
    return same_time(one, other) or is_rounded_up(one, other)


def same_price(one: SourceRow, other: SourceRow) -> bool:
    """Whether both give a price, and those are equal or one is the other in fewer decimals."""
    mine, theirs = one.price, other.price
    if mine is None or theirs is None or not abs(mine - theirs) < 0.00501:
        return False
    is_equal = abs(mine - theirs) <= _PRICE_TOLERANCE
    return is_equal or _is_shortened(mine, theirs) or _is_shortened(theirs, mine)


def _is_shortened(short: float, full: float) -> bool:
    """Whether `short` is `full` rounded or cut, as 99.508 and 99.507 are of 99.5078125."""
    # A price that lies on the grid of ticks, such as 99.5, is exact and was not shortened.
    if short * PRICE_GRID % 1 == 0:
        return False
    decimals = max(_decimals(short), 2)
    unit, gap = 10.0**-decimals, abs(full) - abs(short)
    is_rounded = abs(gap) <= unit / 2 + 1e-9
    # Two decimals fit too many prices, so trust them only if `full` lies on the grid of ticks.
    if decimals == 2:
        return is_rounded and abs(full - round(full * PRICE_GRID) / PRICE_GRID) <= _PRICE_TOLERANCE
    return decimals < _decimals(full) and (is_rounded or 0 <= gap < unit)


def _decimals(price: float) -> int:
    return len(f"{price:.9f}".rstrip("0").partition(".")[2])


def differences(one: SourceRow, other: SourceRow) -> int:
    """How many terms the rows contradict each other on. A term that one omits is not counted."""
    return differences_but_time(one, other) + (not same_time(one, other))


def differences_but_time(one: SourceRow, other: SourceRow) -> int:
    return (
        (one.symbol != other.symbol)
        + (differ(one.price, other.price) and not same_price(one, other))
        + _sizes_differ(one, other)
        + differ(one.side, other.side)
        + differ(one.reporting_party, other.reporting_party)
        + differ(one.contra_party, other.contra_party)
        + differ(one.settles_on, other.settles_on)
    )


def _sizes_differ(one: SourceRow, other: SourceRow) -> bool:
    if one.size is None or other.size is None or one.size == other.size:
        return False
    smaller = one if one.size < other.size else other
    return not smaller.size_capped


def same_terms_but_time(one: SourceRow, other: SourceRow) -> bool:
    """Whether nothing but the time, the ids and the action could tell the rows apart."""
    if differences_but_time(one, other):
        return False
    mine, theirs = conditions_of(one), conditions_of(other)
    return mine <= theirs or theirs <= mine


def conditions_of(row: SourceRow) -> set[str]:
    return set(filter(None, row.conditions.split(",")))


def reporting_order(one: SourceRow, other: SourceRow) -> int:
    """1 if `one` was reported later, -1 if earlier, and 0 if together or the rows do not say."""
    for mine, theirs in (one.reported_at, other.reported_at), (one.reported_on, other.reported_on):
        if mine and theirs:
            return (mine > theirs) - (mine < theirs)
    return 0


def shared_fields(one: SourceRow, other: SourceRow) -> int:
    """How many terms and ids are exactly equal. It breaks ties between rows that fit equally."""
    end = SourceRow._fields.index("position")
    return sum(mine == theirs for mine, theirs in zip(one[:end], other[:end], strict=True))


def could_be_one(one: SourceRow, other: SourceRow) -> bool:
    """Whether these may be the same row, given in more and in less detail."""
    if one.action != other.action or not (same_price(one, other) or share_id(one, other)):
        return False
    if one.numbering == other.numbering and (
        differ(plain_id(one.source_id), plain_id(other.source_id))
        or differ(plain_id(one.original_id), plain_id(other.original_id))
        or differ(one.original_reported_on, other.original_reported_on)
        # Reporting times tell rows apart, except a vendor's plain trades. Those may be stamped
        # with the date of whichever file they are in.
        or ((one.numbering or one.action != Action.TRADE) and reporting_order(one, other))
    ):
        return False
    may_be_rounded = one.delivery != other.delivery and is_rounded_up(one, other)
    return (same_time(one, other) or may_be_rounded) and same_terms_but_time(one, other)


def merged(first: SourceRow, later: SourceRow) -> SourceRow:
    """The first row, with the details that only the later one gives."""
    both: SourceRow = as_source_row(
        theirs if mine is None else mine for mine, theirs in zip(first, later, strict=True)
    )
    if later.size is not None and (first.size is None or first.size_capped):
        both = both._replace(size=max(later.size, first.size or 0), size_capped=later.size_capped)
    if about_same_time(first, later):
        both = both._replace(executed_at=max(first, later, key=_fineness).executed_at)
    return both._replace(
        price=max(first.price, later.price, key=_exactness),
        conditions=",".join(sorted(conditions_of(first) | conditions_of(later))),
        numbering=(later if first.source_id is None and later.source_id else first).numbering,
    )


def _fineness(row: SourceRow) -> tuple[bool, bool]:
    """Microseconds sort above milliseconds, and those above whole seconds."""
    return bool(row.moment.microsecond), bool(row.moment.microsecond % 1000)


def _exactness(price: float | None) -> tuple[int, int]:
    return (-1, 0) if price is None else (price * PRICE_GRID % 1 == 0, _decimals(price))
