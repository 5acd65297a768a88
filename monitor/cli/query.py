"""Looking into flags: `anomalies`, `explain`, `review` and `report`."""

import sys
from datetime import UTC, date, datetime
from itertools import chain
from pathlib import Path
from typing import Annotated

import typer
from sqlalchemy import Connection, Engine

from monitor.cli.console import export, print_lines, show
from monitor.cli.options import (
    ConfigOption,
    DatabaseOption,
    Format,
    SymbolsOption,
    day_option,
    load_settings,
)
from monitor.errors import InputError
from monitor.market.wording import clock, in_32nds, joined
from monitor.reports import write_report
from monitor.reports.flags import Episode
from monitor.reports.listing import table_lines, why_empty
from monitor.reports.lookup import find_subject, last_day_with_trades, login_name, record_verdict
from monitor.reports.terminal import wrapped
from monitor.store.database import open_database
from monitor.store.engines import reading, writing
from monitor.store.queries.reviews import checked_review
from monitor.store.queries.selection import Selection, stream_scores

TradeId = Annotated[
    str, typer.Argument(metavar="ID", help="Of a trade or an episode, as `anomalies` shows it.")
]
WhichSymbol = Annotated[
    str | None, typer.Option("--symbol", metavar="S", help="The symbol, if trades share the id.")
]
WhichDay = Annotated[date | None, day_option("--date", "The day, if trades share the id.")]


def anomalies(
    day: Annotated[date | None, day_option("--date", "One day; by default, every day.")] = None,
    first_day: Annotated[date | None, day_option("--from", "The first day.")] = None,
    last_day: Annotated[date | None, day_option("--to", "The last day.")] = None,
    symbols: SymbolsOption = None,
    min_z: Annotated[
        float | None, typer.Option(metavar="Z", help="Only a z this large, rich or cheap.")
    ] = None,
    episode: Annotated[
        str | None, typer.Option(metavar="ID", help="Only this episode's trades, one by one.")
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Include unflagged and unscored trades.")
    ] = False,
    output: Annotated[
        Format,
        typer.Option("--format", case_sensitive=False, help="csv and json are never cut short."),
    ] = Format.TABLE,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """List the trades that printed away from the market."""
    if day and (first_day or last_day):
        raise InputError("give either --date, or --from and --to")
    selection = Selection(
        first_day=day or first_day,
        last_day=day or last_day,
        symbols=tuple(symbols or ()),
        min_z=min_z,
        flagged_only=not everything,
        episode=episode and episode.strip(),
    )
    with reading(_existing_database(db, config)) as connection:
        if output is Format.TABLE:
            show(connection, table_lines(connection, selection))
        else:
            _export_scores(connection, selection, output)


def explain(
    trade_id: TradeId,
    symbol: WhichSymbol = None,
    day: WhichDay = None,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Say why a trade or an episode was scored as it was."""
    from monitor.reports import explanation

    with reading(_existing_database(db, config)) as connection:
        subject = find_subject(connection, trade_id, symbol, day)
        show(connection, explanation.explain(connection, subject).lines())


def review(
    trade_id: TradeId,
    verdict: Annotated[
        str,
        typer.Option(metavar="V", help="Your desk's word, as confirmed, dismissed or follow-up."),
    ],
    note: Annotated[str | None, typer.Option(metavar="TEXT", help="The reason.")] = None,
    by: Annotated[
        str | None, typer.Option(metavar="NAME", help="Who decided; by default, your login name.")
    ] = None,
    symbol: WhichSymbol = None,
    day: WhichDay = None,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Record a decision on a trade, or on each trade of an episode. Earlier ones are kept."""
    decision = checked_review(verdict, note, datetime.now(UTC), login_name() if by is None else by)
    with writing(_existing_database(db, config)) as connection:
        subject = find_subject(connection, trade_id, symbol, day)
        earlier = record_verdict(connection, subject, decision)
    if isinstance(subject, Episode):
        what = (
            f"episode {subject.id}: {subject.summary}, {subject.trade.trading_day} {subject.hours}"
        )
    else:
        what = (
            f"{subject.trade_id}: {subject.symbol} at {in_32nds(subject.price)}, "
            f"{subject.trading_day} {clock(subject.executed_at)}"
        )
    who = f" by {decision.reviewed_by}" if decision.reviewed_by else ""
    quoted = [f"'{old}'" for old in earlier]
    replacing = f", in place of {joined(quoted)}," if earlier else ""
    print_lines(wrapped(f"Recorded '{decision.verdict}'{who}{replacing} for {what}."))


def report(
    day: Annotated[date | None, day_option("--date", "By default, the last with trades.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default, reports.folder of the config.")
    ] = None,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Write a day's report: DIR/DATE/index.html, with its plots and a CSV of the flags."""
    settings = load_settings(config, db)
    engine = open_database(settings.database, create=False)
    if day is None:
        with reading(engine) as connection:
            day = last_day_with_trades(connection)
    page = write_report(engine, settings, day, (out or settings.reports.folder).expanduser())
    print_lines([str(page)])


def _existing_database(db: str | None, config: Path | None) -> Engine:
    # Loading the config is a quarter of a query's time, and all that it would add is this name.
    if not db or config:
        db = load_settings(config, db).database
    return open_database(db, create=False)


def _export_scores(connection: Connection, selection: Selection, output: Format) -> None:
    with stream_scores(connection, selection) as result:
        first = result.fetchmany(1)
        export(connection, list(result.keys()), chain(first, result), output)
    if not first:
        print(why_empty(connection, selection), file=sys.stderr)
