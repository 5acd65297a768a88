"""A file that the first release read otherwise is still known when it is imported again."""

import sqlite3
from contextlib import closing

import pytest
from typer.testing import CliRunner

from monitor.cli.app import app
from tests.store.test_schema import first_schema, insert_as_they_are

TBA, AT = "FNCL 5.5 10 25", "2025-09-15 10:00:05"
STORED = {
    **{"id": 1, "uid": "t1", "trade_id": "t1", "status": "standing", "source": "import"},
    **{"symbol": "FNCL 5.5 2025-10", "stack": "FNCL 2025-10", "trading_day": "2025-09-15"},
    **{"executed_at": "2025-09-15T14:00:05+00:00", "price": 101, "size": None, "side": None},
    **{"size_capped": 0, "conditions": "", "is_special": 0, "is_correction": 0},
}
ITS_DAY = {
    **{"stack": "FNCL 2025-10", "trading_day": "2025-09-15", "symbols": '["FNCL 5.5 2025-10"]'},
    **dict.fromkeys(("trade_count", "revision", "scored_revision", "is_settled", "rewrites"), 1),
}


def file_with(names, *cells):
    rows = (f"{AT},{TBA},101,{each}\n" for each in cells)
    return f"Timestamp,Symbol,Price,{names}\n{''.join(rows)}"


@pytest.fixture
def upgraded(tmp_path, monkeypatch):
    """Imports a file into a database of the first release. Gives the output and the trades."""
    monkeypatch.chdir(tmp_path)

    def run(text, *stored, before=()):
        if stored:
            with first_schema("old.db") as connection:
                insert_as_they_are(connection, "trades", [STORED | each for each in stored])
                insert_as_they_are(connection, "stack_days", [ITS_DAY])
        (tmp_path / "trades.csv").write_text(text)
        for arguments in (*before, ["import", "trades.csv"]):
            done = CliRunner().invoke(app, [*arguments, "--db", "old.db"], catch_exceptions=False)
            assert done.exit_code == 0, done.output
        with closing(sqlite3.connect("old.db")) as connection:
            rows = connection.execute(
                "SELECT size, side FROM trades WHERE status = 'standing' ORDER BY id"
            ).fetchall()
        return done.stdout, rows

    return run


@pytest.mark.parametrize(
    ("text", "stored"),
    [
        (file_with("Orig Face,Amount", "5000000,5050000"), {"size": 5_050_000}),
        (file_with("Size (K),Notional (MM)", "5000,5.05"), {"size": 5_050_000}),
        (file_with("Execution Time", "09:58:00"), {}),
        (file_with("Time Zone", "America/Chicago"), {}),
        ("# times in UTC\n" + file_with("Trader", "Al"), {}),
        (f"Date,Time,Symbol,Price\n2025-09-15,1899-12-31T14:00:05Z,{TBA},101\n", {}),
        (file_with("Side", "BOT"), {"side": "BOT"}),
        (
            f"Time,Symbol,Price,Settlement\n{AT},FNCL 5.5 ALL Mtge,101,2025-10-14\n",
            {"symbol": "FNCL 5.5"},
        ),
        (file_with("Side", "1"), {"side": "1"}),
        (file_with("Quantity,LastPx,LastQty", "5000000,100.75,2000000"), {"size": 5_000_000}),
        (file_with("Fill Price,Fill Qty", "100.75,2000000"), {}),
        (file_with("ID", '"a ref=""7"" b"'), {"trade_id": "a ref7 b"}),
        (file_with("ID", "102.00"), {"trade_id": "102.00"}),
        (f"{TBA}\nTime,Price\nFNCL 6 10 25\nTime,Price\n{AT},101\n", {}),
    ],
)
def test_a_misread_row_is_not_doubled(upgraded, text, stored):
    output, trades = upgraded(text, stored)
    assert "0 stored, 1 already known" in output
    assert len(trades) == 1


def test_a_stored_row_answers_for_one_row_and_no_other(upgraded):
    text = file_with("Orig Face,Amount", "2000000,2020000", *["5000000,5050000"] * 2)
    for stored in ([{"size": 5_050_000}], []):  # and when it comes a second time
        _, trades = upgraded(text, *stored)
        assert [size for size, _ in trades] == [5_050_000, 2e6, 5e6]


def test_a_row_that_only_says_more_adds_it(upgraded):
    assert upgraded(file_with("B/S", "BOT"), {})[1] == [(None, "B")]


@pytest.mark.parametrize("command", ["undo 1 --yes", "import trades.csv --replaces 1"])
def test_taking_the_old_delivery_back_mends_the_row(upgraded, caplog, command):
    text = file_with("Orig Face,Amount", "5000000,5050000")
    upgraded(text, {"size": 5_050_000})
    assert "`undo` its delivery" in caplog.text
    assert upgraded(text, before=[command.split()])[1] == [(5e6, None)]
