"""Runs one day unbroken, and again in processes that each get SIGKILL. Prints how both ended.

The processes are forks of this one, which spares each the seconds that start-up takes.
"""

import itertools
import json
import os
import random
import signal
import sys
import traceback
from datetime import timedelta
from pathlib import Path

from sqlalchemy import Engine, event, select

from monitor.store.tables import alerted_trades, anomalies, anomaly_scores, bars, trades
from tests.daemon.desk import UNTIDY, Desk
from tests.sources.finra.faults import at


def open_desk(folder, start):
    return Desk(folder, start, UNTIDY, daemon={"poll_seconds": 900})


def finish(folder, start):
    with open_desk(folder, start) as desk:
        desk.run("21:00")
        queries = {
            "trades": select(*trades.c["uid", "status"]),
            "scores": select(*anomaly_scores.c["uid", "fair_price", "z", "is_anomaly"]),
            "bars": select(bars),
            "flags": select(anomalies.c.uid).where(anomalies.c.first_scored_at.is_not(None)),
            "alerted": select(trades.c.uid).join_from(alerted_trades, trades),
        }
        ending = {name: sorted(map(str, desk.rows(query))) for name, query in queries.items()}
    pages = folder.glob("reports/**/index.html")
    return ending | {"reports": sorted(str(page.relative_to(folder)) for page in pages)}


def is_killed(folder, start, fatal_step):
    """Runs a process that dies just before its `fatal_step`th statement or commit."""
    if child := os.fork():
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert code in (0, -signal.SIGKILL)
        return code != 0
    steps = itertools.count(1)

    def step(*_):
        if next(steps) == fatal_step:
            os.kill(os.getpid(), signal.SIGKILL)

    try:
        event.listen(Engine, "before_cursor_execute", step)
        event.listen(Engine, "commit", step)
        with open_desk(folder, start) as desk:
            desk.run("21:00")
        os._exit(0)
    except BaseException:
        traceback.print_exc()
        os._exit(1)


if __name__ == "__main__":
    root, dice = Path(sys.argv[1]), random.Random(0)
    unbroken = finish(root / "unbroken", at("08:00"))
    # The first dies while the tables are being made, and the last few around the report.
    lives = [(at("08:00"), 20)]
    lives += [(at("08:00") + timedelta(minutes=20 * n), dice.randint(10, 160)) for n in range(32)]
    lives += [(at("19:00") + timedelta(minutes=n), 60 + 12 * n) for n in range(8)]
    kills = sum(is_killed(root / "broken", *life) for life in lives)
    print(json.dumps([unbroken, finish(root / "broken", at("19:30")), kills]))
