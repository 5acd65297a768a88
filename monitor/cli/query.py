"""Looking into flags: `anomalies`, `explain`, `review`, `reviews` and `report`."""

import sys
from collections.abc import Sequence
from datetime import UTC, date, datetime
from difflib import get_close_matches
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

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
from monitor.reports import write_period_report, write_report
from monitor.reports.flags import Episode, episode_around
from monitor.reports.history import (
    CLEARED_COLUMNS,
    REVIEW_COLUMNS,
    cleared_rows,
    history_lines,
    read_history,
)
from monitor.reports.listing import cleared_lines, selected_cleared, table_lines, why_empty
from monitor.reports.lookup import find_subject, last_day_with_trades, login_name, record_verdict
from monitor.reports.terminal import wrapped
from monitor.store.database import open_database
from monitor.store.engines import reading, writing
from monitor.store.queries.reviews import CONFIRMED, DISMISSED, FOLLOW_UP, checked_review
from monitor.store.queries.selection import Selection, check_days, stream_scores
from monitor.text import printable, spreadsheet_safe

TradeId = Annotated[
    str, typer.Argument(metavar="ID", help="Of a trade or an episode, as `anomalies` shows it.")
]
WhichSymbol = Annotated[
    str | None, typer.Option("--symbol", metavar="S", help="The symbol, if trades share the id.")
]
WhichDay = Annotated[date | None, day_option("--date", "The day, if trades share the id.")]
FormatOption = Annotated[
    Format, typer.Option("--format", case_sensitive=False, help="csv and json are never cut short.")
]


def anomalies(
    day: Annotated[date | None, day_option("--date", "One day; by default, every day.")] = None,
    first_day: Annotated[date | None, day_option("--from", "The first day.")] = None,
    last_day: Annotated[date | None, day_option("--to", "The last day.")] = None,
    symbols: SymbolsOption = None,
    min_z: Annotated[
        float | None, typer.Option(metavar="Z", help="Only a z of at least this, rich or cheap.")
    ] = None,
    min_dollars: Annotated[
        float,
        typer.Option(
            metavar="N",
            show_default=False,
            help="Only trades at least this many dollars off market, or of unknown size.",
        ),
    ] = 0,
    episode: Annotated[
        str | None, typer.Option(metavar="ID", help="Only this episode's trades, one by one.")
    ] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="Include unflagged and unscored trades.")
    ] = False,
    cleared: Annotated[
        bool, typer.Option("--cleared", help="List the flags that were cancelled or have cleared.")
    ] = False,
    output: FormatOption = Format.TABLE,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """List the trades that printed away from the market."""
    if day and (first_day or last_day):
        raise InputError("give either --date, or --from and --to")
    if cleared and (everything or episode):
        raise InputError("--cleared cannot be given with --all or --episode")
    selection = Selection(
        first_day=day or first_day,
        last_day=day or last_day,
        symbols=tuple(symbols or ()),
        min_z=min_z,
        min_dollars=min_dollars,
        flagged_only=not everything,
        episode=episode and episode.strip(),
    )
    with reading(_existing_database(db, config)) as connection:
        if cleared:
            _list_cleared(connection, selection, output)
        elif output is Format.TABLE:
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
    usual = _desk_verdicts(db, config)
    with writing(_existing_database(db, config)) as connection:
        subject = find_subject(connection, trade_id, symbol, day)
        earlier = record_verdict(connection, subject, decision)
        larger = None if isinstance(subject, Episode) else episode_around(connection, subject)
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
    quoted = (
        f"'{old.verdict}'" + f" by {old.reviewed_by}" * bool(old.reviewed_by) for old in earlier
    )
    replacing = f", in place of {joined(list(dict.fromkeys(quoted)))}," if earlier else ""
    print_lines(wrapped(f"Recorded '{decision.verdict}'{who}{replacing} for {what}."))
    if larger:
        print_lines(
            wrapped(
                f"That is only 1 of the {len(larger.prints):,} prints of episode {larger.id}. "
                "To give them all a verdict, review the episode's id."
            )
        )
    if decision.verdict not in usual:
        print(*wrapped(_unusual_verdict(decision.verdict, usual)), sep="\n", file=sys.stderr)


