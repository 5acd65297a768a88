"""Deliveries: undoing them, reissuing them, and telling one trade twice."""

import math
from collections import namedtuple
from datetime import timedelta

import numpy as np
import pytest

from monitor.config import Config
from monitor.errors import InputError
from monitor.market.trade import RejectedRow
from monitor.pipeline import Pipeline, Reissue, Rows, SourceDay, file_origin
from monitor.store.delivery_log import file_covering, read_deliveries
from monitor.store.engines import reading, writing
from monitor.store.ledger import Counts, Ledger, Part
from monitor.store.ledger.doubling import doubling_warning
from monitor.store.origins import FileOrigin
from monitor.store.queries.reviews import Review, record_review
from tests.store.samples import (
    DAY,
    OTHER_SYMBOL,
    TEN_O_CLOCK,
    cancel,
    clear,
    correction,
    dump,
    load,
    query,
    standing_prices,
    trade,
)

TODAY = TEN_O_CLOCK.date()
A, B, C, D, E = ROWS = [trade(100 + n, at=60 * n) for n in range(1, 6)]


def undo(engine, number, **options):
    return Pipeline(engine, Config()).undo(number, **options)


def watch(engine, rows, **settings):
    return load(engine, rows, reissue=Reissue.WATCHED, source="folder", **settings)


def read_as(engine, path, text, rows, source="folder"):
    """Stores the rows as those that a source read from this text."""
    path.write_text(text)
    reissue = Reissue.WATCHED if source == "folder" else Reissue.REREADS
    origin = file_origin(path, str(path), Config().files, reissue=reissue)
    return Pipeline(engine, Config()).store(
        [Rows(rows, [])], source=source, received_at=None, origin=origin
    )


def listed(engine):
    with reading(engine) as connection:
        return read_deliveries(connection)


def dealer(side, at=0, **terms):
    return trade(at=at, size=1e6, side=side, contra_party="D", **terms)


PUBLISHED, UNPUBLISHED = ({"disseminated": flag, "numbering": "enhanced"} for flag in (True, False))

# Each file's rows, and the prices that stand.
TOLD_TWICE = {
    "fractions of a second": ([[trade()], [trade(at=0.75)]], [101]),
    "milliseconds and microseconds": ([[trade(at=0.25)], [trade(at=0.250123)]], [101]),
    "other fractions": ([[trade(at=0.25)], [trade(at=0.75)]], [101, 101]),
    "fractions in one file": ([[trade(), trade(at=0.75)]], [101, 101]),
    "twins, then with fractions": ([[trade()] * 2, [trade(at=0.2), trade(at=0.7)]], [101, 101]),
    "four decimals": ([[trade(101.296875)], [trade(101.2969)]], [101.296875]),
    "three decimals, cut": ([[trade(101.296875)], [trade(101.296)]], [101.296875]),
    "two decimals": ([[trade(101.296875)], [trade(101.3)]], [101.296875]),
    "the next 256th": ([[trade(101.25)], [trade(101.25390625)]], [101.25, 101.25390625]),
    "as a plain row": ([[trade(105), cancel(105), correction(101)], [trade(101)]], [101]),
    "as a plain row, and cancelled": (
        [[trade(105, id="7"), correction(101, id="7")], [trade(101, id="7")], [cancel(id="7")]],
        [],
    ),
    "a correction's twin": ([[trade(105), trade(101)], [cancel(105), correction(101)]], [101, 101]),
    "ids of two series": ([[trade(id="1", numbering="spds")], [trade(id="2")]], [101]),
    "ids of one series": ([[trade(id="1")], [trade(id="2")]], [101, 101]),
    "an id without its zeros": ([[trade(id="007")], [trade(id="7")]], [101]),
    "both dealers": ([[dealer("B")], [dealer("S")]], [101]),
    "two trades between dealers": ([[dealer("B"), dealer("S")] * 2], [101, 101]),
    "dealers seconds apart": ([[dealer("B")], [dealer("S", at=9)]], [101, 101]),
    "one unpublished, seconds apart": (
        [[dealer("B", **UNPUBLISHED)], [dealer("S", at=9, **PUBLISHED)]],
        [101],
    ),
    "an unpublished report alone": ([[dealer("B", **UNPUBLISHED)]], [101]),
    "both published": ([[dealer("B", **PUBLISHED), dealer("S", **PUBLISHED)]], [101, 101]),
    "one dealer cancels": ([[dealer("B"), dealer("S")], [cancel(side="S")]], [101]),
    "a customer's buy and sell": ([[trade(side=s, contra_party="C") for s in "BS"]], [101, 101]),
}


