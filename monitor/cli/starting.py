"""Getting started: `demo`, `init` and `check`."""

import logging
import os
import shlex
import sys
from contextlib import suppress
from enum import StrEnum
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from monitor.cli.console import print_findings, show_alerts, stoppable_clock
from monitor.cli.options import ConfigOption, DatabaseOption, PortOption, load_settings
from monitor.errors import InputError, MonitorError
from monitor.market.clock import Clock, FastClock, Stopped
from monitor.market.wording import clock as time_of_day
from monitor.market.wording import in_32nds
from monitor.store.engines import parse_location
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
    """Watch a day on a simulated board at high speed, and get its report. Needs no set-up."""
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


def init(
    force: Annotated[bool, typer.Option("--force", help="Replace an existing config.")] = False,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Write a commented config, with every source off. It names the database in --db, if any."""
    from monitor.config.loading import DEFAULT_PATH
    from monitor.config.root import example_config

    path = config or DEFAULT_PATH
    if db is not None and isinstance(place := parse_location(db), Path):
        # A relative path in a config starts from the config's folder, which may not be this one.
        db = str(place if path.parent == Path() else place.absolute())
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} exists already, and was left as it is; --force replaces it")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(mode=0o600)  # private, since the user may add a webhook or a password
        path.write_text(example_config(database=db), encoding="utf-8")
    except OSError as error:
        raise MonitorError(f"cannot write {path}: {error.strerror}") from None
    print(
        f"Wrote {path}. Turn on a source in it, then try it with `tba-monitor check`:\n"
        "  [folder]  watches a folder of licensed files.\n"
        "  [spds]    listens to FINRA's real-time feed, if you subscribe to it.\n"
        "  [finra]   polls FINRA's web service. Its terms are reported to bar automated use, so\n"
        "            it stays off until you state there that you have FINRA's permission."
    )


def check(
    send_alert: Annotated[
        bool, typer.Option("--send-alert", help="Also try each alert channel, and the heartbeat.")
    ] = False,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Try the config and each source once, storing nothing, and say what to change."""
    settings = load_settings(config, db)
    from monitor.operations.check import run_checks

    logging.getLogger("monitor").setLevel(logging.ERROR)  # the findings repeat the warnings
    print_findings(run_checks(settings, Clock(), send_alert=send_alert), "Ready.", "Not ready.")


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
    trades = counted(outcome.trades, "simulated trade")
    print(f"\n{outcome.remark}These faults were planted among {trades}.")
    for kind, group in groupby(outcome.faults, key=lambda fault: fault.kind):
        faults = list(group)
        print(f"{kind}: {sum(fault.is_flagged for fault in faults)} of {len(faults)} flagged")
        for fault in faults:
            verdict = "flagged" if fault.is_flagged else "MISSED"
            prices = " against ".join(f"{t.symbol} at {in_32nds(t.price)}" for t in fault.trades)
            print(f"  {verdict:8} {time_of_day(fault.trades[0].executed_at)}  {prices}")
    print(
        f"Other trades flagged at the close: {outcome.other_flags}\n\n"
        f"List the flags: tba-monitor anomalies --db {shlex.quote(str(outcome.database))}\n"
        f"Report: {outcome.report.resolve()}"
    )