def reviews(
    first_day: Annotated[date | None, day_option("--from", "The first day of the trades.")] = None,
    last_day: Annotated[date | None, day_option("--to", "The last day of the trades.")] = None,
    verdict: Annotated[str | None, typer.Option(metavar="V", help="Only this verdict.")] = None,
    only_open: Annotated[
        bool, typer.Option("--open", help="Only follow-ups that no later verdict has closed.")
    ] = False,
    output: FormatOption = Format.TABLE,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """List every review, with the score that its reviewer saw and what became of the trade."""
    check_days(first_day, last_day)
    is_narrowed = first_day or last_day or verdict is not None or only_open
    none = "No review matches these options." if is_narrowed else "Nothing has been reviewed yet."
    with reading(_existing_database(db, config)) as connection:
        history = read_history(connection, first_day, last_day, verdict, only_open)
        if output is Format.TABLE:
            show(connection, history_lines(history) if history else [none])
        else:
            _export_record(
                connection, REVIEW_COLUMNS, [each.row() for each in history], output, none
            )


def report(
    day: Annotated[date | None, day_option("--date", "By default, the last with trades.")] = None,
    first_day: Annotated[date | None, day_option("--from", "The first day of a period.")] = None,
    last_day: Annotated[
        date | None, day_option("--to", "Its last day; by default, the last with trades.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="By default, reports.folder of the config.")
    ] = None,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Write the report of a day, or of a week or a month, as a page with plots and CSV files."""
    if day and (first_day or last_day):
        raise InputError("give either --date, or --from and --to")
    if last_day and not first_day:
        raise InputError("--to needs --from, the first day of the period")
    settings = load_settings(config, db)
    engine = open_database(settings.database, create=False)
    folder = (out or settings.reports.folder).expanduser()
    with reading(engine) as connection:
        day = day or last_day or last_day_with_trades(connection)
    if first_day:
        page = write_period_report(engine, settings, first_day, day, folder)
    else:
        page = write_report(engine, settings, day, folder)
    print_lines([str(page)])


def _existing_database(db: str | None, config: Path | None) -> Engine:
    # With --db a query needs nothing from the config, so a mistake in that file does not stop it.
    if not db or config:
        db = load_settings(config, db).database
    return open_database(db, create=False)


def _desk_verdicts(db: str | None, config: Path | None) -> Sequence[str]:
    try:
        return load_settings(config, db).serve.verdicts
    except InputError:
        # With --db a broken config does not matter, so the standard verdicts are used. Without
        # --db, opening the database raises the same error.
        return CONFIRMED, DISMISSED, FOLLOW_UP


def _unusual_verdict(verdict: str, usual: Sequence[str]) -> str:
    warning = f"warning: '{verdict}' is not one of serve.verdicts ({', '.join(usual)})."
    if close := get_close_matches(verdict.casefold(), usual, n=1):
        warning += f" If you meant '{close[0]}', review it again: the latest verdict counts."
    return printable(warning)


def _list_cleared(connection: Connection, selection: Selection, output: Format) -> None:
    groups, none = selected_cleared(connection, selection), "No such flag has cleared."
    if output is Format.TABLE:
        show(connection, cleared_lines(groups) if groups else [none])
    else:
        _export_record(connection, CLEARED_COLUMNS, list(cleared_rows(groups)), output, none)


def _export_record(
    connection: Connection, names: Sequence[str], rows: list[list[Any]], output: Format, none: str
) -> None:
    """Exports rows that hold users' notes. In CSV, a note is kept from running as a formula."""
    if output is Format.CSV:
        rows = [[spreadsheet_safe(v) if isinstance(v, str) else v for v in row] for row in rows]
    export(connection, names, rows, output)
    if not rows:
        print(none, file=sys.stderr)


def _export_scores(connection: Connection, selection: Selection, output: Format) -> None:
    with stream_scores(connection, selection) as result:
        first = result.fetchmany(1)
        export(connection, list(result.keys()), chain(first, result), output)
    if not first:
        print(why_empty(connection, selection), file=sys.stderr)
