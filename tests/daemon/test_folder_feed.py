import re
import shlex
from collections import Counter
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import pytest
from sqlalchemy import select
from typer.testing import CliRunner

from monitor.cli.app import app
from monitor.config import load_config
from monitor.errors import MonitorError
from monitor.market.clock import FastClock
from monitor.market.times import NEW_YORK
from monitor.operations.launch import run_daemon
from monitor.operations.status import open_and_read_status
from monitor.store.tables import polls, rejected_rows
from tests.daemon.desk import CALM, csv_of
from tests.sources.finra.faults import DAY, at


@pytest.fixture
def desk(folder_desk):
    return folder_desk("17:30", stacks={"max_coupons": 3})


def test_a_file_that_grows_is_stored_once_through_a_restart(desk, inbox):
    reports = CALM.simulate_day(DAY).reports
    (inbox / "today.csv").write_text(csv_of(reports[:100]))
    desk.cycle("17:30", "17:31")
    (inbox / "today.csv").write_text(csv_of(reports))
    desk.restart()
    desk.cycle("17:32")
    assert desk.standing() == desk.published()
    assert [(poll.source, poll.new_trades) for poll in desk.rows(select(polls))] == [
        ("folder", 100),
        ("folder", 0),
        ("folder", 200),
    ]
    assert desk.server.queries == []


def test_files_of_earlier_days_give_one_alert_and_their_reports(desk, inbox, reports_written):
    desk.cycle("17:30")
    days = [DAY - timedelta(back) for back in (6, 5, 4)]
    for day in days:
        tape = replace(CALM, bad_prints=5).simulate_day(day)
        (inbox / f"{day}.csv").write_text(csv_of(tape.reports))
    desk.run("17:45")
    assert len(desk.hook.texts) == 1
    assert reports_written == days


def test_bad_files_are_alerted_once_and_stop_no_other(desk, inbox):
    reports = CALM.simulate_day(DAY).reports
    (inbox / "a-notes.csv").write_text("nothing to see\n")
    (inbox / "b-wide.csv").write_text(csv_of(reports[0]._replace(symbol=s) for s in "WXYZ"))
    (inbox / "c-good.csv").write_text(csv_of(reports))
    desk.run("17:33")
    assert desk.standing() == desk.published()
    [alert] = desk.alerts("problem")
    assert "a-notes.csv" in alert
    assert "b-wide.csv" in alert
    assert len(desk.rows(select(rejected_rows))) == 2


def test_a_folder_that_goes_missing_is_a_problem_until_it_is_back(desk, inbox):
    inbox.rmdir()
    desk.run("17:36")
    inbox.mkdir()
    desk.cycle("17:37")
    problem, recovery = desk.hook.texts
    assert "cannot read the folder" in problem
    assert recovery.startswith("Recovered: the watched folder")


def with_ids(reports):
    header, *rows = csv_of(reports).splitlines()
    return f"{header},trade_id\n" + "".join(f"{row},{n}\n" for n, row in enumerate(rows))


def test_a_replaced_file_supersedes_its_bad_print_whose_flag_is_retracted(desk, inbox):
    reports = list(CALM.simulate_day(DAY).reports)
    spoilt = [*reports[:100], reports[100]._replace(price=reports[100].price + 0.5), *reports[101:]]
    (inbox / "eod.csv").write_text(with_ids(spoilt))
    desk.cron("17:30")
    assert "(id 100)" in desk.hook.texts[0]
    (inbox / "eod.csv").write_text(with_ids(reports))
    assert desk.cron("17:31") == []
    assert desk.standing() == desk.published()
    assert ["the trade was replaced (id 100)" in text for text in desk.hook.texts[1:]] == [True]


def test_a_file_is_read_again_in_a_new_zone_and_its_day_is_not_doubled(desk, inbox):
    reports = [
        r for r in CALM.simulate_day(DAY).reports if at("10:00") < r.executed_at < at("15:00")
    ]
    rows = (f"{r.executed_at.astimezone(NEW_YORK):%F %T},{r.symbol},{r.price}\n" for r in reports)
    (inbox / "eod.csv").write_text("timestamp,symbol,price\n" + "".join(rows))
    desk.settings["folder"]["zone"] = "America/Chicago"
    desk.cron("17:30")
    del desk.settings["folder"]["zone"]
    desk.cron("17:31")
    assert desk.standing() == Counter(report[:3] for report in reports)


