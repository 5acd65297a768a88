import os
import pty
import re
import sqlite3
import subprocess
import time
from contextlib import closing, suppress

import pytest

from monitor.market.trade import Action
from monitor.store.database import open_database
from tests.conftest import COMMAND
from tests.pipeline.tapes import DAYS, current_scores, first_scores, off_market, tape, write_csv
from tests.pipeline.test_replay import play
from tests.store.samples import query


def test_import_accounts_for_every_row_and_rescore_applies_a_new_config(cli, tmp_path):
    rows = [*tape(), tape()[0], off_market(tape()[60]), tape()[5]._replace(action=Action.CANCEL)]
    first = write_csv(tmp_path / "a.csv", rows)
    with write_csv(tmp_path / "b.csv", rows[:10]).open("a") as file:
        file.write("2025-09-16T12:30:00Z,FNCL 6 10 25,cheap,trade\n")

    done = cli("import", "-", "b.csv", "--skip-bad-rows", input=first.read_text())
    assert "134 rows: 122 stored, 10 already known, 1 cancelled, 1 rejected." in done.stdout
    assert "2025-09-16: 121 trades, 1 flagged." in done.stdout
    assert done.stderr == ""

    (tmp_path / "tba-monitor.toml").write_text("[model]\nflag_floor_ticks = 100\n")
    assert "121 trades, 0 flagged" in cli("rescore", "--from", DAYS[0]).stdout


def test_a_bad_last_line_of_the_last_file_stores_nothing(cli, tmp_path):
    write_csv(tmp_path / "a.csv", tape())
    with write_csv(tmp_path / "b.csv", tape(DAYS[1])).open("a") as file:
        file.write("2025-09-17T12:30:00Z,FNCL 6 10 25,cheap,trade\n")

    message = cli("import", "a.csv", "b.csv", exits=2).stderr
    assert all(part in message for part in ("b.csv", "122", "cheap"))
    assert not (tmp_path / "tba-monitor.db").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [([], "no database"), (["--from", "2025-09-09", "--to", "2025-09-08"], "is after")],
)
def test_rescore_refuses_what_it_cannot_do(cli, tmp_path, arguments, cause):
    assert cause in cli("rescore", *arguments, exits=2).stderr
    assert list(tmp_path.iterdir()) == []


def test_a_terminal_is_shown_progress(tmp_path):
    screen, terminal = pty.openpty()
    path = write_csv(tmp_path / "[bold]a.csv", tape())
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        [*COMMAND, "import", path], cwd=tmp_path, stderr=terminal, env=environment
    ):
        os.close(terminal)
        shown = b""
        with suppress(OSError):  # which is how a terminal ends
            while piece := os.read(screen, 4096):
                shown += piece
    os.close(screen)
    assert b"Reading [bold]a.csv" in shown
    assert b"Scoring" in shown


def test_a_replay_killed_midway_resumes_to_the_same_result(cli, tmp_path):
    def scores_so_far():
        uri = f"{database.as_uri()}?mode=ro"
        with suppress(sqlite3.Error), closing(sqlite3.connect(uri, uri=True)) as connection:
            return connection.execute("SELECT count(*) FROM scores").fetchone()[0]
        return 0

    plain = {"size": None, "size_capped": False} | dict.fromkeys(
        ["side", "reporting_party", "contra_party"]
    )
    rows = [row._replace(**plain) for day in DAYS[:2] for row in tape(day)]
    source, database = write_csv(tmp_path / "a.csv", rows), tmp_path / "tba-monitor.db"
    with subprocess.Popen([*COMMAND, "replay", source], cwd=tmp_path) as process:
        while process.poll() is None and not scores_so_far():
            time.sleep(0.02)
        process.kill()

    cli("replay", source)
    resumed, unbroken = open_database(str(database)), open_database(str(tmp_path / "other.db"))
    play(unbroken, rows)
    assert first_scores(resumed) == first_scores(unbroken)
    assert current_scores(resumed) == current_scores(unbroken)
    assert query(resumed, "SELECT count(*) FROM alerts") == [(0,)]


@pytest.mark.parametrize(("order", "day"), [("month-first", "09-10"), ("day-first", "10-09")])
def test_the_date_order_settles_a_doubtful_date(cli, tmp_path, order, day):
    (tmp_path / "a.csv").write_text("timestamp,symbol,price\n9/10/2025 10:00,FNCL 5 11 25,99.5\n")
    assert "--date-order" in cli("import", "a.csv", exits=2).stderr
    assert f"2025-{day}: 1 trade" in cli("import", "a.csv", "--date-order", order).stdout


def test_a_cancel_that_names_its_trade_needs_no_price(cli, tmp_path):
    (tmp_path / "a.csv").write_text(
        "trade_id,timestamp,symbol,price,status\n"
        "1,2025-09-08 10:00,FNCL 5 9 25,99.5,T\n"
        "2,2025-09-08 10:01,FNCL 5 9 25,99.6,T\n"
        "1,2025-09-08 10:05,FNCL 5 9 25,,X\n"
    )
    assert "2025-09-08: 1 trade" in cli("import", "a.csv").stdout
    assert "3 already known" in cli("import", "a.csv").stdout


def test_help_groups_the_commands_and_shows_no_python_type(cli):
    overview, of_import = cli("--help").stdout, cli("import", "--help").stdout
    assert overview.index("Get started") < overview.index("demo") < overview.index("Load trades")
    assert "--dry-run" in of_import
    assert "import [OPTIONS] FILE... " in of_import
    assert not re.search(r"bool|list\[|<str>", (overview + of_import).lower())
