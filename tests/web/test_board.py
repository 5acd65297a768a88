import signal
import subprocess
from datetime import date, timedelta

import pytest
import requests
from prometheus_client.parser import text_string_to_metric_families
from sqlalchemy import event, select

from monitor.config import Config
from monitor.config.operation import ServeSettings
from monitor.market.clock import FastClock, Stopped
from monitor.market.times import NEW_YORK
from monitor.market.trade import Action, TradeReport
from monitor.market.wording import SIMULATED
from monitor.operations.demo import START
from monitor.reports.explanation import explain
from monitor.reports.lookup import find_subject
from monitor.store.daemon_lock import DaemonLock
from monitor.store.database import open_database
from monitor.store.engines import reading, writing
from monitor.store.problems import report_problem
from monitor.store.queries.reviews import Seen, reviews_of_day
from monitor.store.tables import anomaly_scores, scores
from monitor.store.vitals import Heartbeat, write_heartbeat
from monitor.web.playback import Playback
from tests.conftest import COMMAND
from tests.reports.tapes import DAY, FIVES, at, eventful, facts, load, off, quiet

STACK = "FNCL 2025-10"


def beat(engine, moment):
    heartbeat = Heartbeat(
        first_day=DAY,
        beat_at=moment,
        poll_seconds=60,
        is_continuous=True,
        catch_up=None,
        cycle_seconds=0.25,
    )
    with writing(engine) as connection:
        write_heartbeat(connection, heartbeat)


def gauges(site):
    families = text_string_to_metric_families(site.get("metrics").text)
    return {each.name.removeprefix("tba_monitor_"): each.samples[0].value for each in families}


def test_the_busiest_stack_is_first_on_the_page_and_in_the_report(open_site, database):
    load(database, [*quiet({"FNCI 5 2025-10": 101})[::9], *quiet({"G2SF 4 2025-10": 98})])
    expected = [STACK, "G2SF 2025-10", "FNCI 2025-10"]
    assert [stack["name"] for stack in open_site(database).facts("pulse")["stacks"]] == expected
    assert [stack.name for stack in facts(database).stacks] == expected


def test_a_day_is_listed_charted_and_reviewed_as_the_table_has_it(open_site, engine):
    load(engine, eventful())
    site = open_site(engine)
    listed = site.facts("episodes")
    assert listed["summary"]["title"] == "3 episodes to review"
    assert listed["summary"]["caveat"] == "1 unscored"
    rows = [(row["symbol"][:8], row["distance"][-4:], row["size"]) for row in listed["episodes"]]
    assert rows == [
        ("FNCL 5.5", "rich", "25MM+"),
        ("FNCL 6 2", "rich", "4MM"),
        ("FNCL 5 2", "heap", "2MM"),
    ]

    with reading(engine) as connection:
        table = connection.execute(select(anomaly_scores)).all()
    charted = [
        (coupon["symbol"], second, price, kind == 1, fair)
        for coupon in site.facts("trades", stack=STACK)
        for second, price, kind, fair in zip(
            *(coupon[name] for name in ("seconds", "prices", "kinds", "fair")), strict=True
        )
    ]
    stored = [
        (
            row.symbol,
            (row.executed_at - at("00:00")).total_seconds(),
            row.price,
            row.is_anomaly == 1,
            row.fair_price and pytest.approx(row.fair_price, abs=1e-6),
        )
        for row in table
    ]
    assert sorted(charted) == sorted(stored, key=lambda row: row[:4])

    assert site.post("api/reviews", json=site.decision("TWIN1", "follow-up", only=1)).ok
    assert site.verdicts() == {"TWIN1": ("follow-up", "tester", None)}
    assert site.facts("episodes")["episodes"][1]["verdict"] == "1 of 2 reviewed"
    assert site.post("api/reviews", json=site.decision("TWIN1") | {"note": "a swap"}).ok
    assert site.verdicts() == dict.fromkeys(["TWIN1", "TWIN2"], ("confirmed", "tester", "a swap"))
    assert site.facts("episodes")["summary"]["title"] == "2 episodes to review"
    counts = [
        cell.partition(">")[2].partition("<")[0] for cell in site.get("days").text.split("<td")
    ]
    assert counts[4:7] == [str(len(table)), "4", "2"]


