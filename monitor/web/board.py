"""What the page shows in its header, its panel of health and its charts. It scores nothing."""

import hashlib
import math
import re
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
from flask import url_for
from sqlalchemy import Connection

from monitor.market import wording
from monitor.market.calendar import TRACE_CLOSES, TRACE_OPENS, session_on
from monitor.market.instruments import parse_terms
from monitor.market.prices import TICK
from monitor.market.times import NEW_YORK, new_york_moment, trading_day
from monitor.operations.status import DaemonState, Status
from monitor.reports.flags import closed_days_before
from monitor.scoring.window import Floats
from monitor.store.problems import by_subject
from monitor.store.queries.prints import Prints, read_prints
from monitor.store.queries.snapshots import days_beside, last_review, stack_states
from monitor.text import counted, printable

Facts = dict[str, Any]  # an object that the page receives as JSON

_ORDINARY, _FLAGGED, _SPECIAL, _UNSCORED = range(4)  # as plot.js numbers them
_SHORTEST_CHART = timedelta(hours=1)
_ROOM_AHEAD = timedelta(minutes=10)
_PROBLEMS_IN_THE_ALARM = 3
_DAEMON_ALARMS = {
    DaemonState.STOPPED: ("Daemon stopped", "The daemon is not running."),
    DaemonState.STALLED: ("Daemon stalled", "The daemon has stalled."),
    DaemonState.OVERDUE: ("Daemon overdue", "The daemon's next run is overdue."),
}


def version_of(*state: object) -> str:
    return hashlib.sha256(repr(state).encode()).hexdigest()[:16]


def day_version(connection: Connection, day: date) -> str:
    """A value that changes whenever the trades, scores or reviews shown for the day do."""
    stacks = [stack_states(connection, each) for each in (*closed_days_before(day), day)]
    return version_of(stacks, last_review(connection))


def pulse(connection: Connection, day: date, status: Status, now: datetime) -> Facts:
    """The page's header, health and versions, which every open page polls every few seconds.

    It reads no trade. The page fetches the list or a chart only when its version has changed.
    """
    stacks, today = stack_states(connection, day), trading_day(now)
    earlier, later = days_beside(connection, day)
    if day < today and not (later and later < today):
        later = today
    session = session_on(day)
    opens = new_york_moment(day, TRACE_OPENS)
    closes = session.closes if session else new_york_moment(day, TRACE_CLOSES)
    minute = now.replace(second=0, microsecond=0)  # so that an idle chart is seldom redrawn
    is_trading = opens <= minute < closes and session is not None
    ends = min(closes, max(minute + _ROOM_AHEAD, opens + _SHORTEST_CHART)) if is_trading else closes
    return {
        "day": day.isoformat(),
        "today": today.isoformat(),
        "title": wording.long_day(day),
        "clock": wording.clock(now),
        "now": on_the_clock(minute) if is_trading else None,
        "hours": [on_the_clock(opens), on_the_clock(ends)],
        "simulated": wording.SIMULATED if status.is_simulated else None,
        "version": day_version(connection, day),
        "is_scoring": any(stack.scored_revision < stack.revision for stack in stacks),
        "stacks": [
            {
                "key": stack.stack,
                "name": printable(stack.stack),
                "symbols": list(map(printable, stack.symbols)),
                "version": version_of(stack),
            }
            for stack in sorted(stacks, key=lambda each: -each.trade_count)
        ],
        "links": {
            "earlier": earlier and url_for("desk.page", day=earlier),
            "later": later and url_for("desk.page", day=later),
            "report": url_for("desk.report", day=day),
        },
        "health": _health(status),
        "empty": None if stacks else _why_empty(day, earlier, now),
    }


def _health(status: Status) -> Facts:
    # The header gives the zone and today's date, so they are cut out of each finding.
    redundant = re.compile(rf"{trading_day(status.at)} (?=\d\d:\d\d ET)|(?<=\d\d:\d\d) ET")
    findings = [
        {"name": printable(name), "text": redundant.sub("", printable(text)), "is_sound": is_sound}
        for name, text, is_sound in status.findings()
        if name not in ("Note", "Last report")  # the header has both
    ]
    tone, label, title, detail = _condition(status)
    alarm = {"title": title, "detail": printable(detail)} if title else None
    return {"tone": tone, "label": label, "alarm": alarm, "findings": findings}


