"""What every format is turned into: numbered rows of text cells, a batch at a time.

A batch is read by its columns. Cells repeat a great deal, so each different one is read only once.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, time
from functools import cache
from itertools import count, islice
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from monitor.market.report_columns import objects
from monitor.text import storable

CUT_SHORT = "the last line has no line end, so it may be only partly written"
# Also the invisible characters that come along when text is pasted.
PADDING = " \t\r\n\u00a0\u2007\u2009\u202f\u200b\u200e\u200f\u2060\u3000\ufeff"

_ROWS_IN_A_GLANCE = 100

T = TypeVar("T")
U = TypeVar("U")


class Row(NamedTuple):
    number: int
    cells: list[str]
    damage: str | None = None  # why the cells cannot be trusted


@dataclass(frozen=True)
class Batch:
    """Some rows, to be had by column or by row. A cell that a row lacks is empty in its column."""

    numbers: Sequence[int]
    widths: NDArray[np.intp]  # how many cells each row has
    column: Callable[[int], list[str]]
    cells: Callable[[int], list[str]]
    damage: Mapping[int, str]  # by the row's index

    @classmethod
    def of_rows(cls, rows: Sequence[Row]) -> "Batch":
        damage = {index: row.damage for index, row in enumerate(rows) if row.damage}
        return cls.of_cells([row.number for row in rows], [row.cells for row in rows], damage)

    @classmethod
    def of_cells(
        cls, numbers: Sequence[int], rows: list[list[str]], damage: Mapping[int, str]
    ) -> "Batch":
        @cache
        def column(place: int) -> list[str]:
            return [cells[place] if place < len(cells) else "" for cells in rows]

        widths = np.fromiter(map(len, rows), np.intp, len(rows))
        return cls(numbers, widths, column, rows.__getitem__, damage)

    @classmethod
    def of_columns(
        cls, numbers: Sequence[int], width: int, make_column: Callable[[int], list[str]]
    ) -> "Batch":
        """Rows that all have one width. A column is made only if it is asked for."""

        @cache
        def column(place: int) -> list[str]:
            return make_column(place) if place < width else [""] * len(numbers)

        def cells(index: int) -> list[str]:
            return [column(place)[index] for place in range(width)]

        return cls(numbers, np.full(len(numbers), width, np.intp), column, cells, {})

    def __len__(self) -> int:
        return len(self.numbers)

    def row(self, index: int) -> Row:
        return Row(self.numbers[index], self.cells(index), self.damage.get(index))

    def between(self, start: int, end: int) -> "Batch":
        if end - start == len(self):
            return self
        return Batch(
            self.numbers[start:end],
            self.widths[start:end],
            cache(lambda place: self.column(place)[start:end]),
            lambda index: self.cells(start + index),
            {index - start: why for index, why in self.damage.items() if start <= index < end},
        )


@dataclass(frozen=True, eq=False)
class Table:
    """A text file, a sheet or a list of records."""

    origin: str
    batches: Callable[[int], Iterator[Batch]]  # of about so many rows; starts afresh at each call
    unit: str = "line"  # what the rows' numbers count
    name: str | None = None  # of the sheet
    delimiter: str = ","
    has_margins: bool = True  # whether titles and trailers can occur
    titles: tuple[str, ...] = ()  # that stand outside its rows

    def rows(self) -> Iterator[Row]:
        for batch in self.batches(_ROWS_IN_A_GLANCE):
            yield from map(batch.row, range(len(batch)))

    def place(self, number: int) -> str:
        return f"{self.origin}, {self.unit} {number}"


def in_batches(rows: Callable[[], Iterable[Row]]) -> Callable[[int], Iterator[Batch]]:
    """The `batches` of a format that comes a row at a time."""

    def batches(size: int) -> Iterator[Batch]:
        remaining = iter(rows())
        while some := list(islice(remaining, size)):
            yield Batch.of_rows(some)

    return batches


def filled(cells: Iterable[str]) -> list[str]:
    """The cells that hold something, trimmed."""
    return [text for cell in cells if (text := cell.strip(PADDING))]


def trimmed(cell: str) -> str:
    """A cell without padding, and without the b'' in which pandas writes the text of SAS files."""
    text = cell.strip(PADDING)
    return text[2:-1].strip() if text.startswith("b'") and text.endswith("'") else text


def cell_text(value: object) -> str:
    """A typed cell as a CSV would hold it."""
    if isinstance(value, str):
        return storable(value)
    if value is None:
        return ""
    # Beyond 15 digits a float has lost some, and its exponent should show that.
    if isinstance(value, float) and value.is_integer():
        return str(int(value)) if abs(value) < 1e15 else f"{value:.14E}"
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, bytes):
        return storable(value.decode(errors="backslashreplace"))
    if isinstance(value, list):
        return ",".join(map(cell_text, value))
    return str(value)


class Coded(NamedTuple, Generic[T]):
    """A column as its different values, and each row's place among them."""

    codes: NDArray[np.intp]
    values: Sequence[T]

    def map(self, convert: Callable[[T], U]) -> "Coded[U]":
        return Coded(self.codes, list(map(convert, self.values)))

    def array(self, dtype: DTypeLike = object) -> NDArray[Any]:
        return (objects(self.values) if dtype is object else np.array(self.values, dtype))[
            self.codes
        ]


