"""Alerts about the monitor itself, made from the table `problems`.

Problems with the same subject are announced as one. There is an alert when the first begins, a
reminder on each later trading day, and an alert when the last ends. Alerts of one kind that fall
due together go in one message.
"""

from datetime import datetime, timedelta

from sqlalchemy import Connection

from monitor.alerts.sending import AlertKind, Outbox, clock_text
from monitor.market.calendar import session_on
from monitor.market.times import trading_day
from monitor.store.outbox import last_raised
from monitor.store.problems import Problem, by_subject, mark_announced, mark_filed, unfiled_problems

_MOST_LISTED = 10


def announce_problems(connection: Connection, outbox: Outbox, now: datetime, grace: float) -> None:
    """Queues the alerts that are due. A problem that is not urgent must last `grace` minutes."""
    lines: dict[AlertKind, list[str]] = {
        AlertKind.PROBLEM: [],
        AlertKind.RECOVERY: [],
        AlertKind.REMINDER: [],
    }
    for group in by_subject(unfiled_problems(connection)).values():
        announced = [each for each in group if each.announced_at]
        still_open = [each for each in group if not each.ended_at]
        if announced:  # the subject has been announced, so its further problems need no alert
            mark_announced(connection, (each for each in still_open if not each.announced_at), now)
        elif due := [each for each in group if _is_due(each, timedelta(minutes=grace))]:
            announced = due + [each for each in still_open if each not in due]
            lines[AlertKind.PROBLEM].append(f"Problem with {_group_text(announced, now)}")
            mark_announced(connection, announced, now)
        if announced and not still_open:
            lines[AlertKind.RECOVERY].append(_ending_text(announced, now))
        # An ended problem is filed, and never read again, once no further alert can mention it.
        if not (announced and still_open):
            mark_filed(connection, (each for each in group if each.ended_at))
        elif _needs_reminder(announced, still_open, now):
            lines[AlertKind.REMINDER].append(f"Still a problem: {_group_text(still_open, now)}")
    if lines[AlertKind.REMINDER] and not _is_reminder_time(connection, now):
        del lines[AlertKind.REMINDER]
    for kind, texts in lines.items():
        if left := texts[_MOST_LISTED:]:
            texts[_MOST_LISTED:] = [f"and {len(left):,} more; see `tba-monitor status`"]
        if texts:
            outbox.add(connection, kind, "\n".join(texts))


def problem_text(subject: str, since: datetime, cause: str, now: datetime) -> str:
    return f"{subject} since {clock_text(since, now)}: {cause}"


def _is_due(problem: Problem, grace: timedelta) -> bool:
    """Whether the problem should be announced: it is urgent, or has failed for long enough."""
    has_lasted = problem.seen_at - problem.started_at >= grace
    return bool(problem.is_urgent or has_lasted) and not problem.dismissed_at


def _needs_reminder(announced: list[Problem], still_open: list[Problem], now: datetime) -> bool:
    """Whether the subject was announced on an earlier day, and has not been dismissed since."""
    first_told = min(each.announced_at or now for each in announced)
    is_dismissed = all(each.dismissed_at for each in still_open)
    return trading_day(first_told) < trading_day(now) and not is_dismissed


def _is_reminder_time(connection: Connection, now: datetime) -> bool:
    """Reminders go out once on each trading day, after the market has opened."""
    session, last = session_on(trading_day(now)), last_raised(connection, AlertKind.REMINDER.value)
    if session is None or now < session.opens:
        return False
    return last is None or trading_day(last) != session.day


def _group_text(group: list[Problem], now: datetime) -> str:
    first, more = group[0], f"; and {len(group) - 1:,} more like it" if group[1:] else ""
    since = min(each.started_at for each in group)
    return problem_text(first.subject, since, first.cause + more, now)


def _ending_text(group: list[Problem], now: datetime) -> str:
    since = clock_text(min(each.started_at for each in group), now)
    trouble = f"{group[0].subject}, in trouble since {since}"
    ending = next((each.ending for each in group if each.ending), None)
    return f"No longer followed: {trouble}; {ending}" if ending else f"Recovered: {trouble}"