def test_a_link_from_an_alert_opens_what_explain_says(open_site, database):
    site = open_site(database)
    with reading(database) as connection:
        trade = find_subject(connection, "RICH")
        expected = explain(connection, trade)
    link = ServeSettings(url=site.url).link(DAY, trade.uid)
    assert site.visitor.get(link).ok
    shown = site.facts("explanation", trade=link.rpartition("=")[2])
    assert shown == site.facts("explanation", row=trade.id)
    assert shown == site.facts("explanation", trade=trade.episode)
    assert shown["headline"] == expected.headline
    assert [part["paragraphs"] for part in shown["sections"]] == [
        part.paragraphs for part in expected.sections
    ]
    assert "cancelled" in site.facts("explanation", trade="GONE")["headline"]


def test_the_pages_data_is_compressed_only_for_a_client_that_accepts_that(open_site, database):
    site = open_site(database)
    packed, plain = (
        site.get(f"api/{DAY}/trades", params={"stack": STACK}, headers={"Accept-Encoding": name})
        for name in ("gzip", "identity")
    )
    assert packed.json() == plain.json() != []
    assert int(packed.headers["Content-Length"]) < int(plain.headers["Content-Length"]) / 2


def test_an_idle_page_reads_no_trades_and_a_change_is_seen(open_site, database):
    site = open_site(database)

    def look():
        site.facts("trades", stack=STACK)
        return site.facts("pulse")["version"], len(site.facts("episodes")["episodes"])

    first, statements = look(), []
    event.listen(database, "before_cursor_execute", lambda *call: statements.append(call[2]))
    assert look() == first
    assert statements
    assert not [text for text in statements if "scores" in text]

    load(database, [off("RICH", 8, "10:02:00", size=25e6, size_capped=True, action=Action.CANCEL)])
    version, count = look()
    assert (version != first[0], count) == (True, 2)
    assert sum(coupon["kinds"].count(1) for coupon in site.facts("trades", stack=STACK)) == 3


@pytest.mark.parametrize(
    ("change", "status", "cause"),
    [
        ({"verdict": " "}, 400, "verdict is empty"),
        ({"by": " "}, 400, "needs the name"),
        ({"note": "\0"}, 400, "not valid text"),
        ({"trades": []}, 400, "trades"),
        ({"trades": [{"row": 2**70, "uid": "x"}]}, 400, "trades.0.row"),
        ({"trades": [{"row": 1, "uid": "x", "score": {"z": "high"}}]}, 400, "trades.0.score"),
        ({"trades": [{"row": 1, "uid": "another"}]}, 409, "no longer stored"),
    ],
)
def test_a_verdict_that_cannot_be_recorded_says_why(open_site, database, change, status, cause):
    site = open_site(database)
    answer = site.post("api/reviews", json=site.decision("TWIN1") | change)
    assert (answer.status_code, site.review_count()) == (status, 0)
    assert cause in answer.text


def test_a_verdict_replaces_only_reviews_that_its_reviewer_knew_of(open_site, engine):
    load(engine, eventful())
    site = open_site(engine)
    second = site.decision("TWIN1", "dismissed")
    assert site.post("api/reviews", json=site.decision("TWIN2", only=1) | {"note": "agreed"}).ok

    refused = site.post("api/reviews", json=second)
    assert (refused.status_code, site.review_count()) == (409, 1)
    [told] = refused.json()["verdicts"]
    assert told.startswith("tester recorded “confirmed”")
    assert told.endswith("FNCL 6 2025-10 at 12:02:00. Note: agreed")
    assert site.post("api/reviews", json=site.decision("TWIN1", "dismissed")).ok
    assert site.review_count() == 3


def test_a_review_keeps_the_score_that_was_on_the_screen(open_site, database):
    site = open_site(database)
    with reading(database) as connection:
        shown = find_subject(connection, "RICH")
    decision = site.decision("RICH")
    with writing(database) as connection:
        connection.execute(scores.update().values(z=1, fair_price=101.49, is_anomaly=0))
    assert site.post("api/reviews", json=decision).ok
    with reading(database) as connection:
        assert reviews_of_day(connection, DAY)[shown.id][0].seen == Seen.of(shown)