def test_one_trade_told_twice_is_one_trade_and_twins_are_two(engine):
    for name, (files, expected) in TOLD_TWICE.items():
        for step in (1, -1) if "cancelled" not in name and len(files) > 1 else (1,):
            clear(engine)
            for number, rows in enumerate(files[::step]):
                load(engine, rows, f"{number}.csv")
            assert standing_prices(engine) == expected, (name, step)
            counted = query(engine, "SELECT sum(trade_count) FROM stack_days")
            assert counted == [(len(expected),)], name


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([trade(105, id="7"), cancel(math.nan, at=300, id="7"), trade(at=900, id="7")], [101]),
        ([trade(id="7"), cancel(id="7"), trade(id="7")], [101]),
        ([trade(id="7"), cancel(id="7")] * 2, []),
        ([trade(id="7"), cancel(math.nan, at=DAY, id="7")], [101]),
        ([trade(id="T20250908-7"), cancel(math.nan, at=9 * DAY, id="T20250908-7")], []),
    ],
    ids=["rebooked", "rebooked alike", "cancelled twice", "a counter recurs", "a long id does not"],
)
def test_what_a_cancel_by_id_leaves_standing(engine, rows, expected):
    load(engine, rows)
    assert standing_prices(engine) == expected


def test_a_repeated_correction_is_an_overlap_unless_a_file_has_it_twice(engine):
    history = [trade(101, id="7"), correction(102, id="7"), correction(101, id="7")]
    load(engine, history)
    load(engine, [history[1], trade(90, at=9)], "overlap.csv")
    assert standing_prices(engine) == [90, 101]
    load(engine, [*history, history[1]], "whole.csv")
    assert standing_prices(engine) == [90, 102]


def test_a_busy_second_of_the_feed_loses_only_what_is_cancelled(engine):
    feed = {"numbering": "spds", "reported_on": TODAY}
    load(engine, [trade(101 + n % 3, id=str(n), **feed) for n in range(9)])
    load(engine, [cancel(102, of="4", original_reported_on=TODAY, **feed)], "b")
    load(engine, [cancel(103, **feed)], "c")
    assert standing_prices(engine) == [101] * 3 + [102] * 2 + [103] * 2
    assert ("4",) not in query(engine, "SELECT trade_id FROM anomaly_scores")


def test_undo_keeps_shared_rows_and_reviews_and_forgets_borrowed_detail(engine):
    load(engine, [A, B], "a.csv")
    rows = [A._replace(size=5e6, source_id="9"), cancel(102, at=120), C, D]
    number = load(engine, rows, "b.csv").deliveries[0]
    [(reviewed,)] = query(engine, "SELECT id FROM trades WHERE price = 103")
    with writing(engine) as connection:
        record_review(connection, reviewed, Review("confirmed", None, TEN_O_CLOCK))

    before = dump(engine)
    rehearsed = undo(engine, number, rehearse=True)
    assert dump(engine) == before
    assert undo(engine, number) == rehearsed
    assert (rehearsed.gone, rehearsed.restored, rehearsed.shared, rehearsed.reviewed) == (
        2,
        1,
        1,
        1,
    )
    assert query(engine, "SELECT price, size, status FROM trades ORDER BY price") == [
        (101, None, "standing"),
        (102, None, "standing"),
        (103, None, "undone"),
    ]
    with pytest.raises(InputError, match="undone already"):
        undo(engine, number)

    assert load(engine, rows, "b.csv").stored == 2
    assert query(engine, "SELECT verdict FROM anomaly_scores WHERE price = 103") == [("confirmed",)]


