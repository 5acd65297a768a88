"""Corrects the daemon's stored timers after the system clock has been set back."""

from datetime import datetime

from sqlalchemy import Connection, func, select

from monitor.store import vitals
from monitor.store.tables import alerts, dispatches, fetches, polls, problems


def rewind_timers(connection: Connection, now: datetime) -> None:
    """Moves to `now` each stored time that lies in the future and that the daemon waits on.

    For example, if the clock is set back by an hour, a retry that was due in 30 seconds would
    otherwise wait for an hour more. The rest of the history is left as it was recorded.
    """
    is_unfiled = problems.c.is_filed == 0
    last_arrival = connection.scalar(select(func.max(polls.c.id)).where(polls.c.new_trades > 0))
    timers = (
        (dispatches.c.send_at,),
        (alerts.c.send_at,),
        (problems.c.started_at, is_unfiled),
        (problems.c.seen_at, is_unfiled),
        (problems.c.announced_at, is_unfiled),
        (fetches.c.fetched_at,),  # or a day would seem to have been fetched after its end
        (polls.c.polled_at, polls.c.id == last_arrival),  # a silence is counted from it
    )
    for column, *conditions in timers:
        update = column.table.update().where(column > now, *conditions)
        connection.execute(update.values({column.name: now}))
    for day, report in vitals.read_reported(connection).items():
        if report.written_at > now:
            vitals.write_reported(connection, day, report.model_copy(update={"written_at": now}))
