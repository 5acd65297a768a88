from datetime import date

import pytest

from monitor.config import Config
from monitor.market.trade import Action, Condition, RejectedRow, TradeReport
from monitor.pipeline import Pipeline, Rows
from monitor.reports.daily.headline import headline
from monitor.store.engines import writing
from monitor.store.problems import end_problem, report_problem
from tests.reports.tapes import DAY, at, facts, load, off, quiet


def test_a_whole_quiet_day_is_clean(database):
    load(database, quiet())
    top = headline(facts(database))
    assert (top.outcome, top.caveats) == ("clean", [])
    assert "414 trades judged" in top.detail


@pytest.mark.parametrize(
    ("day", "outcome", "words"),
    [
        (date(2025, 9, 5), "no-data", "no source was polled"),
        (date(2025, 9, 9), "no-data", "has not opened yet"),
        (date(2025, 9, 7), "closed", "a weekend"),
        (date(2025, 9, 1), "closed", "a holiday"),
    ],
)
def test_a_day_without_trades_says_which_kind_it_is(database, day, outcome, words):
    top = headline(facts(database, day))
    assert top.outcome == outcome
    assert words in top.detail


def test_a_day_without_trades_gives_the_problem_that_kept_them_away(database):
    with writing(database) as connection:
        report_problem(connection, "finra", "FINRA", "HTTP 403", at("09:00:00"), day=DAY)
    top = headline(facts(database))
    assert top.outcome == "no-data"
    assert top.caveats == ["Problem with FINRA since 09:00: HTTP 403."]


def test_a_problem_is_a_caveat_of_its_own_days_until_it_is_mended(database):
    load(database, quiet())
    friday = date(2025, 9, 5)
    missed = "messages 7 to 9 are missing. Import the end-of-day file."
    with writing(database) as connection:
        report_problem(connection, "gap", "the SPDS tape", missed, at("10:14:00"), day=DAY)
        report_problem(connection, "old", "a.csv", "unreadable", at("09:00:00", friday), day=friday)
        report_problem(connection, "hook", "the webhook", "HTTP 500", at("09:00:00"))
    top = headline(facts(database))
    assert top.outcome == "incomplete"
    assert top.caveats == [f"Problem with the SPDS tape since 10:14: {missed}"]

    with writing(database) as connection:
        end_problem(connection, "gap", at("18:00:00"))
    day = facts(database)
    assert headline(day).outcome == "clean"
    assert day.health.checks()[-1].finding == "Problems with the SPDS tape, 10:14 to 18:00"

    with writing(database) as connection:
        report_problem(connection, "old", "a.csv", "unreadable", at("09:00:00"), day=DAY)
        end_problem(connection, "old", at("12:00:00"), "the file was removed")
    assert headline(facts(database)).caveats == [
        "Problem with a.csv, never mended (the file was removed): unreadable."
    ]


@pytest.mark.parametrize(
    ("reports", "rejects", "caveat"),
    [
        (
            [*quiet(), TradeReport("FNCL 7 2025-10", at("13:00:00"), 104.5)],
            [],
            "1 trade could not be scored.",
        ),
        (
            [report for report in quiet() if report.executed_at < at("12:00:00")],
            [],
            "No trades from 11:56 to 17:15.",
        ),
        (quiet(), [RejectedRow("day.csv", 3, "no price", "")], "1 row could not be read."),
    ],
)
def test_a_day_with_something_missing_is_not_called_clean(database, reports, rejects, caveat):
    load(database, reports, rejects=rejects)
    top = headline(facts(database))
    assert (top.outcome, top.caveats) == ("incomplete", [caveat])


def test_a_day_still_open_is_provisional_and_its_future_is_no_gap(database):
    load(database, [report for report in quiet() if report.executed_at < at("12:00:00")])
    top = headline(facts(database, now=at("12:05:00")))
    assert (top.outcome, top.caveats) == ("incomplete", ["Written at 12:05, before the close."])


def test_an_early_close_is_no_gap(database):
    friday = date(2025, 11, 28)
    load(database, [r for r in quiet(day=friday) if r.executed_at < at("14:00:00", friday)])
    assert headline(facts(database, friday, at("15:30:00", friday))).outcome == "clean"


def test_scores_older_than_a_cancel_are_said_to_be_out_of_date(database):
    load(database, [*quiet(), off("GONE", 0, "10:02:00")])
    cancel = Rows([off("GONE", 0, "10:02:00", action=Action.CANCEL)], [])
    Pipeline(database, Config()).store([cancel], source="test", received_at=None)
    top = headline(facts(database))
    assert top.outcome == "incomplete"
    assert "FNCL 2025-10 have changed since they were scored" in top.caveats[0]


def test_a_day_of_dollar_rolls_alone_is_not_called_clean(database):
    rolls = frozenset({Condition.DOLLAR_ROLL})
    load(database, [report._replace(conditions=rolls) for report in quiet()])
    assert headline(facts(database)).title == "No trade could be judged"
