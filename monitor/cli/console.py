"""How the commands print their output, log and progress, and how they handle Ctrl-C."""

import io
import logging
import signal
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import TYPE_CHECKING, Any, TextIO

import typer
from sqlalchemy import Connection

from monitor.cli.options import Format
from monitor.market.clock import Clock
from monitor.market.times import NEW_YORK
from monitor.market.wording import SIMULATED
from monitor.reports.listing import write_csv, write_json
from monitor.store.state import is_simulated
from monitor.text import printable

if TYPE_CHECKING:
    from monitor.operations.status import Finding


def print_lines(lines: Iterable[str]) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    print(*lines, sep="\n", flush=True)


def show(connection: Connection, lines: Iterable[str]) -> None:
    """Prints lines for a person to read, under a notice if the trades are simulated."""
    print_lines(chain([SIMULATED, ""] if is_simulated(connection) else [], lines))


def export(
    connection: Connection, names: Sequence[str], rows: Iterable[Sequence[Any]], output: Format
) -> None:
    """Prints rows as CSV or JSON. The notice about simulated trades goes to standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", newline="")
    if is_simulated(connection):
        print(SIMULATED, file=sys.stderr)
    (write_csv if output is Format.CSV else write_json)(names, rows, sys.stdout)
    sys.stdout.flush()


def print_findings(findings: Iterable["Finding"], if_sound: str, if_not: str) -> None:
    """Prints the findings and one of the two closing lines. Exits with 1 if any has failed."""
    is_sound, last_name = True, None
    for finding in findings:
        label = f"{'' if finding.name == last_name else finding.name:<15}"
        text = ("" if finding.is_sound else "FAILED: ") + printable(finding.text)
        lines = textwrap.wrap(text, 80 - len(label), break_long_words=False, break_on_hyphens=False)
        print(label + f"\n{' ' * len(label)}".join(lines), flush=True)
        is_sound, last_name = is_sound and finding.is_sound, finding.name
    print(if_sound if is_sound else if_not)
    if not is_sound:
        raise typer.Exit(1)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int | None], None]]:
    """Yields a function that takes the count of steps done, and their total if it is known."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn("{task.fields[count]}"),
        TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(printable(label), total=None, count="")

        def update(done: int, total: int | None) -> None:
            count = f"{done:,}" if total is None else f"{done:,} of {total:,}"
            bar.update(task, completed=done, total=total, count=count)

        yield update


def start_log(clock: Clock) -> None:
    """Logs all that the daemon does to standard error."""
    layout = _Formatter("%(asctime)s %(levelname)-7s %(message)s", clock, "%Y-%m-%d %H:%M:%S %Z")
    _install(layout, None, logging.INFO)


def show_alerts(clock: Clock, stream: TextIO) -> None:
    """Logs only alerts and warnings, each after a short time of day."""
    _install(_Formatter("[%(asctime)s] %(message)s", clock, "%H:%M"), stream, logging.WARNING)


class _Formatter(logging.Formatter):
    """Stamps each line in New York time, by the daemon's clock, which a demo speeds up."""

    def __init__(self, layout: str, clock: Clock, time_layout: str) -> None:
        super().__init__(layout, time_layout)
        self._clock = clock

    def formatTime(self, record: logging.LogRecord, datefmt: str | None = None) -> str:
        return format(self._clock.now().astimezone(NEW_YORK), datefmt or "")


def _install(formatter: logging.Formatter, stream: TextIO | None, level: int) -> None:
    handler = logging.StreamHandler(stream)
    handler.setFormatter(formatter)
    logging.basicConfig(handlers=[handler], force=True)
    logging.getLogger("monitor").setLevel(level)


def stoppable_clock() -> Clock:
    """The real clock, which Ctrl-C or SIGTERM stops."""
    clock = Clock()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: clock.stop())
    return clock
