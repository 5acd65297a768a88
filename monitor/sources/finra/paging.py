"""Reads all the pages of a query, and fails if it cannot be sure that they fit together.

Pages cannot simply be joined. Rows have no ids, new trades push rows from one page to the next, and
the rows of one second may come in a different order each time. A row could then be missed or read
twice, and a row read twice would be stored as a second, identical trade.

So the rows of each second are all taken from a single page. Suppose that a page ends with rows at
10:00:01, 10:00:02 and 10:00:02. The last two are dropped, and the next page is requested from the
row at 10:00:01. If it begins with one row at 10:00:01 and then one at 10:00:02, nothing has crossed
the boundary. Otherwise the query starts again.
"""

from collections.abc import Callable
from itertools import groupby

from monitor.sources.finra.answers import FinraError, Page, Record

_ATTEMPTS = 3
_MOST_ROWS = 500_000


class _ShiftedError(Exception):
    """The pages do not fit together. They may on another try."""


def read_all_pages(page_at: Callable[[int], Page], time_field: str) -> list[Record]:
    """Every row of one day's query, from a function that gives the page at an offset."""
    for _ in range(_ATTEMPTS):
        try:
            return _read_once(page_at, time_field)
        except _ShiftedError as error:
            reason = str(error)
    raise FinraError(f"{reason}, in {_ATTEMPTS} tries")


def _read_once(page_at: Callable[[int], Page], time_field: str) -> list[Record]:
    def seconds(rows: list[Record]) -> list[str]:
        return [str(row.get(time_field)) for row in rows]

    kept: list[Record] = []
    overlap: list[str] = []  # the times of the two rows with which the next page must begin
    while len(kept) < _MOST_ROWS:
        offset = max(len(kept) - 1, 0)
        page = page_at(offset)
        if seconds(page.rows[: len(overlap)]) != overlap:
            raise _ShiftedError("the pages shifted, or the service ignores the offset")
        rows = kept + page.rows[1:] if kept else page.rows
        is_last = _is_last(page, len(rows), page_at)
        if is_last and not kept:
            return rows
        # Each second that has rows, and how many it has.
        runs = [(second, len(list(run))) for second, run in groupby(seconds(rows))]
        if len(dict(runs)) < len(runs):
            raise FinraError("the rows are not in order of time, so pages cannot be joined")
        if is_last:
            return rows
        complete_rows = len(rows) - runs[-1][1]
        if complete_rows <= len(kept):
            raise _ShiftedError(f"only {len(rows):,} rows of a longer answer could be read")
        kept, overlap = rows[:complete_rows], seconds(rows[complete_rows - 1 : complete_rows + 1])
    raise FinraError(f"the answer goes on beyond {_MOST_ROWS:,} rows")


def _is_last(page: Page, rows_read: int, page_at: Callable[[int], Page]) -> bool:
    if page.total is None:
        return not page.rows or not page_at(rows_read).rows
    if rows_read > page.total or (page.total and not page.rows):
        raise _ShiftedError(f"{rows_read:,} rows came of a stated {page.total:,}")
    return rows_read == page.total
