"""What `check` does: tries each part of the set-up once, and stores nothing."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from statistics import median

from monitor.alerts.channels import open_channels
from monitor.alerts.posting import Channel
from monitor.config import Config
from monitor.daemon.feed import POLL_SHARE, has_a_source
from monitor.daemon.spds_feed import as_text, rows_of
from monitor.daemon.watchdog import call_heartbeat
from monitor.errors import MonitorError
from monitor.market.calendar import add_trading_days, session_surely_open
from monitor.market.clock import Clock
from monitor.market.times import trading_day
from monitor.operations.status import Finding
from monitor.sources.finra.client import FinraClient
from monitor.sources.finra.service import NEEDS_PERMISSION
from monitor.sources.folder import WatchedFolder
from monitor.sources.spds.decoder import Decoder
from monitor.sources.spds.lines import buffer_warning
from monitor.sources.spds.receiver import HEARTBEAT_SECONDS, START_SECONDS, Receiver
from monitor.store.database import open_database
from monitor.store.engines import NoDatabaseError, display_name, parse_location
from monitor.text import counted, counted_kinds

_INSTRUMENTS_TRIED = 6
_FILES_LISTED = 20


def run_checks(config: Config, clock: Clock, *, send_alert: bool) -> Iterator[Finding]:
    checks: dict[str, Callable[[], Iterator[str]]] = {
        "Database": lambda: _database(config),
        "Reports": lambda: _reports(config),
        "Folder": lambda: _folder(config),
        "SPDS": lambda: check_spds(config, clock),
        "FINRA": lambda: _finra(config, clock),
    }
    for name, check in checks.items():
        yield from _findings(name, check())
    yield from _channels(config, clock, send_alert)
    yield from _findings("Heartbeat", _heartbeat(config, clock, send_alert))
    if not has_a_source(config):
        text = "none is on; turn on one of the three above in the config, which `init` writes"
        yield Finding("Sources", text, is_sound=False)


def _findings(name: str, texts: Iterator[str]) -> Iterator[Finding]:
    """Runs one check. A check yields what it finds, and raises MonitorError if it fails."""
    try:
        yield from (Finding(name, text) for text in texts)
    except MonitorError as error:
        yield Finding(name, str(error), is_sound=False)


def _require_writable(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    # The tests of `os.path`, unlike those of `Path`, do not raise if a folder cannot be read.
    if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK)):  # noqa: PTH112
        raise MonitorError(f"{nearest} is not a folder that this user can write to")


def _database(config: Config) -> Iterator[str]:
    place, name = parse_location(config.database), display_name(config.database)
    if isinstance(place, Path):
        _require_writable(place.parent)
        if os.path.isfile(place) and not os.access(place, os.W_OK):  # noqa: PTH113
            raise MonitorError(f"this user cannot write to {name}")
    try:
        open_database(config.database, create=False).dispose()
    except NoDatabaseError:
        yield f"{name} will be made by the first `run`"
    else:
        yield f"{name} opens"


def _reports(config: Config) -> Iterator[str]:
    _require_writable(config.reports.folder)
    yield f"{config.reports.folder} can be written"


def _folder(config: Config) -> Iterator[str]:
    if config.folder.path is None:
        yield "off; set path under [folder] to watch one"
        return
    # With `quiet_seconds` at 0, a file that cannot be read is reported at once, and is not taken
    # for one that is still being written.
    folder = WatchedFolder(config.folder.model_copy(update={"quiet_seconds": 0}), config.files)
    files, errors = 0, []
    for files, file in enumerate(folder.poll({}), start=1):
        first = file.first_reject or file.cut_line
        rejected = file.rejected + bool(file.cut_line)
        if file.error:
            errors.append(file.error)
        elif first and rejected == file.row_count:
            errors.append(f"{file.name}: every row is rejected; the first: {first.reason}")
        elif files <= _FILES_LISTED:
            others = f", {rejected:,} rejected (first: {first.reason})" if first else ""
            yield f"{file.name}: {counted(file.row_count - rejected, 'row')} read{others}"
    yield f"{config.folder.path} has {counted(files, 'file')} matching {config.folder.pattern}"
    if (advice := folder.subfolder_advice()) and not files:
        raise MonitorError(advice)
    if advice:
        yield advice
    if errors:
        raise MonitorError(f"{counted(len(errors), 'file')} cannot be read; first: {errors[0]}")


def check_spds(config: Config, clock: Clock) -> Iterator[str]:
    settings = config.spds
    if not settings.enabled:
        yield "off; with a licence for the feed, set enabled and feeds under [spds]"
        return
    decoder = Decoder(config.files)
    # With no resume point, the receiver asks for the whole session again. That is only meant to
    # test the request servers, so two requests a second are enough.
    trial = settings.model_copy(update={"requests_per_second": 2})
    with Receiver(trial, [], clock) as receiver:
        if not receiver.wait_for(lambda _: True, START_SECONDS):
            raise MonitorError("the process that receives it did not start")
        receiver.wait_for(lambda batch: len(batch.faults) == len(settings.feeds), HEARTBEAT_SECONDS)
    batch = receiver.take()
    reports, rejects = rows_of(batch, decoder)
    for line in settings.feeds:
        if line not in batch.faults:
            yield f"{line}: {counted(batch.packets[line], 'packet')} in {HEARTBEAT_SECONDS} s"
    if warning := buffer_warning(receiver.buffer_bytes):
        yield f"WARNING: {warning}"
    for position in batch.positions:
        yield f"session {position.session!r} has sent {counted(position.next - 1, 'message')}"
    if batch.messages:
        others = f"; passed over {counted_kinds(decoder.passed_over)}"
        yield f"{counted(len(reports), 'TBA row')} read{others if decoder.passed_over else ''}"
    if reports:
        last = max(reports, key=lambda report: report.executed_at)
        yield f"the latest: {as_text(last)}"
    is_answered = any(batch.packets[server] for server in settings.rerequest)
    lacks_messages = any(gap.size for each in batch.positions for gap in each.missing)
    if not settings.rerequest:
        yield "no request server is set, so what is lost, or sent during a restart, stays lost"
    elif is_answered:
        yield f"answers came from {', '.join(s for s in settings.rerequest if batch.packets[s])}"
    elif batch.is_alive and not lacks_messages:
        yield "the request servers were not tried, as there was nothing to ask for"
    faults = list(batch.complaints.values())
    if rejects:
        faults.append(f"{counted(len(rejects), 'reject')}; the first: {rejects[0].reason}")
    if settings.rerequest and lacks_messages and not is_answered:
        faults.append("no request server answered; check spds.rerequest")
    if not (batch.is_alive or faults):
        if session_surely_open(clock.now()):
            faults.append("nothing was heard in market hours; check spds.feeds and spds.interface")
        else:
            yield "nothing was heard, but the market is closed or may be; try again in market hours"
    if faults:
        raise MonitorError("; ".join(faults))


def _finra(config: Config, clock: Clock) -> Iterator[str]:
    settings = config.finra
    if not settings.enabled:
        why = "set enabled = true under [finra]" if settings.have_permission else NEEDS_PERMISSION
        yield f"off; {why}"
        return
    day = add_trading_days(trading_day(clock.now()), -1)
    watched = config.watch.instruments(day)
    middle = median(instrument.coupon for instrument in watched)
    likeliest = sorted(watched, key=lambda instrument: abs(instrument.coupon - middle))
    with closing(FinraClient(settings, clock)) as client:
        for instrument in likeliest[:_INSTRUMENTS_TRIED]:
            if (tape := client.fetch(instrument, day)).row_count:
                break
        else:
            raise MonitorError(
                f"it answers, but has no trades on {day} for the coupons tried; check "
                "watch.coupons, and finra.dataset, which may not be the one that holds TBA trades"
            )
    yield f"{counted(tape.row_count, 'row')} for {instrument.symbol} ({instrument.cusip}) on {day}"
    yield f"fields that came back: {', '.join(sorted(client.fields_seen))}"
    if absent := sorted({name for _, name in settings.fields if name} - client.fields_seen):
        yield f"fields that did not: {', '.join(absent)}"
    yield from client.warnings
    seconds = len(watched) * settings.request_interval_seconds
    yield f"a poll of the {len(watched)} watched CUSIPs takes at least {seconds:.0f} s"
    if seconds > POLL_SHARE * config.daemon.poll_seconds:
        yield "that is too long for one cycle, so they take turns; consider fewer watch.coupons"
    if tape.rejects:
        count, reason = counted(len(tape.rejects), "row"), tape.rejects[0].reason
        raise MonitorError(f"{count} cannot be read ({reason}); check [finra.fields]")


def _channels(config: Config, clock: Clock, send_alert: bool) -> Iterator[Finding]:
    try:
        channels = open_channels(config.alerts, clock)
    except MonitorError as error:
        yield Finding("Alerts", str(error), is_sound=False)
        return
    with closing(channels):
        for setting, recipients, _ in channels.destinations:
            for channel in recipients:
                if channel.name == "webhook":
                    yield from _findings("Webhook", _channel(channel, channel.subject, send_alert))
                else:
                    label = f"{channel.subject} ({setting})"
                    yield from _findings("Apprise", _channel(channel, label, send_alert))
    if send_alert and not (channels.destinations or config.alerts.heartbeat_url):
        text = "there is nothing to test; set webhook_url or urls under [alerts]"
        yield Finding("Alerts", text, is_sound=False)
    elif not channels.alerts:
        yield Finding("Alerts", "go to the log alone")


def _channel(channel: Channel, label: str, send_alert: bool) -> Iterator[str]:
    if not send_alert:
        yield f"{label} is set; --send-alert sends a test"
        return
    try:
        doubt = channel.send("A test alert from `tba-monitor check`.")
    except MonitorError as error:
        raise MonitorError(f"{label} did not take a test alert: {error}") from None
    yield f"{label} took a test alert"
    if doubt:
        yield f"WARNING: {doubt}"


def _heartbeat(config: Config, clock: Clock, send_alert: bool) -> Iterator[str]:
    url = config.alerts.heartbeat_url
    if url and send_alert:
        call_heartbeat(url, clock)
        yield "it answered"
    elif url:
        yield "set; --send-alert calls it"
    else:
        yield "none; set heartbeat_url under [alerts] to have a dead daemon noticed"