def test_follow_ups_of_any_day_stay_open_until_another_verdict(open_site, database):
    site, tomorrow = open_site(database), DAY + timedelta(days=1)
    for name, verdict in (("RICH", "follow-up"), ("TWIN1", "follow-up"), ("CHEAP", "dismissed")):
        site.post("api/reviews", json=site.decision(name, verdict) | {"note": "<b>ask</b>\u202e"})
    load(database, [off("RICH", 8, "10:02:00", action=Action.CANCEL)])
    assert site.facts("episodes")["summary"]["title"] == "2 follow-ups open"
    assert site.facts("pulse", tomorrow)["follow_ups"] == 2
    listed = site.get("follow-ups").text
    assert listed.count("tester: &lt;b&gt;ask&lt;/b&gt;\\u202e") == 2
    assert "<td>cancelled</td>" in listed

    for name in ("RICH", "TWIN1"):
        site.post("api/reviews", json=site.decision(name))
    assert site.facts("episodes")["summary"]["title"] == "All reviewed"
    assert site.facts("pulse", tomorrow)["follow_ups"] == 0
    assert "No follow-up is open" in site.get("follow-ups").text


def test_mondays_page_points_to_the_weekends_flags(open_site, database):
    site, sunday = open_site(database), DAY - timedelta(days=1)
    assert site.facts("episodes")["summary"]["closed_days"] == []
    load(database, [*quiet(day=sunday), off("SUNDAY", 8, "10:02:00", day=sunday)])
    assert site.facts("episodes")["summary"]["closed_days"] == [
        {"text": "1 episode to review from Sunday", "link": f"/day/{sunday}"}
    ]


def test_a_verdict_on_a_locked_database_is_refused_while_the_page_goes_on(open_site, database):
    impatient = open_database(database.url.database, lock_wait=0.05)
    site = open_site(impatient)
    with writing(database):
        answer = site.post("api/reviews", json=site.decision("RICH"))
        assert site.facts("episodes")["episodes"]
    assert (answer.status_code, "is locked" in answer.text) == (503, True)
    impatient.dispose()


def test_an_alert_that_has_cleared_can_still_be_found(open_site, database):
    load(database, [off("LIVE", 9, "14:02:00")], now=at("14:03"))
    site = open_site(database)
    assert site.facts("episodes")["cleared"] == []
    load(database, [off("LIVE", 9, "14:02:00", action=Action.CANCEL)], now=at("14:04"))
    [cleared] = site.facts("episodes")["cleared"]
    assert (cleared["terms"], cleared["outcome"]) == ("14:02:00 · 101-17", "cancelled")


def test_addresses_that_name_nothing_are_not_found(open_site, database):
    site = open_site(database)
    queries = ["", "trade=NOPE", "trade=%00", f"row={2**70}", "row=x", "row=999999"]
    paths = ["day/2025-02-30", "day/0001-01-01", "api/9999-12-31/pulse", "library/1/bokeh.js"]
    for path in [*paths, *(f"api/{DAY}/explanation?{query}" for query in queries)]:
        assert site.get(path).status_code == 404, path
    assert site.facts("trades", stack="NOPE") == []


@pytest.mark.parametrize(
    ("day", "title"),
    [
        (date(2025, 9, 5), "No data: nothing was checked"),
        (date(2025, 9, 7), "The market is closed"),
        (date(2025, 9, 9), "The market has not opened yet"),
    ],
)
def test_an_empty_day_is_never_called_clean(open_site, database, day, title):
    site = open_site(database)
    pulse = site.facts("pulse", day)
    assert pulse["empty"]["title"] == title
    assert pulse["links"]["later" if day < DAY else "earlier"] == f"/day/{DAY}"
    assert site.facts("episodes", day)["summary"]["detail"] == "No trade has been checked."


def test_times_follow_new_yorks_clock_across_its_changes(open_site, database):
    sunday = date(2025, 3, 9)
    moments = [at("01:30:00", sunday), at("03:30:00", sunday), at("23:59:59", sunday)]
    load(database, [TradeReport(FIVES, moment, 99.5) for moment in moments])
    assert len({moment.astimezone(NEW_YORK).utcoffset() for moment in moments}) == 2
    [coupon] = open_site(database).facts("trades", sunday, stack=STACK)
    assert coupon["seconds"] == [1.5 * 3600, 3.5 * 3600, 86399]


