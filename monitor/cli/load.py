"""Loading trades: `import`, `replay`, `backfill` and `rescore`."""

import os
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from monitor.cli.console import progress_bar, start_log
from monitor.cli.options import (
    ConfigOption,
    DatabaseOption,
    FilesArgument,
    OrderOption,
    SkipOption,
    SymbolOption,
    ZoneOption,
    day_option,
    load_settings,
)
from monitor.errors import InputError, MonitorError
from monitor.market.clock import Clock
from monitor.store.database import opened
from monitor.store.engines import reading
from monitor.store.problems import ProblemLog
from monitor.store.queries.selection import day_totals
from monitor.store.watched_files import held_back_key
from monitor.text import counted, printable

if TYPE_CHECKING:
    from monitor.config import Config
    from monitor.pipeline import Counts, Failure, Origin, Pipeline
    from monitor.pipeline.spool import Spool
    from monitor.sources.files import Chunk


_MOST_FAILURES_SHOWN = 10


def import_files(
    files: FilesArgument,
    tz: ZoneOption = None,
    symbol: SymbolOption = None,
    date_order: OrderOption = None,
    skip_bad_rows: SkipOption = False,
    replace: Annotated[
        bool,
        typer.Option("--replace", help="Each file supersedes its earlier delivery of those days."),
    ] = False,
    replaces: Annotated[
        int | None,
        typer.Option("--replaces", metavar="ID", help="The file supersedes this delivery."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show how each file is read, and store nothing.")
    ] = False,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Store and score files, with hindsight. If one cannot be read, nothing is stored."""
    from monitor.pipeline import Reissue

    if replaces is not None and len(files) > 1:
        raise InputError("--replaces names the delivery of one file; give the files one at a time")
    settings = load_settings(config, db, date_order)
    with _read(files, settings, tz, symbol, skip_bad_rows, preview=dry_run) as spool:
        if dry_run:
            print("Nothing was stored.")
            return
        is_reissue = replace or replaces is not None
        spool.mark_files(Reissue.REPLACES if is_reissue else Reissue.REREADS, replaces)
        with open_pipeline(settings, create=not is_reissue) as pipeline:
            with progress_bar("Storing days") as progress:
                counts = pipeline.store_spool(
                    spool, source="import", received_at=None, progress=progress
                )
            _print_counts(counts, spool.row_count)
            if is_reissue:
                _end_held_back(pipeline, files, spool.days)
            elif counts.replaced:
                print("An earlier release read this file otherwise, so its rows were replaced.")
            _print_deliveries(pipeline, counts)
            with progress_bar("Scoring stacks and days") as progress:
                result = pipeline.score_pending(None, progress)
            conclude(pipeline, spool.days, result.failures)


def replay_files(
    files: FilesArgument,
    tz: ZoneOption = None,
    symbol: SymbolOption = None,
    date_order: OrderOption = None,
    skip_bad_rows: SkipOption = False,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Score files minute by minute, as the daemon would have. Run it again to resume."""
    from monitor.pipeline.replay import replay

    settings = load_settings(config, db, date_order)
    with (
        _read(files, settings, tz, symbol, skip_bad_rows) as spool,
        open_pipeline(settings) as pipeline,
    ):
        with progress_bar("Replaying rows") as progress:
            counts, failures = replay(pipeline, spool, progress)
        _print_counts(counts, spool.row_count)
        _print_deliveries(pipeline, counts)
        conclude(pipeline, spool.days, failures)


def backfill(
    first: Annotated[date, day_option("--from", "The first day.")],
    last: Annotated[date, day_option("--to", "The last day.")],
    refetch: Annotated[
        bool, typer.Option("--refetch", help="Also ask for what was fetched before.")
    ] = False,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Fetch past days from FINRA and score them, without alerts. Run it again to resume."""
    from monitor.sources.finra.service import require_permission

    settings = load_settings(config, db)
    require_permission(settings.finra)
    from monitor.operations import backfill as history

    clock = Clock()
    start_log(clock)
    days = history.days_to_backfill(first, last, clock)
    with open_pipeline(settings) as pipeline:
        with progress_bar("Fetching coupons and days") as progress:
            outcome = history.backfill(pipeline, days, clock, refetch=refetch, progress=progress)
        counts = outcome.counts
        _print_counts(counts, counts.stored + counts.known + counts.cancelled + counts.rejected)
        conclude(pipeline, days, outcome.failures)
    if outcome.fetches_left:
        left = counted(outcome.fetches_left, "fetch", "fetches")
        raise MonitorError(f"{outcome.last_error}. Run this again to resume: {left} to go")


def rescore(
    first: Annotated[date | None, day_option("--from", "The first day; by default all.")] = None,
    last: Annotated[date | None, day_option("--to", "The last day.")] = None,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Score stored trades again under the present config. First scores and reviews stay."""
    if first and last and first > last:
        raise InputError(f"--from {first} is after --to {last}")
    with open_pipeline(load_settings(config, db), create=False) as pipeline:
        with progress_bar("Scoring stacks and days") as progress:
            result = pipeline.rescore(first, last, progress)
        days = {each.day for each in result.scored} | {each.day for each in result.failures}
        if days:
            print(f"{counted(result.written, 'score')} rewritten.")
            conclude(pipeline, sorted(days), result.failures)
        else:
            print(f"No trades are stored{' for those days' if first or last else ''}.")


@contextmanager
def open_pipeline(settings: "Config", *, create: bool = True) -> Iterator["Pipeline"]:
    from monitor.pipeline import Pipeline

    with opened(settings.database, create=create) as engine:
        yield Pipeline(engine, settings)


@contextmanager
def _read(
    files: list[str],
    settings: "Config",
    zone: str | None,
    symbol: str | None,
    skip_bad_rows: bool,
    *,
    preview: bool = False,
) -> Iterator["Spool"]:
    """Reads every file to its end and says how it was read, before any row is stored."""
    from monitor.config.stacks import TooManySymbolsError
    from monitor.pipeline.spool import Spool
    from monitor.sources.files import Account, read_file

    def chunks_of(file: str, account: Account) -> Generator["Chunk", None, None]:
        with progress_bar(f"Reading {Path(file).name}") as progress:
            for chunk in read_file(
                file,
                settings.files,
                zone=zone,
                symbol=symbol,
                skip_bad_rows=skip_bad_rows,
                account=account,
            ):
                yield chunk
                progress(spool.row_count, None)

    with Spool(settings.stacks) as spool:
        for file in files:
            account = Account()
            with closing(chunks_of(file, account)) as chunks:
                try:
                    spool.add(chunks, _origin(file, settings, zone, symbol))
                except TooManySymbolsError as error:
                    raise InputError(f"{printable(file)}: {error}") from None
            print(*account.lines(), *(account.preview() if preview else ()), sep="\n")
        yield spool


def _origin(file: str, settings: "Config", zone: str | None, symbol: str | None) -> "Origin":
    from monitor.pipeline import file_origin

    # Unlike `Path.absolute`, `abspath` removes any "..", so that a file always has the same name.
    name = "standard input" if file == "-" else os.path.abspath(file)  # noqa: PTH100
    try:
        return file_origin(Path(file), name, settings.files, zone=zone, symbol=symbol)
    except OSError as error:
        raise InputError(f"{printable(file)}: cannot be read: {error.strerror}") from None


def _end_held_back(pipeline: "Pipeline", files: Sequence[str], days: Sequence[date]) -> None:
    """Ends the problems in which the daemon asked for these files to be imported by hand."""

    keys = (held_back_key(file, day) for file in files for day in days)
    ProblemLog(pipeline.engine, Clock()).end(*keys, ending="`import --replace` went ahead")


def _print_deliveries(pipeline: "Pipeline", counts: "Counts") -> None:
    from monitor.store.delivery_log import numbered, read_delivery
    from monitor.store.ledger.doubling import doubling_warning

    line = f"Recorded as {numbered(counts.deliveries)}"
    if counts.replaced:
        rows = counted(counts.withdrawn, "row")
        line += f", in place of {numbered(counts.replaced)}: {rows} withdrawn"
    if counts.deliveries:
        print(f"{line}.")
    for day in sorted({day for day, _ in counts.withdrawn_by_day}):
        count = sum(some for on, some in counts.withdrawn_by_day if on == day)
        print(f"  {day}: {counted(count, 'row')} withdrawn")
    with reading(pipeline.engine) as connection:
        for number in counts.deliveries if counts.stored else ():
            if warning := doubling_warning(connection, read_delivery(connection, number)):
                print(warning)


def _print_counts(counts: "Counts", rows: int) -> None:
    corrections = f" ({counted(counts.corrected, 'correction')})" if counts.corrected else ""
    print(
        f"{counted(rows, 'row')}: {counts.stored:,} stored{corrections}, "
        f"{counts.known:,} already known, {counts.cancelled:,} cancelled, "
        f"{counts.rejected:,} rejected."
    )
    if counts.rejected:
        print("The rejected rows and their reasons are in the table rejected_rows.")
    if counts.unmatched:
        print(
            f"No stored trade matches {counts.unmatched:,} of the cancels and corrections; "
            "they are kept, and apply if it arrives. `deliveries --unmatched` lists them."
        )


def conclude(pipeline: "Pipeline", days: Sequence[date], failures: Sequence["Failure"]) -> None:
    """Prints the days' totals of trades and flags. Raises MonitorError if any scoring failed."""

    with reading(pipeline.engine) as connection:
        found = day_totals(connection, days)
    if found.standing:
        span = f"{days[0]} to {days[-1]}" if len(days) > 1 else days[0]
        unscored = f", {found.unscored:,} unscored" if found.unscored else ""
        print(f"{span}: {counted(found.standing, 'trade')}, {found.flagged:,} flagged{unscored}.")
    if found.shared_ids:
        print(
            f"{counted(found.shared_ids, 'id')} came with different terms for one symbol and day; "
            "each version is kept as a trade. For a reissued file, use --replace."
        )
    if failures:
        lines = [
            printable(f"  {stack} on {day}: {reason}")
            for stack, day, reason in failures[:_MOST_FAILURES_SHOWN]
        ]
        heading = (
            f"the trades are stored, but scoring failed {counted(len(failures), 'time')}; "
            "`rescore` tries again"
        )
        raise MonitorError("\n".join([heading, *lines]))