def test_a_day_of_polls_is_one_delivery_and_comes_back_with_the_poll_after_an_undo(engine):
    daemon = Pipeline(engine, Config())

    def poll(rows):
        chunk = Rows(rows, [RejectedRow("finra", None, "no price", "x")])
        return daemon.store(
            [chunk], source="finra", received_at=TEN_O_CLOCK, origin=SourceDay(TODAY)
        )

    for end in (2, 2, 4):
        poll(ROWS[:end])
    [delivery] = listed(engine)
    assert (delivery.row_count, delivery.stored, delivery.rejected) == (5, 4, 1)
    undo(engine, delivery.id)
    assert query(engine, "SELECT uid FROM trades UNION SELECT reason FROM rejected_rows") == []
    assert poll(ROWS[:4]).stored == 4


def moved(rows, seconds):
    return [row._replace(executed_at=row.executed_at + timedelta(seconds=seconds)) for row in rows]


FIXED = B._replace(price=99)
# A watched file's versions, and the prices that stand.
VERSIONS = {
    "grows": ([[A, B], [A, B, C]], [101, 102, 103]),
    "grows at the top": ([[B, A], [C, B, A]], [101, 102, 103]),
    "is cut short": ([[A, B, C], [A], []], [101, 102, 103]),
    "rolls on": ([[A, B, C], [B, C, D], [D, E]], [101, 102, 103, 104, 105]),
    "starts a new day": ([[A, B], moved([C, D], DAY)], [101, 102, 103, 104]),
    "has a price mended": ([[A, B, C], [A, FIXED, C]], [99, 101, 103]),
    "has its last price mended": ([[A, B], [A, FIXED]], [99, 101]),
    "has its only price mended": ([[B], [FIXED]], [99]),
    "loses a row": ([[A, B, C], [A, C]], [101, 103]),
    "loses its last row, and grows": ([[A, B], [A, C]], [101, 103]),
    "is mended and caught half written": ([[A, B, C, D], [A, FIXED]], [99, 101, 103, 104]),
    "is cut short, then loses a row": ([[A, B, C, D], [A], [A, B, D]], [101, 102, 104]),
    "loses a cancel": ([[A, cancel(101, at=60), C], [A, C]], [101, 103]),
    "has its zone mended": ([[A, B], moved([A, B], 3600)], [101, 102]),
    "is mended, and put back": ([[A, B, C], [A, FIXED, C], [A, B, C]], [101, 102, 103]),
}


def test_a_watched_file_withdraws_only_what_was_changed(engine):
    for name, (versions, expected) in VERSIONS.items():
        clear(engine)
        for rows in versions:
            watch(engine, rows)
        assert standing_prices(engine) == expected, name


def test_a_watched_file_read_under_new_settings_is_superseded(engine, tmp_path):
    (path := tmp_path / "a.csv").write_text("the same bytes")
    for zone, rows in ((None, [A, B]), ("UTC", [C])):
        origin = file_origin(path, "a.csv", Config().files, zone=zone, reissue=Reissue.WATCHED)
        counts = Pipeline(engine, Config()).store(
            [Rows(rows, [])], source="folder", received_at=TEN_O_CLOCK, origin=origin
        )
    assert (counts.withdrawn, standing_prices(engine)) == (2, [103])


def test_an_undone_watched_file_stays_out_until_it_is_reissued(engine):
    watch(engine, [A, B])
    undo(engine, watch(engine, [A, B, C]).deliveries[0])
    for rows in ([A, B, C], [A, B, C, D], [A], [B, C, D]):
        assert watch(engine, rows).left_undone == 1
    assert standing_prices(engine) == []
    assert watch(engine, [A, FIXED, C]).stored == 3


def test_replace_finds_the_earlier_delivery_or_stores_nothing(engine):
    load(engine, [A, B], "/x/eod.csv")
    with pytest.raises(InputError, match="no earlier delivery"):
        load(engine, [C], "/x/other.csv", reissue=Reissue.REPLACES)
    assert load(engine, [A, C], "/y/eod.csv", reissue=Reissue.REPLACES).withdrawn == 1
    assert load(engine, [A, C], "/y/eod.csv", reissue=Reissue.REPLACES).known == 2
    load(engine, [D], "/z/eod.csv")
    with pytest.raises(InputError, match="--replaces ID"):
        load(engine, [E], "/w/eod.csv", reissue=Reissue.REPLACES)
    assert standing_prices(engine) == [101, 103, 104]
    assert [each.status for each in listed(engine)] == ["replaced", "loaded", "loaded"]


