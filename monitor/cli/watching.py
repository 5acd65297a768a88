"""Watching the market: `run`, `serve`, `status` and `dismiss`."""

import json
from contextlib import suppress
from typing import Annotated

import typer

from monitor.cli.console import print_findings, start_log, stoppable_clock
from monitor.cli.options import (
    ConfigOption,
    DatabaseOption,
    PortOption,
    TableOrJson,
    TableOrJsonOption,
    load_settings,
)
from monitor.errors import InputError
from monitor.market.clock import Clock, Stopped
from monitor.store.database import opened
from monitor.store.engines import DatabaseUnavailableError, writing
from monitor.store.problems import mark_dismissed, open_problems


def run(
    once: Annotated[
        bool, typer.Option("--once", help="Do all that is due, then exit: 1 if a problem is open.")
    ] = False,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Run the daemon: poll, score, alert and report, until SIGTERM or Ctrl-C."""
    clock = stoppable_clock()
    from monitor.daemon.feed import require_a_source

    settings = load_settings(config, db)
    require_a_source(settings)
    from monitor.operations.launch import run_daemon

    start_log(clock)
    run_daemon(settings, clock, once=once)


def serve(
    host: Annotated[
        str | None,
        typer.Option(metavar="H", help="By default 127.0.0.1. Other machines need serve.token."),
    ] = None,
    port: PortOption = None,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Show the live page, /healthz and /metrics, with or without a daemon, until Ctrl-C."""
    clock = stoppable_clock()
    from monitor.web.serving import listen, serving

    settings = load_settings(config, db).overriding("serve", host=host, port=port)
    with listen(settings.serve) as listener, opened(settings.database) as engine, suppress(Stopped):
        start_log(clock)
        with serving(listener, engine, settings, clock) as address:
            print(f"The page is at {address} (Ctrl-C stops it).", flush=True)
            clock.sleep(float("inf"))


def status(
    form: TableOrJsonOption = TableOrJson.TABLE,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Show freshness, lag and open problems. Exits 1 when unhealthy."""
    from monitor.operations.status import open_and_read_status

    settings = load_settings(config, db)
    try:
        facts = open_and_read_status(settings.database, Clock().now(), settings.reports.folder)
    except DatabaseUnavailableError as error:
        if form is TableOrJson.JSON:  # the same answer as that of /healthz
            print(json.dumps({"healthy": False, "error": str(error)}, indent=2))
        raise
    if form is TableOrJson.JSON:
        print(json.dumps(facts.as_json(), indent=2))
        raise typer.Exit(0 if facts.is_healthy else 1)
    print_findings(facts.findings(), "Healthy.", "Unhealthy.")


def dismiss(
    numbers: Annotated[
        list[int], typer.Argument(metavar="PROBLEM...", help="Its number, as `status` shows it.")
    ],
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Accept a problem that cannot be mended, so that it no longer counts against health."""

    with opened(load_settings(config, db).database) as engine, writing(engine) as connection:
        problems = {problem.id: problem for problem in open_problems(connection)}
        if unknown := set(numbers) - problems.keys():
            raise InputError(f"no open problem has the number {min(unknown)}; see `status`")
        subjects = {problems[number].subject for number in numbers}
        alike = [problem for problem in problems.values() if problem.subject in subjects]
        mark_dismissed(connection, alike, Clock().now())
    for subject in sorted(subjects):
        print(f"Dismissed the problem with {subject}. It counts again if its cause changes.")
