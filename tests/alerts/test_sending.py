import logging
from contextlib import closing

import pytest
from sqlalchemy import select

from monitor.alerts import channels
from monitor.alerts.sending import AlertKind, Outbox
from monitor.config.operation import AlertSettings
from monitor.market.clock import FastClock
from monitor.store.database import open_database
from monitor.store.engines import reading, writing
from monitor.store.tables import alerts
from tests.alerts.hook import SECRET, Hook
from tests.sources.finra import faults
from tests.sources.finra.faults import at, replies


class Office:
    def __init__(self, engine, hook):
        self.engine, self.hook, self.clock = engine, hook, FastClock(at("10:00"))
        self.settings = {"webhook_url": hook.url}

    def deliver(self, *texts, after=0):
        """With a new outbox each time, as after a restart."""
        self.clock.sleep(after)
        with closing(channels.open_channels(AlertSettings(**self.settings), self.clock)) as sender:
            outbox = Outbox(self.engine, self.clock, sender)
            with writing(self.engine) as connection:
                for text in texts:
                    outbox.add(connection, AlertKind.FLAGS, text)
            outbox.log_new()
            outbox.deliver()

    def stored(self):
        with reading(self.engine) as connection:
            return connection.execute(select(alerts)).all()


@pytest.fixture
def office(tmp_path):
    engine = open_database(str(tmp_path / "test.db"))
    with Hook() as hook:
        yield Office(engine, hook)
    engine.dispose()


def test_alerts_outlast_an_outage_and_arrive_once_and_in_order(office, caplog):
    office.hook.fault = replies(503)
    office.deliver("first")
    office.deliver("second", after=29)
    assert office.hook.tries == 1
    office.deliver(after=1)
    office.hook.fault = None
    office.deliver(after=59)
    assert office.hook.texts == []
    office.deliver(after=1)
    office.deliver(after=3600)
    assert office.hook.texts == ["first", "second"]
    assert [text for text in caplog.messages if "ALERT" in text] == ["ALERT first", "ALERT second"]


def test_the_webhook_s_retry_after_is_obeyed(office):
    office.hook.fault = replies(429, headers={"Retry-After": "600"})
    office.deliver("first")
    office.hook.fault = None
    office.deliver(after=599)
    assert office.hook.texts == []
    office.deliver(after=1)
    assert office.hook.texts == ["first"]


def test_a_message_that_is_always_refused_does_not_block_the_rest_for_ever(office):
    office.hook.fault = replies(400)
    office.deliver("refused", "next")
    office.deliver(after=30)
    office.deliver(after=60)
    office.hook.fault = None
    office.deliver(after=30)
    assert office.hook.texts == ["next"]
    assert office.stored()[0].last_error == "HTTP 400"


def test_text_cannot_mention_or_link_in_slack(office):
    office.deliver("<!channel> & <http://127.0.0.1|click>")
    assert office.hook.texts == ["&lt;!channel&gt; &amp; &lt;http://127.0.0.1|click&gt;"]


def hangs_up_at_once(server, exchange, body):
    exchange.close_connection = True


def garbles_headers(server, exchange, body):
    exchange.wfile.write(b"HTTP/1.1 500 No\r\nContent-Length: 0\r\nno colon\r\n\r\n")


@pytest.mark.parametrize(
    "fault",
    [
        replies(404, f"no such hook: /services/{SECRET}".encode()),
        replies(302, headers={"Location": f"/services/{SECRET}"}),
        hangs_up_at_once,
        garbles_headers,
        faults.drips_body,
    ],
)
def test_no_failure_gives_the_address_away(office, caplog, monkeypatch, fault):
    caplog.set_level(logging.DEBUG)
    monkeypatch.setattr(channels, "TIMEOUT_SECONDS", 0.3)
    office.hook.fault = fault
    office.deliver("text")
    assert office.stored()[0].last_error
    assert "the webhook failed" in caplog.text
    assert "s3cr3t" not in caplog.text + repr(office.stored())


def test_a_channel_that_is_down_holds_up_no_other_and_later_gets_only_what_it_missed(office):
    with Hook() as other:
        office.settings["urls"] = [other.apprise_url]
        office.hook.fault = replies(503)
        office.deliver("first", "second")
        assert other.texts == ["first", "second"]
        assert [alert.send_at is None for alert in office.stored()] == [False, False]
        office.hook.fault = None
        office.deliver(after=30)
    assert office.hook.texts == other.texts == ["first", "second"]
    assert [alert.send_at is None for alert in office.stored()] == [True, True]
