"""The daemon when PostgreSQL accepts connections, but stops answering."""

import select
import socket
import socketserver
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from sqlalchemy import func, make_url

from monitor.config import Config
from monitor.market.clock import Clock, FastClock
from monitor.operations import launch
from monitor.store.database import opened
from monitor.store.engines import DatabaseUnavailableError, limit_silence, reading
from monitor.store.tables import trades
from tests.alerts.hook import Hook
from tests.daemon.desk import CALM, csv_of
from tests.sources.finra.faults import DAY, at

REPORTS = CALM.simulate_day(DAY).reports

pytestmark = pytest.mark.usefixtures("reports_written")


class Relay(socketserver.ThreadingTCPServer):
    """Passes bytes between its clients and PostgreSQL, except while it is stalled."""

    daemon_threads = True

    def __init__(self, location):
        super().__init__(("127.0.0.1", 0), _Relayed)
        url = make_url(location)
        self.upstream = url.host, url.port or 5432
        own = url.set(host="127.0.0.1", port=self.server_address[1])
        own = own.update_query_dict({"connect_timeout": "2", "sslmode": "disable"})
        self.location = own.render_as_string(hide_password=False)
        self.is_flowing = threading.Event()
        self.is_flowing.set()
        self.stalls_after = None  # it stalls once it has passed these bytes on to the server


class _Relayed(socketserver.BaseRequestHandler):
    def handle(self):
        relay, client = self.server, self.request
        with socket.create_connection(relay.upstream) as server, suppress(ConnectionError):
            while True:
                source = select.select([client, server], [], [])[0][0]
                relay.is_flowing.wait()
                if not (content := source.recv(65536)):
                    return
                if source is client and relay.stalls_after and relay.stalls_after in content:
                    relay.stalls_after = None
                    relay.is_flowing.clear()
                (server if source is client else client).sendall(content)


@pytest.fixture
def relay(postgres_location):
    with Relay(postgres_location) as relay:
        threading.Thread(target=relay.serve_forever, daemon=True).start()
        yield relay
        relay.is_flowing.set()
        relay.shutdown()


@pytest.fixture
def hook():
    with Hook() as hook:
        yield hook


@pytest.fixture
def config(relay, hook, inbox, tmp_path):
    return Config(
        database=relay.location,
        folder={"path": inbox},
        daemon={"poll_seconds": 1},
        reports={"folder": tmp_path},
        alerts={"webhook_url": hook.url, "failing_minutes": 0, "silent_minutes": 0},
    )


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def test_a_hang_is_announced_and_nothing_is_lost(
    config, relay, hook, inbox, postgres_location, monkeypatch
):
    def stored_trades():
        with opened(postgres_location, create=True) as engine, reading(engine) as connection:
            return connection.scalar(func.count(trades.c.id).select())

    def announced(beginning):
        return any(text.startswith(beginning) for text in hook.texts)

    monkeypatch.setattr(launch, "_SILENCE_SECONDS", 2)
    (inbox / "a.csv").write_text(csv_of(REPORTS[:10]))
    clock = Clock()
    with ThreadPoolExecutor() as threads:
        running = threads.submit(launch.run_daemon, config, clock, once=False)
        try:
            wait_until(lambda: stored_trades() == 10)
            relay.is_flowing.clear()
            (inbox / "b.csv").write_text(csv_of(REPORTS[10:30]))
            wait_until(lambda: announced("Problem with the database"))
            relay.is_flowing.set()
            wait_until(lambda: announced("Recovered: the database"))
        finally:
            relay.is_flowing.set()
            clock.stop()
        running.result()
    assert stored_trades() == 30


def test_a_hang_is_announced_under_cron(config, relay, hook):
    relay.is_flowing.clear()
    with pytest.raises(DatabaseUnavailableError):
        launch.run_daemon(config, FastClock(at("10:00")), once=True)
    assert [text[:25] for text in hook.texts] == ["Problem with the database"]


def test_a_commit_without_an_answer_is_not_taken_for_a_restored_backup(open_desk, relay):
    desk = open_desk(at("07:00"), location=relay.location)
    limit_silence(desk.engine, 2)
    desk.cycle("07:00")
    relay.stalls_after = b"COMMIT\0"  # the first that a cycle sends is its heartbeat's
    desk.cycle("07:01")
    assert desk.daemon.troubles() == ["the database"]
    relay.is_flowing.set()
    desk.cycle("07:02")
    assert (desk.daemon.stopped_by, desk.daemon.troubles()) == (None, [])
