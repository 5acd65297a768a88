"""The user's blotters and books: their rows, their own columns, and a digest of each file."""

import hashlib
import os
import shutil
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Generic, NamedTuple, TypeVar

import pandas as pd

from monitor.config.files import FileSettings
from monitor.errors import InputError
from monitor.sources.files import Account
from monitor.sources.files.books import Position, read_book
from monitor.sources.files.reading import FileRow, read_rows
from monitor.text import storable

Table = pd.DataFrame | str | os.PathLike[str]  # the path "-" is standard input
Row = TypeVar("Row", FileRow, Position)

_FRAME_NAME = "the DataFrame as CSV"


@dataclass(frozen=True)
class InputFile(Generic[Row]):
    name: str
    digest: str  # SHA-256
    rows: list[Row]
    how_read: list[str]  # sentences on which columns and time zone were used, and what was skipped


class Sheet(NamedTuple):
    """A result as rows and columns, for csv, json or a DataFrame."""

    names: Sequence[str]
    rows: Sequence[Sequence[Any]]


def open_blotter(
    table: Table,
    settings: FileSettings,
    *,
    zone: str | None = None,
    symbol: str | None = None,
    skip_bad_rows: bool = False,
) -> InputFile[FileRow]:
    """Reads the user's trades."""
    read = partial(
        read_rows, settings=settings, zone=zone, symbol=symbol, skip_bad_rows=skip_bad_rows
    )
    return _open(table, read)


def open_book(
    table: Table, settings: FileSettings, day: date, *, skip_bad_rows: bool
) -> InputFile[Position]:
    """Reads the user's positions. `day` gives a year to symbols that state none, such as CUSIPs."""
    return _open(table, partial(read_book, settings=settings, day=day, skip_bad_rows=skip_bad_rows))


def with_own_columns(result: Sheet, cells: Sequence[Mapping[str, str]], prefix: str) -> Sheet:
    """The result, followed by the columns of the user's file as they were written.

    `cells` has an entry for each row. A column whose name is taken gets the prefix.

    >>> with_own_columns(Sheet(["price"], [[99.5]]), [{"price": "99-16", "Desk": "A"}], "book_")
    Sheet(names=['price', 'book_price', 'Desk'], rows=[[99.5, '99-16', 'A']])
    """
    own = list(dict.fromkeys(name for row in cells for name in row))
    rows = [[*row, *map(texts.get, own)] for row, texts in zip(result.rows, cells, strict=True)]
    return Sheet([*result.names, *free_names(own, result.names, prefix)], rows)


def free_names(wanted: Sequence[str], taken: Sequence[str], prefix: str) -> list[str]:
    """The wanted names, with the prefix before each that is taken.

    >>> free_names(["price", "book_price", "Desk"], ["price"], "book_")
    ['book_book_price', 'book_price', 'Desk']
    """
    names: list[str] = []
    for name in wanted:
        if name in taken:
            while name in (*taken, *wanted, *names):
                name = prefix + name
        names.append(name)
    return names


def _open(table: Table, read: Callable[..., list[Row]]) -> InputFile[Row]:
    if isinstance(table, pd.DataFrame) and table.empty:
        return InputFile(_FRAME_NAME, "", [], [])
    account = Account()
    with private_copy(table) as (copy, name), copy.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
        rows = read(copy, name=name, account=account)
    # Every column is kept in the result, so none is to be reported as unread.
    return InputFile(name, digest, rows, replace(account, unread={}).lines())


@contextmanager
def private_copy(table: Table) -> Iterator[tuple[Path, str]]:
    """Yields a temporary file with the table's contents, and the table's name for messages.

    A digest must be that of the bytes that were checked. The original could change between two
    readings, and a pipe can be read only once. A DataFrame is written as CSV, so that it is read
    by the same rules as a file.
    """
    with TemporaryDirectory() as folder:
        if isinstance(table, pd.DataFrame):
            copy = Path(folder, "trades.csv")
            _with_time_column(table).to_csv(copy, index=False)
            yield copy, _FRAME_NAME
        else:
            yield _copy_file(os.fspath(table), folder)


def _with_time_column(frame: pd.DataFrame) -> pd.DataFrame:
    """The DataFrame, with its index as a column if the index holds the times."""
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name not in frame:
        return frame.reset_index(names=str(frame.index.name or "timestamp"))
    return frame


def _copy_file(path: str, folder: str) -> tuple[Path, str]:
    is_piped = path == "-"
    copy, name = Path(folder, Path(path).name), "standard input" if is_piped else storable(path)
    try:
        with (
            nullcontext(sys.stdin.buffer) if is_piped else Path(path).open("rb") as source,
            copy.open("wb") as target,
        ):
            shutil.copyfileobj(source, target)
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror or error}") from None
    return copy, name
