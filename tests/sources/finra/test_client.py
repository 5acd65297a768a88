from collections import Counter
from datetime import date

import pytest

from monitor.config.sources import FinraFields, WatchSettings
from monitor.market.prices import snap_to_grid
from monitor.market.trade import Action, Condition
from monitor.sources.finra.answers import FinraError
from monitor.sources.simulator.simulation import Market
from tests.sources.finra.faults import DAY, INSTRUMENT, at, edits_rows, trade


def test_an_untidy_day_comes_back_exactly_as_published(server, connect, clock):
    server.market = Market(
        mean_delay_seconds=400, cancelled_share=0.05, corrected_share=0.05, special_share=0.05
    )
    clock.advance_to(at("23:00"))
    published = [
        r for r in server.market.simulate_day(DAY).reports if r.symbol == INSTRUMENT.symbol
    ]
    assert Counter(connect(page_rows=100).day().reports) == Counter(published)


def test_a_row_as_the_service_writes_it_is_read(server, connect):
    row = {
        "tradeExecutionDate": "2025-09-09",
        "tradeExecutionTime": "08:00:07",
        "tradeSettlementDate": "2025-09-15",
        "lastSalePrice": "101.292968",
        "reportedTradeVolume": "25MM+",
        "reportingPartySideCode": "S",
        "tradeStatus": "N",
        "tradeModifierCode": "Z",
        "tradeModifier2Code": "D",
        "isAsof": "A",
    }
    server.publish(trade(1))
    server.fault = edits_rows(lambda rows: [row])
    assert connect().day().reports == [
        trade(
            7,
            101 + 75 / 256,
            size=25e6,
            size_capped=True,
            action=Action.CANCEL,
            conditions={Condition.LATE, Condition.DOLLAR_ROLL, Condition.AS_OF},
            side="S",
            settles_on=date(2025, 9, 15),
        )
    ]


def test_every_256th_survives_being_cut_to_six_decimals():
    for price in (99 + step / 256 for step in range(256)):
        assert snap_to_grid(float(f"{price:.8f}"[:-2])) == price


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        ({"lastSalePrice": None}, "price is missing"),
        ({"lastSalePrice": 0}, "not above zero"),
        ({"tradeExecutionTime": "25:00:00"}, "time '25:00:00'"),
        ({"tradeExecutionDate": "soon"}, "date 'soon'"),
        ({"tradeStatus": "Q"}, "status 'Q'"),
    ],
)
def test_a_bad_row_is_kept_as_a_reject_and_the_rest_are_read(server, connect, damage, cause):
    server.publish(trade(1), trade(2))
    server.fault = edits_rows(lambda rows: [rows[0] | damage, rows[1]])
    reports, [reject] = connect().day()
    assert reports == [trade(2)]
    assert cause in reject.reason


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda row: row | {"cusip": "01F030694"}, "another CUSIP"),
        (lambda row: row | {"tradeExecutionDate": "2025-09-08"}, "another day"),
        (lambda row: {"price": 101}, "rows have no tradeExecutionDate"),
    ],
)
def test_an_answer_to_another_question_is_refused(server, connect, edit, cause):
    server.publish(trade(1))
    server.fault = edits_rows(lambda rows: [edit(row) for row in rows])
    with pytest.raises(FinraError, match=cause):
        connect().day()


def test_it_goes_on_without_unknown_optional_fields_and_warns_once(server, connect, caplog):
    server.known_fields -= {"tradeStatus", "isAsof"}
    server.publish(trade(1, conditions=frozenset({Condition.DOLLAR_ROLL})))
    client = connect()
    client.day()
    asked = len(server.queries)
    assert client.day().reports == [trade(1, conditions={Condition.DOLLAR_ROLL})]
    assert len(server.queries) == asked + 1
    assert len(caplog.messages) == 2
    assert "cancels and corrections will look like further trades" in caplog.messages[0]


def test_a_field_that_used_to_come_is_not_dropped_unasked(server, connect):
    server.publish(trade(1), trade(1, action=Action.CANCEL))
    client = connect()
    client.day()
    server.known_fields.remove("tradeStatus")
    with pytest.raises(FinraError, match=r"finra\.fields\.status"):
        client.day()


@pytest.mark.parametrize("change", [{"dataset": "Other"}, {"fields": FinraFields(price="px")}])
def test_a_wrong_dataset_or_needed_field_says_what_to_check(connect, change):
    with pytest.raises(FinraError, match=r"check finra\.dataset, and .*price"):
        connect(**change).day()


def test_the_default_watch_list_fits_in_half_a_minute_and_rolls_over_new_year():
    watched = WatchSettings().instruments(date(2031, 11, 17))
    assert len(watched) <= 30
    assert {instrument.stack for instrument in watched} == {"FNCL 2031-12", "FNCL 2032-01"}