def test_health_and_metrics_follow_the_daemon_and_its_problems(open_site, database):
    def look(moment):
        site = open_site(database, FastClock(at(moment)))  # a new one, as a status is kept a second
        health = site.facts("pulse")["health"]
        return site.get("healthz").status_code, health["label"], health["alarm"], gauges(site)

    status, label, _, figures = look("15:00")
    assert (status, label, figures["daemon_up"]) == (503, "No daemon", 0)
    assert not {"cycle_seconds", "lag_seconds"} & set(figures)

    load(database, [off("LIVE", 0, "14:59:20")], now=at("15:00"))
    beat(database, at("15:00"))
    with DaemonLock(database):
        assert look("15:01") == (
            200,
            "Live",
            None,
            {
                "healthy": 1,
                "daemon_up": 1,
                "open_problems": 0,
                "cycle_seconds": 0.25,
                "last_cycle_timestamp_seconds": at("15:00").timestamp(),
                "lag_seconds": 40,
                "last_trade_timestamp_seconds": at("17:08:40").timestamp(),
                "alerts_waiting": 0,
                "trades_today": len(eventful()) - 2 + 1,
                "unscored_trades_today": 1,
                "flags_today": 4,
                "open_episodes_today": 3,
            },
        )
        assert look("15:30")[:2] == (503, "Daemon stalled")
        with writing(database) as connection:
            report_problem(connection, "feed", "the feed", "it is silent", at("14:50"))
        status, label, alarm, figures = look("15:01")
        assert (status, label, figures["open_problems"]) == (503, "1 problem", 1)
        assert alarm["detail"] == "Since 14:50 (11 min ago): it is silent"
    assert look("15:01")[:2] == (503, "Daemon stopped")


def test_a_days_report_is_made_from_the_database(open_site, database, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    site = open_site(database)
    site.post("api/reviews", json=site.decision("RICH", "fat-finger"))
    page = site.get(f"reports/{DAY}/")
    assert "4 trades printed away" in page.text
    assert "default-src 'none'" in page.headers["Content-Security-Policy"]
    assert "fat-finger" in site.get(f"reports/{DAY}/flags.csv").text
    assert site.get(f"reports/{DAY}/other.txt").status_code == 404
    assert "All days" in site.get("reports/index.html").text
    month = "reports/2025-09-01_2025-09-30/"
    assert f'href="/{month}"' in site.get("days").text
    assert "fat-finger" in site.get(month).text
    assert site.get("reports/2025-09-30_2025-09-01/").status_code == 400
    assert not (tmp_path / "reports").exists()


@pytest.mark.parametrize(
    ("command", "path", "expected"),
    [(["serve"], "days", "Monday 8 September 2025"), (["demo", "--serve"], "", SIMULATED)],
)
def test_a_command_serves_until_it_is_stopped(database, tmp_path, command, path, expected):
    arguments = [*COMMAND, *command, "--port", "0"]
    with subprocess.Popen(arguments, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = next(word for line in server.stdout for word in line.split() if "://" in word)
            assert address.startswith("http://127.0.0.1:")
            with requests.Session() as visitor:
                visitor.trust_env = False
                assert expected in visitor.get(address + path, timeout=120).text
        finally:
            server.send_signal(signal.SIGTERM)
            server.communicate()
    assert server.returncode == 0


def test_the_demo_is_played_at_a_pace_and_then_stays_on_the_page(database):
    real, addresses = FastClock(START), []
    with Playback(real, 0, addresses.append) as playback, requests.Session() as visitor:
        visitor.trust_env = False
        playback.open(Config(database=database.url.database))
        for minutes in range(3, 12 * 60, 3):
            playback.clock.advance_to(START + timedelta(minutes=minutes))
        assert timedelta(minutes=3) < real.now() - START < timedelta(minutes=6)
        assert '"clock": "19:57:00"' in visitor.get(addresses[0], timeout=60).text
        real.stop()
        with pytest.raises(Stopped):
            playback.linger()


def test_an_absurd_price_is_left_out_of_the_days_dollars_as_in_the_report(open_site, engine):
    slipped = off("slipped", 0, "14:00:30", size=5e6)
    load(engine, [*quiet(), off("rich", 8, "11:00:30", size=1e6), slipped._replace(price=1012.5)])

    listed = open_site(engine).facts("episodes")

    worst, rich = listed["episodes"]
    assert worst["dollars"].startswith("$45,")
    assert listed["summary"]["dollars"] == f"{rich['dollars']} off market, without 1 absurd price"
