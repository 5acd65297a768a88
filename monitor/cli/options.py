"""The options that commands share, and the settings that they lead to."""

from datetime import date
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from monitor.config import Config


class DateOrderChoice(StrEnum):
    MONTH_FIRST = "month-first"
    DAY_FIRST = "day-first"


class TableOrJson(StrEnum):
    TABLE = "table"
    JSON = "json"


class Format(StrEnum):
    TABLE = "table"
    CSV = "csv"
    JSON = "json"


DatabaseOption = Annotated[
    str | None,
    typer.Option("--db", metavar="PATH_OR_URL", help="A SQLite file or a PostgreSQL URL."),
]
ConfigOption = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="The config; by default ./tba-monitor.toml."),
]
TableOrJsonOption = Annotated[
    TableOrJson, typer.Option("--format", help="For people, or for programs.")
]
FilesArgument = Annotated[
    list[str], typer.Argument(metavar="FILE...", help="Files of trades; - is standard input.")
]
ZoneOption = Annotated[
    str | None,
    typer.Option(
        "--tz", metavar="ZONE", help="The zone of times without one; by default New York."
    ),
]
SymbolOption = Annotated[
    str | None, typer.Option("--symbol", metavar="S", help="The symbol of rows that state none.")
]
OrderOption = Annotated[
    DateOrderChoice | None,
    typer.Option("--date-order", help="How to read a date such as 9/8/2025."),
]
SkipOption = Annotated[
    bool, typer.Option("--skip-bad-rows", help="Set bad rows aside, with their reasons, and go on.")
]


SymbolsOption = Annotated[
    list[str] | None,
    typer.Option("--symbol", metavar="S", help="As 'fncl 5.5', FNCL or a CUSIP. Repeatable."),
]
PortOption = Annotated[
    int | None,
    typer.Option(metavar="P", min=0, max=65535, help="The page's port; by default 8032."),
]


def _parse_day(text: str) -> date:
    try:
        return date.fromisoformat(text.strip())
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a date; write it as 2025-09-08") from None


def day_option(flag: str, help: str) -> Any:
    """An option that takes a New York date."""
    return typer.Option(flag, parser=_parse_day, metavar="YYYY-MM-DD", help=help)


def load_settings(
    path: Path | None, database: str | None, date_order: DateOrderChoice | None = None
) -> "Config":
    from monitor.config import load_config

    return load_config(path, database=database).overriding("files", date_order=date_order)
