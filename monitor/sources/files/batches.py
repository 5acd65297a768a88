"""Tables of text, which every format is turned into, and the batches in which they are read.

A format gives its rows one at a time. Some thousands are gathered into a `Batch`, whose columns
are then converted with numpy. Loading pandas for that would add 80 MB to every import.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from copy import copy
from dataclasses import dataclass
from datetime import date, time
from functools import cached_property
from itertools import chain, compress, count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.errors import InputError
from monitor.text import storable

CUT_SHORT = "the last line has no line end, so it may be only partly written"
# White space, and the invisible characters that come along when text is pasted.
PADDING = " \t\r\n\u00a0\u2007\u2009\u202f\u200b\u200e\u200f\u2060\u3000\ufeff"
EXCEL_EPOCH = date(1899, 12, 30)

Mask = NDArray[np.bool_]


@dataclass(slots=True)
class Row:
    number: int
    cells: list[str]
    reason: str | None = None  # why the row cannot be read, such as a quote that is never closed

    def with_reason(self, reason: str | None) -> "Row":
        return Row(self.number, self.cells, reason)


@dataclass(frozen=True, eq=False)
class Table:
    """A text file, a sheet or a list of records."""

    origin: str  # the name of the file, and of the sheet if there is one
    rows: Callable[[], Iterator[Row]]  # each call starts again from the first row
    unit: str = "line"  # what the rows' numbers count
    name: str | None = None  # of the sheet
    delimiter: str = ","
    has_margins: bool = True  # whether titles and trailers can stand among its rows
    titles: tuple[str, ...] = ()  # those that stand outside its rows, as in nested JSON
    utc_columns: frozenset[str] = frozenset()  # the format itself says that their times are UTC
    excel_epoch: date = EXCEL_EPOCH  # the day from which serial numbers count

    def place(self, number: int) -> str:
        return f"{self.origin}, {self.unit} {number}"


class AmbiguousFileError(Exception):
    """A cell raises a doubt about the whole file, so skipping its row would not help."""


class Batch:
    """Some rows under one header, and the reason why each bad one is bad.

    A row is `alive` until it fails or is passed over. After that it is no longer converted, so the
    reason that the user sees is always the first one found.
    """

    def __init__(self, table: Table, width: int, rows: Iterable[Row] = ()) -> None:
        self.table, self.width = table, width
        self.numbers: list[int] = []
        self.faults: dict[int, str] = {}  # by the row's index
        self.irregular: dict[int, Row] = {}  # the rows that are damaged or of another width
        self._cells: list[str] = []  # row after row, each cut or padded to the header's width
        for row in rows:
            self.append(row)

    def append(self, row: Row) -> None:
        """Adds a row. All rows must be added before any is converted."""
        cells = row.cells
        if row.reason or len(cells) != self.width:
            self.irregular[len(self)] = row
            if row.reason:
                self.faults[len(self)], cells = row.reason, []
            cells = (cells + [""] * self.width)[: self.width]
        self.numbers.append(row.number)
        self._cells += cells

    def __len__(self) -> int:
        return len(self.numbers)

    def row(self, index: int) -> Row:
        """A row as it was written."""
        cells = self._cells[index * self.width : (index + 1) * self.width]
        return self.irregular.get(index) or Row(self.numbers[index], cells)

    def column(self, place: int | None) -> list[str]:
        """The cells at a place. They are empty where a row is damaged or too short."""
        return [""] * len(self) if place is None else self._cells[place :: self.width]

    @cached_property
    def alive(self) -> Mask:
        return ~np.isin(np.arange(len(self)), list(self.faults))

    def trial(self) -> "Batch":
        """A copy in which rows can fail freely, for a column whose faults must not cost a trade."""
        trial = copy(self)
        trial.alive, trial.faults = self.alive.copy(), {}
        return trial

    def fail(self, index: int, reason: str) -> None:
        if self.alive[index]:
            self.alive[index], self.faults[index] = False, reason

    def living(self, where: Mask | bool = True) -> list[int]:
        """The indices of the rows in a mask that are still alive."""
        return np.flatnonzero(where & self.alive).tolist()

    def convert(
        self,
        parse: Callable[..., Any],
        *columns: list[Any],
        default: Any = None,
        where: Mask | bool = True,
    ) -> NDArray[np.object_]:
        """Gives, for each row, what `parse` makes of its cells in these columns.

        `parse` is called only once for each different combination of cells. If it raises
        ValueError, the rows with those cells fail. They get `default`, as do rows that were not
        alive or not in `where`. If `default` is a tuple, `parse` must return tuples too, and the
        result has an array for each field.
        """
        codes, first_rows = self._combinations(columns, self.alive & where)
        results, reasons = [default] * (len(first_rows) + 1), {}
        for code, index in enumerate(first_rows):
            try:
                results[code] = parse(*[column[index] for column in columns])
            except ValueError as error:
                reasons[code] = str(error)
            except AmbiguousFileError as error:
                raise InputError(f"{self.table.place(self.numbers[index])}: {error}") from None
        for index in self.living(np.isin(codes, list(reasons))):
            self.fail(index, reasons[codes[index]])
        if isinstance(default, tuple):
            fields = np.fromiter(chain.from_iterable(results), object)
            return fields.reshape(-1, len(default)).T[:, codes]
        return np.fromiter(results, object)[codes]

    def _combinations(
        self, columns: Iterable[list[Any]], wanted: Mask
    ) -> tuple[NDArray[np.intp], list[int]]:
        """Numbers the different combinations of cells, and finds the first row that has each.

        Rows that are not wanted get the number -1.
        """
        codes = np.where(wanted, 0, -1)
        # Only a column that varies can tell two rows apart.
        if varying := [column for column in columns if column != column[:1] * len(column)]:
            keys = zip(*varying, strict=True) if len(varying) > 1 else varying[0]
            codes[wanted] = numbered(compress(keys, wanted.data))[0]
        first_rows = np.flatnonzero(wanted)[np.unique(codes[wanted], return_index=True)[1]]
        return codes, first_rows.tolist()


def numbered(values: Iterable[Hashable]) -> tuple[NDArray[np.intp], list[Any]]:
    """Each value's place among the different values, and those values, as `pandas.factorize`.

    >>> numbered("aba")
    (array([0, 1, 0]), ['a', 'b'])
    """
    places: dict[Hashable, int] = defaultdict(count().__next__)
    return np.fromiter(map(places.__getitem__, values), np.intp), list(places)


def filled(cells: Iterable[str]) -> list[str]:
    """The cells that hold something, without their padding."""
    return [text for cell in cells if (text := cell.strip(PADDING))]


def trimmed(cell: str) -> str:
    """A cell without padding, and without the b'' in which pandas writes the text of SAS files."""
    text = cell.strip(PADDING)
    return text[2:-1].strip() if text.startswith("b'") and text.endswith("'") else text


def cell_text(value: object) -> str:
    """A typed cell, of a workbook, JSON or Parquet, as a CSV would hold it."""
    if isinstance(value, str):
        return storable(value)
    if value is None:
        return ""
    # A float of more than 15 digits has lost some, and writing it with an exponent shows that.
    if isinstance(value, float) and value.is_integer():
        return str(int(value)) if abs(value) < 1e15 else f"{value:.14E}"
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, bytes):
        return storable(value.decode(errors="backslashreplace"))
    if isinstance(value, list):
        return ",".join(map(cell_text, value))
    return str(value)
