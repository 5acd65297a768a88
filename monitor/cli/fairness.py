"""Checking the user's own prices: `verify` and `marks`."""

import sys
from collections.abc import Iterable
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from monitor.cli.console import export, show
from monitor.cli.options import (
    ConfigOption,
    DatabaseOption,
    FilesArgument,
    Format,
    OrderOption,
    SymbolOption,
    SymbolsOption,
    ZoneOption,
    day_option,
    load_settings,
)
from monitor.store.database import opened
from monitor.store.engines import reading
from monitor.text import printable

if TYPE_CHECKING:
    from monitor.reports.checking.inputs import InputFile

FormatOption = Annotated[
    Format, typer.Option("--format", case_sensitive=False, help="csv and json have every column.")
]
OutOption = Annotated[
    Path | None,
    typer.Option("--out", metavar="DIR", help="Also write DIR/index.html, with plots and CSV."),
]
ExcludeOption = Annotated[
    list[str] | None,
    typer.Option(
        "--exclude", metavar="BLOTTER", help="Hide the prints of these trades. Repeatable."
    ),
]
SkipOption = Annotated[
    bool,
    typer.Option("--skip-bad-rows", help="Give a row that cannot be read its reason, and go on."),
]


def verify(
    files: FilesArgument,
    by: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="Total by a column of the blotter, or symbol or day."),
    ] = None,
    their_side: Annotated[
        bool, typer.Option("--their-side", help="The file's side is the counterparty's, not yours.")
    ] = False,
    exclude: ExcludeOption = None,
    out: OutOption = None,
    output: FormatOption = Format.TABLE,
    tz: ZoneOption = None,
    symbol: SymbolOption = None,
    date_order: OrderOption = None,
    skip_bad_rows: SkipOption = False,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Check your own trades against the stored tape, and total their cost. Nothing is stored."""
    from monitor.reports.checking.statement import blotter_lines
    from monitor.reports.checking.steps import run_verify

    settings = load_settings(config, db)
    with opened(settings.database) as engine, reading(engine) as connection:
        result, breakdown, page = run_verify(
            connection,
            settings,
            files,
            by=by,
            their_side=their_side,
            exclude=exclude or (),
            out=out,
            tz=tz,
            symbol=symbol,
            date_order=date_order,
            skip_bad_rows=skip_bad_rows,
        )
        _print_notes(output, result.warnings, [*result.files, *result.exclusion.files], page)
        if output is Format.TABLE:
            show(connection, blotter_lines(result, breakdown))
        else:
            export(connection, *(breakdown or result).sheet(), output)


def marks(
    day: Annotated[date | None, day_option("--date", "By default, the last with trades.")] = None,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="New York time; by default 15:00.")
    ] = None,
    symbols: SymbolsOption = None,
    book: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Positions and your own marks, to be verified."),
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(metavar="TICKS", help="How far a book's price may be off; by default 2."),
    ] = None,
    exclude: ExcludeOption = None,
    out: OutOption = None,
    output: FormatOption = Format.TABLE,
    tz: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="The zone of a blotter's times; by default New York."),
    ] = None,
    date_order: OrderOption = None,
    skip_bad_rows: SkipOption = False,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Give each coupon's fair price at a time, or verify a book's own marks against them."""
    from monitor.reports.checking.statement import marks_lines
    from monitor.reports.checking.steps import run_marks

    settings = load_settings(config, db)
    with opened(settings.database) as engine, reading(engine) as connection:
        result, page = run_marks(
            connection,
            settings,
            day=day,
            at=at,
            symbols=symbols or (),
            book=book,
            tolerance=tolerance,
            exclude=exclude or (),
            out=out,
            tz=tz,
            date_order=date_order,
            skip_bad_rows=skip_bad_rows,
        )
        why_empty = [] if result.marks or result.book else [result.marker.why_none()]
        _print_notes(output, result.warnings + why_empty, result.files, page)
        if output is Format.TABLE:
            show(connection, marks_lines(result))
        else:
            export(connection, *result.sheet(), output)


def _print_notes(
    output: Format, warnings: list[str], files: Iterable["InputFile[Any]"], page: Path | None
) -> None:
    """Says on standard error how each file was read, and where the page was written.

    A table includes the warnings. CSV and JSON have no place for them, so they go here too.
    """
    notes = [] if output is Format.TABLE else list(warnings)
    notes += [line for file in files for line in file.how_read]
    if page:
        notes.append(f"Wrote {page}")
    for note in notes:
        print(printable(note), file=sys.stderr)