@pytest.mark.parametrize(
    ("seconds", "words"),
    [
        (-5 * 3600, "shifted 5 hours earlier"),
        (14 * 3600, "shifted 14 hours later"),
        (1, "a second later"),
        (0, "under other ids"),
        (DAY, None),
        (90, None),
    ],
)
def test_the_same_trades_at_other_hours_or_under_other_ids_are_noticed(engine, seconds, words):
    for name, rows in (("a", ROWS), ("b", moved(ROWS, seconds))):
        load(engine, [row._replace(source_id=f"{name}{n}") for n, row in enumerate(rows)], name)
    with reading(engine) as connection:
        warning = doubling_warning(connection, listed(engine)[1])
    assert words in warning if words else warning is None


@pytest.mark.parametrize("step", [1, -1], ids=["copy last", "copy first"])
def test_a_copy_whose_times_lost_their_seconds_is_noticed(engine, step):
    exact = [
        row._replace(executed_at=row.executed_at + timedelta(seconds=9 * n + 5))
        for n, row in enumerate(ROWS)
    ]
    for name, rows in [("exact", exact), ("excel", ROWS)][::step]:
        load(engine, rows, name)
    with reading(engine) as connection:
        assert "seconds cut" in doubling_warning(connection, listed(engine)[1])


File = namedtuple("File", "name size rows")
FILLS = File("fills.csv", 10, ROWS)


@pytest.mark.parametrize(
    ("before", "is_warned_of"),
    [
        (FILLS._replace(rows=[row._replace(price=99.0, size=9e6) for row in ROWS]), True),
        (FILLS._replace(rows=[row._replace(symbol="FNMA 30YR 5.5 OCT") for row in ROWS]), True),
        (FILLS._replace(rows=moved(ROWS, -1462 * DAY)), True),  # a workbook that counts from 1904
        (File("standard input", None, [row._replace(price=99.0) for row in ROWS]), True),
        (File("another.csv", 10, [row._replace(price=99.0) for row in ROWS]), False),
        (File("standard input", None, [row._replace(symbol=OTHER_SYMBOL) for row in ROWS]), False),
        (FILLS._replace(rows=ROWS[::2]), False),
    ],
)
def test_a_changed_file_or_a_pipe_with_other_terms_is_noticed(engine, before, is_warned_of):
    for number, (name, size, rows) in enumerate([before, FILLS]):
        origin = FileOrigin(name, f"digest {number}", size, {})
        pipeline = Pipeline(engine, Config())
        pipeline.store([Rows(rows, [])], source="import", received_at=None, origin=origin)
    with reading(engine) as connection:
        warning = doubling_warning(connection, listed(engine)[1])
    assert "`tba-monitor undo 1`" in warning if is_warned_of else warning is None


def test_a_file_that_gains_trades_at_the_times_of_its_old_ones_is_not_warned_of(engine):
    load(engine, ROWS)
    load(engine, [*ROWS, *(row._replace(price=99.0) for row in ROWS)])
    with reading(engine) as connection:
        assert doubling_warning(connection, listed(engine)[1]) is None


def test_a_file_that_is_now_read_otherwise_replaces_its_rows_when_imported_again(engine):
    def import_as(rows):
        origin = FileOrigin("a.csv", "the same bytes", None, {}, reissue=Reissue.REREADS)
        chunks = [Rows(rows, [])]
        return Pipeline(engine, Config()).store(
            chunks, source="import", received_at=None, origin=origin
        )

    import_as([A, B, C])
    counts = import_as([A, FIXED, C])
    assert (counts.stored, counts.withdrawn, counts.replaced) == (1, 1, (1,))
    assert import_as([A, FIXED, C]) == Counts(known=3)
    assert standing_prices(engine) == [99, 101, 103]


