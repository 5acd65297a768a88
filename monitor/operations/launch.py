"""What `run` does: opens the database, runs the daemon on it, and says how that ended."""

import logging
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from monitor.alerts.channels import open_channels
from monitor.config import Config
from monitor.daemon.daemon import Daemon
from monitor.daemon.watchdog import OutageWatch
from monitor.errors import InputError, MonitorError
from monitor.market.clock import Clock, Stopped
from monitor.store.daemon_lock import AlreadyRunningError, lock_file_of
from monitor.store.database import open_database
from monitor.store.engines import DatabaseGoneError, display_name, limit_silence, parse_location

log = logging.getLogger(__name__)

# The wait for another writer is short, since the next cycle tries again and Ctrl-C must work soon.
_LOCK_WAIT_SECONDS = 10.0
_SILENCE_SECONDS = 60.0  # far longer than any of the daemon's statements should take


def run_daemon(config: Config, clock: Clock, *, once: bool) -> None:
    """Runs until the clock is stopped. With `once`, raises MonitorError if a problem is open."""
    place = parse_location(config.database)
    with ExitStack() as resources, suppress(Stopped):
        if isinstance(place, Path) and _has_vanished(place):
            cause = f"the database {place} was deleted or moved, so a new one is started"
            _report_outage(DatabaseGoneError(cause), config, clock)
        try:
            engine = open_database(config.database, lock_wait=_LOCK_WAIT_SECONDS)
            resources.callback(engine.dispose)
            limit_silence(engine, _SILENCE_SECONDS)
            daemon = resources.enter_context(Daemon(engine, config, clock, once=once))
        except (InputError, AlreadyRunningError):
            raise
        except MonitorError as error:
            # Under cron, or under a supervisor that restarts the daemon, an outage shows only as a
            # failure to start. So it has to be announced from here.
            _report_outage(error, config, clock)
            raise
        log.info("started on %s", display_name(config.database))
        with suppress(Stopped):
            if once:
                daemon.run_once()
            else:
                daemon.run()
        troubles = daemon.troubles() if once and not daemon.stopped_by else []
        resources.close()
        log.info("stopped")
        if daemon.stopped_by:
            raise daemon.stopped_by
        if troubles:
            more = f" and {len(troubles) - 1:,} more" if troubles[1:] else ""
            raise MonitorError(f"there is a problem with {troubles[0]}{more}; see `status`")


def _has_vanished(database: Path) -> bool:
    """Whether the database is gone, though its lock file shows that a daemon has used it."""
    with suppress(OSError):
        return lock_file_of(database).exists() and not database.exists()
    return False


def _report_outage(error: MonitorError, config: Config, clock: Clock) -> None:
    outage = OutageWatch(parse_location(config.database), config, clock)
    with closing(open_channels(config.alerts, clock)) as channels:
        outage.failed(error, channels)
