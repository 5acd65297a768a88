"""The command `demo`."""

import shlex
import sys
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from monitor.cli.desk import PortOption
from monitor.cli.options import ConfigOption, DatabaseOption, stoppable_clock
from monitor.daemon.logs import show_alerts
from monitor.errors import InputError
from monitor.market.clock import FastClock, Stopped
from monitor.text import counted

if TYPE_CHECKING:
    from monitor.operations.demo import DemoResult


class Source(StrEnum):
    FINRA = "finra"
    SPDS = "spds"


_SCENES = {
    Source.FINRA: "polls a stand-in for FINRA",
    Source.SPDS: "listens to a lossy stand-in for FINRA's SPDS feed",
}


def demo(
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Its folder; by default ./demo.")
    ] = None,
    source: Annotated[
        Source, typer.Option("--source", help="Poll the web service, or stream from the feed.")
    ] = Source.FINRA,
    serve: Annotated[
        bool, typer.Option("--serve", help="Play the day on the live page, in a few minutes.")
    ] = False,
    port: PortOption = None,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Watch a simulated trading day at high speed, and get its report. Needs no set-up."""
    if port is not None and not serve:
        raise InputError("--port is the page's, so it needs --serve")
    if db or config:
        print("The demo has its own database and settings; yours are not used.", file=sys.stderr)
    print(
        f"A SIMULATED trading day: the real daemon {_SCENES[source]} on this machine.\n"
        "The first run also compiles the model, which takes a while.\n",
        flush=True,
    )
    if serve:
        return _play_on_the_page(out, source, port)
    from monitor.operations.demo import START, demo_folder, run_demo

    clock = FastClock(START)
    show_alerts(clock, sys.stdout)
    return _conclude(run_demo(demo_folder(out), clock, source))


def _play_on_the_page(out: Path | None, source: Source, port: int | None) -> None:
    real = stoppable_clock()
    from monitor.operations.demo import demo_folder, run_demo
    from monitor.web.playback import POLL_SECONDS, Playback

    def announce(address: str) -> None:
        print(f"Watch it at {address} (Ctrl-C stops it).\n", flush=True)

    with suppress(Stopped), Playback(real, port, announce) as page:
        show_alerts(page.clock, sys.stdout)
        folder = demo_folder(out)
        _conclude(
            run_demo(folder, page.clock, source, poll_seconds=POLL_SECONDS, on_ready=page.open)
        )
        print("The day is over. The page stays up until Ctrl-C.", flush=True)
        page.linger()


def _conclude(outcome: "DemoResult") -> None:
    print(
        f"\n{outcome.remark}"
        f"Of {counted(outcome.trades, 'simulated trade')}, {outcome.planted} were planted bad "
        f"prints. At the close, {outcome.found} of those and "
        f"{counted(outcome.other_flags, 'other')} are flagged.\n"
        f"List them: tba-monitor anomalies --db {shlex.quote(str(outcome.database))}\n"
        f"Report: {outcome.report.resolve()}"
    )
