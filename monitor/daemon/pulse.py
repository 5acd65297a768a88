"""Records when each cycle begins and ends, which is how the daemon notices that it was down.

After downtime the daemon *catches up*: the flags of the trades that it missed go out in one
summary, and not as a flood of alerts.
"""

import logging
from datetime import datetime, timedelta

from sqlalchemy import Connection

from monitor.alerts.about_trades import FlagAnnouncer
from monitor.alerts.sending import clock_text
from monitor.market.times import trading_day
from monitor.store.announced import last_stored
from monitor.store.rewinding import rewind_timers
from monitor.store.vitals import CatchUp, Heartbeat, read_heartbeat, write_heartbeat

log = logging.getLogger(__name__)

_SHORTEST_DOWNTIME = timedelta(minutes=15)
# The summary is sent after this long, even if a source is still behind.
_LONGEST_CATCH_UP = timedelta(minutes=10)
_INTERVALS_KEPT = 5  # times between runs of `run --once`, from which `status` learns the schedule


def begin_cycle(
    connection: Connection, now: datetime, poll_seconds: int, *, once: bool, is_first: bool
) -> Heartbeat:
    """Records that a cycle has begun, and begins a catch-up if the daemon is new or was down.

    `is_first` says that this is the first cycle of this process.
    """
    last = read_heartbeat(connection)
    if last and now < last.beat_at:
        log.warning(
            "the system clock has been set back, to before %s", clock_text(last.beat_at, now)
        )
        rewind_timers(connection, now)
        last.unfinished_since = None
    catch_up, intervals = last.catch_up if last else None, []
    downtime = max(_SHORTEST_DOWNTIME, timedelta(seconds=3 * poll_seconds))
    if last and once and not last.is_continuous:
        # The time between two runs of `run --once` is cron's schedule, and is not downtime.
        gaps = [(now - last.beat_at).total_seconds()] if is_first and now >= last.beat_at else []
        intervals = [*last.intervals, *gaps][-_INTERVALS_KEPT:]
    elif not last or now - last.beat_at > downtime:
        down_since, row = last.beat_at if last else None, last_stored(connection).row
        catch_up = catch_up or CatchUp(down_since=down_since, began_at=now, after_row=row)
        catch_up.began_at = now
    heartbeat = Heartbeat(
        first_day=last.first_day if last else trading_day(now),
        beat_at=now,
        poll_seconds=poll_seconds,
        is_continuous=not once,
        catch_up=catch_up,
        intervals=intervals,
        unfinished_since=(last and last.unfinished_since) or now,
        cycle_seconds=last.cycle_seconds if last else None,
    )
    write_heartbeat(connection, heartbeat)
    return heartbeat


def end_cycle(connection: Connection, seconds: float) -> None:
    if heartbeat := read_heartbeat(connection):
        heartbeat.cycle_seconds, heartbeat.unfinished_since = seconds, None
        write_heartbeat(connection, heartbeat)


def announce_flags(
    connection: Connection, announcer: FlagAnnouncer, now: datetime, *, is_behind: bool
) -> None:
    """Announces new flags, and sends a catch-up's summary when that is due.

    While the daemon `is_behind` in a catch-up, only flags on trades executed since the catch-up
    began are announced. The earlier ones wait for the summary.
    """
    heartbeat, since = read_heartbeat(connection), None
    if heartbeat and (catch_up := heartbeat.catch_up):
        if is_behind and abs(now - catch_up.began_at) < _LONGEST_CATCH_UP:
            since = catch_up.began_at
        else:
            announcer.announce_catch_up(connection, now, catch_up.down_since, catch_up.after_row)
            heartbeat.catch_up = None
            write_heartbeat(connection, heartbeat)
    announcer.announce(connection, now, since)