def _condition(status: Status) -> tuple[str, str, str, str]:
    """The badge's colour and label, and any alarm's title and detail."""
    if status.last_cycle_at is None:
        detail = "No daemon has run on this database. Start one with: tba-monitor run"
        return "caution", "No daemon", "Nothing is watching the market.", detail
    if status.daemon in _DAEMON_ALARMS:
        since = _since(status.last_cycle_at, status.at)
        return "bad", *_DAEMON_ALARMS[status.daemon], f"No trade has been checked since {since}."
    if groups := list(by_subject(status.problems).values()):
        subjects = [first.subject for first, *_ in groups[:_PROBLEMS_IN_THE_ALARM]]
        if others := len(groups) - len(subjects):
            subjects.append(counted(others, "other"))
        oldest = groups[0][0]
        return (
            "bad",
            counted(len(groups), "problem"),
            f"Problem with {wording.joined(subjects)}.",
            f"Since {_since(oldest.started_at, status.at)}: {oldest.cause}",
        )
    session = session_on(trading_day(status.at))
    is_trading = session and session.opens <= status.at < session.closes
    return "good", "Live" if is_trading else "Live, market closed", "", ""


def _since(moment: datetime, now: datetime) -> str:
    is_today = trading_day(moment) == trading_day(now)
    when = wording.short_clock(moment) if is_today else wording.day_and_clock(moment)
    return f"{when} ({wording.duration(now - moment)} ago)"


def _why_empty(day: date, earlier: date | None, now: datetime) -> Facts:
    session = session_on(day)
    if session is None:
        why = "a weekend" if day.weekday() >= 5 else "a holiday"
        title, detail = "The market is closed", f"This is {why}, and no trades are stored."
    elif now < session.opens:
        title = "The market has not opened yet"
        detail = f"Trading starts at {wording.short_clock(session.opens)} New York time."
    else:
        title = "No data: nothing was checked"
        detail = "This is a trading day, but no trade is stored for it."
    return {
        "title": title,
        "detail": detail,
        "link": earlier and url_for("desk.page", day=earlier),
        "link_text": earlier and f"Open {wording.long_day(earlier)}, the last day with trades",
    }


def coupons(connection: Connection, day: date, stack: str) -> list[Facts]:
    """A stack's trades for its chart: columns for each coupon, in time order."""
    by_symbol = read_prints(connection, stack, day).by_symbol()
    return [_coupon(symbol, prints) for symbol, prints in by_symbol.items()]


def _coupon(symbol: str, prints: Prints) -> Facts:
    terms = parse_terms(symbol)
    ordinary = prints.prices[prints.ordinary]
    kinds = np.select(
        [prints.flagged, prints.special, ~prints.scored], [_FLAGGED, _SPECIAL, _UNSCORED], _ORDINARY
    )
    return {
        "symbol": printable(symbol),
        "name": f"{terms.coupon:g}" if terms and terms.coupon else printable(symbol),
        "last_price": wording.in_32nds(ordinary[-1]) if len(ordinary) else "",
        "rows": prints.rows.tolist(),
        "seconds": [on_the_clock(datetime.fromtimestamp(each, UTC)) for each in prints.seconds],
        "prices": _numbers(prints.prices),
        "fair": _numbers(prints.fair_prices, 6),
        "sd": _numbers(prints.fair_sds, 4),
        "sizes": _numbers(prints.sizes),
        "capped": prints.capped.astype(int).tolist(),
        "special": prints.special.astype(int).tolist(),
        "kinds": kinds.tolist(),
        "ticks_wide": _numbers((prints.roll_drops - prints.fair_drops) / TICK, 4),
    }


def on_the_clock(moment: datetime) -> int:
    """Seconds since midnight, as a New York clock shows them."""
    local = moment.astimezone(NEW_YORK)
    return local.hour * 3600 + local.minute * 60 + local.second


def _numbers(values: Floats, digits: int | None = None) -> list[float | None]:
    with np.errstate(over="ignore"):
        rounded = values if digits is None else values.round(digits)
    return [value if math.isfinite(value) else None for value in rounded.tolist()]