def coded(cells: Iterable[T], length: int) -> Coded[T]:
    places: dict[Hashable, int] = defaultdict(count().__next__)
    codes = np.fromiter(map(places.__getitem__, cells), np.intp, length)
    return Coded(codes, list(places))  # type: ignore[arg-type]


# A column, a column already coded, or one text for every row.
Cells = list[str] | Coded[Any] | str


def combined(columns: Sequence[Cells], length: int) -> Coded[tuple[Any, ...]]:
    """The different combinations of cells that rows have."""
    codes = np.zeros(length, np.intp)
    combinations: list[tuple[Any, ...]] = [()]
    for column in columns:
        if isinstance(column, str):
            combinations = [(*each, column) for each in combinations]
            continue
        more, values = column if isinstance(column, Coded) else coded(column, length)
        if len(combinations) == 1:
            codes, combinations = more, [(*combinations[0], value) for value in values]
        else:
            pairs, codes = np.unique(codes * len(values) + more, return_inverse=True)
            places = (divmod(pair, len(values)) for pair in pairs.tolist())
            combinations = [(*combinations[old], values[new]) for old, new in places]
    return Coded(codes, combinations)


class AmbiguousFileError(Exception):
    """The doubt is about every row alike, so skipping one would not help."""


class RowInDoubtError(Exception):
    """An AmbiguousFileError, with the number of the row that raised it."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(message)
        self.number = number


class Survivors:
    """Which rows of a batch are still being read, and the first fault of each that failed."""

    def __init__(self, batch: Batch) -> None:
        self._numbers = batch.numbers
        self.alive = np.ones(len(batch), bool)
        self.faults: dict[int, str] = {}

    def fail(self, index: int, reason: str) -> None:
        if self.alive[index]:
            self.alive[index] = False
            self.faults[index] = reason

    def read(
        self,
        parse: Callable[..., T],
        columns: Sequence[Cells],
        default: T,
        where: NDArray[np.bool_] | None = None,
    ) -> Coded[T]:
        """Parses the cells of living rows, and fails those for which that raises ValueError."""
        codes, combinations = combined(columns, len(self.alive))
        wanted = self.alive if where is None else self.alive & where
        values = [default] * len(combinations)
        reasons = {}
        for code in np.flatnonzero(np.bincount(codes[wanted])).tolist():
            try:
                values[code] = parse(*combinations[code])
            except ValueError as error:
                reasons[code] = str(error)
            except AmbiguousFileError as error:
                first = int(np.argmax(wanted & (codes == code)))
                raise RowInDoubtError(self._numbers[first], str(error)) from None
        if reasons:
            for index in np.flatnonzero(wanted & np.isin(codes, list(reasons))).tolist():
                self.fail(index, reasons[int(codes[index])])
        return Coded(codes, values)