@pytest.mark.parametrize("again", ["folder", "import"])
def test_the_same_bytes_withdraw_a_misread_row_but_not_one_that_is_cut_off(engine, tmp_path, again):
    path, misread = tmp_path / "a.csv", A._replace(symbol="FNMA 30YR 5.5 OCT")
    read_as(engine, path, "abcd", [misread, B, C, D])
    read_as(engine, path, "ab", [misread, B])
    read_as(engine, path, "abc" if again == "folder" else "ab", [A, B], again)
    assert query(engine, "SELECT symbol, price FROM anomaly_scores ORDER BY price") == [
        (row.symbol, row.price) for row in (A, B, C, D)
    ]


def test_an_imported_last_line_stays_though_the_daemon_waits_for_its_end(engine, tmp_path):
    read_as(engine, tmp_path / "a.csv", "abc", [A, B, C], "import")
    read_as(engine, tmp_path / "a.csv", "abc", [A, B])
    assert standing_prices(engine) == [101, 102, 103]


def test_rows_that_rolled_off_stay_when_a_reissue_is_undone_and_the_old_file_is_imported(
    engine, tmp_path
):
    path = tmp_path / "a.csv"
    read_as(engine, path, "ab", [A, B])
    read_as(engine, path, "bcd", [B, C, D])
    undo(engine, read_as(engine, path, "bd", [B, D]).deliveries[0])
    read_as(engine, path, "bcd", [B, C, D], "import")
    assert standing_prices(engine) == [101, 102, 103, 104]


def test_undoing_a_replaced_version_leaves_the_rows_that_its_successor_has_too(engine):
    first = watch(engine, [A, B, C]).deliveries[0]
    second = watch(engine, [A, FIXED, C]).deliveries[0]
    undo(engine, first)
    assert query(engine, "SELECT price, delivery FROM trades ORDER BY price") == [
        (price, second) for price in (99, 101, 103)
    ]


def test_trades_that_a_rounded_copy_tells_too_are_said_to_stay(engine):
    first = load(engine, moved(ROWS, 0.7))
    load(engine, moved(ROWS[1:], 1), "b.csv")
    done = Pipeline(engine, Config()).undo(first.deliveries[0])
    assert (done.gone, done.restored, done.shared) == (1, 0, len(ROWS) - 1)


def test_a_file_covers_its_report_date_though_all_its_rows_were_known(engine):
    def covering():
        with reading(engine) as connection:
            return file_covering(connection, "end-of-day", TODAY)

    load(engine, [trade(id="1", numbering="spds", reported_on=TODAY)])
    counts = load(engine, [trade(id="5", numbering="end-of-day", reported_on=TODAY)], "eod")
    assert (counts.known, covering()) == (1, "eod")
    undo(engine, counts.deliveries[0])
    assert covering() is None


def test_the_ledger_takes_rows_as_the_first_release_did(engine):
    with writing(engine) as connection:
        ledger = Ledger(connection, lambda symbol: "stack", "test", None)
        ledger.add(TODAY, [A, B])
        assert (ledger.counts.stored, ledger.rewritten) == (2, set())
        ledger.add(TODAY, [B, C, cancel(101, at=60), cancel(55)])
        ledger.finish()
    assert ledger.counts == Counts(3, 1, 2, 0, 0, 1)
    assert ledger.added == {("stack", TODAY): {A.symbol: 3}}
    assert ledger.rewritten == {("stack", TODAY)}
    assert standing_prices(engine) == [102, 103]


def test_the_ledger_takes_a_named_delivery_as_the_second_release_did(engine):
    reject = RejectedRow("a.csv", 9, "no price", "x")
    with writing(engine) as connection:
        ledger = Ledger(connection, lambda symbol: "stack", "import", None)
        answer = ledger.new_answer(ledger.begin(FileOrigin("a.csv", "digest", None, {}), list))
        ledger.add_part(answer, TODAY, Part([A, B, cancel(101, at=60)], np.arange(3)))
        ledger.add_rejects(answer, TODAY, [reject])
        ledger.fold(TODAY)
        ledger.fold_afresh(TODAY)
        assert ledger.finish() == Counts(stored=2, cancelled=1, rejected=1)
    assert (answer.number, list(ledger.deliveries)) == (1, [answer.delivery.id])
    assert standing_prices(engine) == [102]
