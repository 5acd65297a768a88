"""Independent price verification: a book's own marks against the fair prices."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

from monitor.errors import InputError
from monitor.market.off_market import is_absurd
from monitor.market.prices import TICK
from monitor.reports.checking.inputs import InputFile, Sheet, with_own_columns
from monitor.reports.checking.marks import NOT_SCORED, Mark, Marker
from monitor.sources.files.books import Position

USUAL_TOLERANCE = 2.0  # ticks
STANDARD_DEVIATIONS = 1.96  # the fair price's 95% interval reaches this far on either side


class Outcome(StrEnum):
    WITHIN = "within"
    OUTSIDE = "outside"
    UNSURE = "unsure"


class Comparison(NamedTuple):
    """The columns that a book adds to those of a `Mark`."""

    position: float | None  # dollars of face; below zero if short
    book_price: float | None
    difference_ticks: float | None = None  # above zero if the book's price is above the fair price
    difference_dollars: float | None = None  # above zero if the book overstates its value
    outcome: str = Outcome.UNSURE.value
    uncertainty_dollars: float | None = None  # one standard deviation, on the position
    file: str | None = None
    line: int | None = None


class CheckedPosition(NamedTuple):
    mark: Mark
    comparison: Comparison


@dataclass(frozen=True)
class CheckedBook:
    file: InputFile[Position]
    tolerance: float
    rows: list[CheckedPosition]  # one for each row of the file

    def sheet(self) -> Sheet:
        rows = [(*mark, *comparison) for mark, comparison in self.rows]
        cells = [row.cells for row in self.file.rows]
        return with_own_columns(Sheet(Mark._fields + Comparison._fields, rows), cells, "book_")

    def net_difference(self) -> tuple[float, float]:
        """The sum of the differences in dollars, and an upper bound on its 95% margin of error.

        The errors of neighbouring coupons are related, by an amount that is not known here. So
        the margin assumes the worst, that every symbol's fair price errs against the position.
        """
        held: dict[str | None, float] = defaultdict(float)  # long and short of a symbol cancel
        for mark, row in self.rows:
            held[mark.symbol] += math.copysign(row.uncertainty_dollars or 0, row.position or 0)
        net = sum(row.difference_dollars or 0 for _, row in self.rows)
        return net, STANDARD_DEVIATIONS * sum(map(abs, held.values()))

    def having(self, outcome: str) -> list[CheckedPosition]:
        return [row for row in self.rows if row.comparison.outcome == outcome]


@dataclass(frozen=True)
class Valuation:
    """What `marks` found: the marks that were asked for, and the book if there is one."""

    marker: Marker
    marks: list[Mark]
    book: CheckedBook | None

    @property
    def warnings(self) -> list[str]:
        return self.marker.exclusion.warnings

    @property
    def files(self) -> list[InputFile[Any]]:
        return [*([self.book.file] if self.book else []), *self.marker.exclusion.files]

    def sheet(self) -> Sheet:
        return self.book.sheet() if self.book else Sheet(Mark._fields, self.marks)


def value(
    marker: Marker,
    symbols: Sequence[str],
    book: InputFile[Position] | None,
    tolerance: float | None,
) -> Valuation:
    """Marks the book's positions, or else the symbols. With neither, it marks all of the day's."""
    if book is None:
        if tolerance is not None:
            raise InputError("a tolerance applies to the prices of a book, so give a book too")
        return Valuation(marker, marker.matching(symbols), None)
    if symbols:
        raise InputError("a book names its own symbols, so give either a book or symbols")
    tolerance = USUAL_TOLERANCE if tolerance is None else tolerance
    if not 0 <= tolerance < math.inf:
        raise InputError(f"the tolerance must be zero or more ticks, not {tolerance:g}")
    rows = [_check(marker, row, tolerance) for row in book.rows]
    return Valuation(marker, [row.mark for row in rows], CheckedBook(book, tolerance, rows))


def _check(marker: Marker, row: Position, tolerance: float) -> CheckedPosition:
    given = Comparison(row.position, row.price, file=row.origin, line=row.line)
    if row.reason or row.symbol is None:
        reason = row.reason or "the row has no symbol"
        return CheckedPosition(Mark(row.symbol, None, marker.moment, caveat=reason), given)
    mark = marker.of_symbol(row.symbol)
    if mark.fair_price is None or mark.uncertainty is None:
        return CheckedPosition(mark, given)
    if row.price is None:
        return CheckedPosition(_with_caveat(mark, "the book gives no price"), given)

    difference, uncertainty = row.price - mark.fair_price, mark.uncertainty
    margin = STANDARD_DEVIATIONS * uncertainty
    # A price for a moment well before or after the day's trades could have missed news. Its
    # uncertainty does not allow for that, so the outcome is "unsure" however close the mark is.
    is_sound = mark.caveat in (None, NOT_SCORED)
    outcome = _outcome(difference / TICK, margin / TICK, tolerance) if is_sound else Outcome.UNSURE
    found = given._replace(difference_ticks=difference / TICK, outcome=outcome.value)
    if is_absurd(row.price, mark.fair_price):
        mark = _with_caveat(mark, "the book's price looks mistyped, so it is given no dollars")
        return CheckedPosition(mark, found._replace(outcome=Outcome.OUTSIDE.value))
    if row.position is None:
        return CheckedPosition(_with_caveat(mark, "the book gives no position"), found)
    found = found._replace(
        difference_dollars=row.position * difference / 100,
        uncertainty_dollars=abs(row.position) * uncertainty / 100,
    )
    return CheckedPosition(mark, found)


def _outcome(difference: float, margin: float, tolerance: float) -> Outcome:
    """Compares a difference with the tolerance, allowing for its margin of error. All are in ticks.

    It is "within" or "outside" only if that holds for every price in the fair price's interval.

    >>> [_outcome(difference, 0.5, 2).value for difference in (1.4, -1.6, 2.4, -2.6)]
    ['within', 'unsure', 'unsure', 'outside']
    """
    if abs(difference) - margin > tolerance:
        return Outcome.OUTSIDE
    return Outcome.WITHIN if abs(difference) + margin <= tolerance else Outcome.UNSURE


def _with_caveat(mark: Mark, caveat: str) -> Mark:
    return mark._replace(caveat="; ".join(filter(None, [mark.caveat, caveat])))