def test_a_new_file_that_is_a_stored_one_an_hour_later_is_pointed_out(desk, inbox, caplog):
    reports = CALM.simulate_day(DAY).reports
    later = (
        report._replace(executed_at=report.executed_at + timedelta(hours=1)) for report in reports
    )
    (inbox / "a.csv").write_text(csv_of(reports))
    desk.cycle("17:30")
    assert "undo" not in caplog.text
    (inbox / "b.csv").write_text(csv_of(later))
    desk.cycle("17:31")
    assert "undo" in caplog.text


def test_an_undone_file_is_retracted_and_is_not_loaded_again(desk, inbox, tmp_path):
    text = csv_of([*CALM.simulate_day(DAY).reports, desk.print_at("11:00", 16)])
    (inbox / "eod.csv").write_text(text)
    desk.cycle("17:30")
    undone = CliRunner().invoke(app, ["undo", "1", "--yes", "--db", str(tmp_path / "desk.db")])
    assert undone.exit_code == 0
    desk.cycle("17:31")
    (inbox / "eod.csv").write_text(text)
    desk.restart()
    desk.cycle("17:32")
    assert (desk.standing(), desk.troubles()) == ({}, [])
    assert ["the trade was undone" in text for text in desk.hook.texts[1:]] == [True]


def test_a_file_that_would_withdraw_much_of_a_day_is_a_problem_until_its_command_is_run(
    desk, inbox
):
    reports = list(CALM.simulate_day(DAY).reports)
    thinned = [report for number, report in enumerate(reports) if number % 5 != 2]
    for clock, rows in (("17:30", reports), ("17:31", thinned)):
        (inbox / "eod.csv").write_text(csv_of(rows))
        desk.cycle(clock)
    assert desk.standing() == Counter(report[:3] for report in reports)

    [command] = re.findall("`tba-monitor (.*)`", desk.hook.texts[-1])
    done = CliRunner().invoke(app, shlex.split(command))
    assert f"{DAY}: {len(reports) - len(thinned):,} rows withdrawn" in done.stdout
    desk.cycle("17:32")
    assert (desk.standing(), desk.troubles()) == (Counter(row[:3] for row in thinned), [])


@pytest.mark.usefixtures("reports_written")
def test_the_command_to_go_ahead_has_the_daemons_config_and_no_password(
    inbox, location, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "our desk.toml").write_text(
        f"database = '{location}'\n[folder]\npath = 'inbox'\n[files.columns]\nprice = 'Paid'\n"
    )
    config = load_config(Path("our desk.toml"))
    reports = list(CALM.simulate_day(DAY).reports)
    thinned = [report for number, report in enumerate(reports) if number % 5 != 2]
    (inbox / "eod.csv").write_text(csv_of(reports).replace("price", "Paid"))
    run_daemon(config, FastClock(at("17:30")), once=True)
    (inbox / "eod.csv").write_text(csv_of(thinned).replace("price", "Paid"))
    with pytest.raises(MonitorError, match="the changes to eod"):
        run_daemon(config, FastClock(at("17:31")), once=True)

    [problem] = open_and_read_status(location, at("17:31"), config.reports.folder).problems
    assert "://" not in problem.cause
    [command] = re.findall("`tba-monitor (.*)`", problem.cause)
    monkeypatch.chdir(inbox)
    done = CliRunner().invoke(app, shlex.split(command))
    assert f"{DAY}: {len(reports) - len(thinned):,} rows withdrawn" in done.stdout


def test_files_that_lie_only_in_subfolders_are_a_problem(desk, inbox):
    (inbox / "monday").mkdir()
    (inbox / "monday" / "a.csv").write_text(csv_of(CALM.simulate_day(DAY).reports))
    desk.cycle("17:30")
    assert len(desk.troubles()) == 1
    (inbox / "monday" / "a.csv").rename(inbox / "a.csv")
    desk.cycle("17:31")
    assert desk.troubles() == []
