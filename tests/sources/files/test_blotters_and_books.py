"""Every row of a blotter or a book comes back, with its line and its own cells."""

import gzip
import json
from datetime import date
from zoneinfo import ZoneInfo

import pytest

from monitor.config.files import FileSettings
from monitor.errors import InputError
from monitor.sources.files.books import read_book
from monitor.sources.files.reading import read_rows

AT, DAY = "2025-09-15 10:00:05", date(2025, 9, 15)
FIVES, SIXES = "FNCL 5.5 2025-10", "FNCL 6 2025-10"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (path := tmp_path / "file").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return path

    return save


@pytest.fixture
def book(saved, account):
    def read(content, skip=False, **settings):
        return read_book(
            saved(content), FileSettings(**settings), day=DAY, skip_bad_rows=skip, account=account
        )

    return read


def test_a_blotter_gives_every_row_in_order_with_its_cells(saved):
    path = saved(
        "Desk blotter\nTime,Symbol,Price,Type,Dealer\n"
        f"{AT},FNCL 5.5 Oct,101,Trade,North\n{AT},FNCL 5.5 Oct,x,Trade, South \n"
        f"{AT},FNCL 5.5 Oct,101,Bid,East\n{AT}Z,FNCL 6 Oct,102,Trade\nTotal,4 rows\n"
    )
    rows = read_rows(path, FileSettings(), zone="Europe/London", skip_bad_rows=True)
    assert [(row.line, row.cells["Dealer"], row.report and row.report.price) for row in rows] == [
        (3, "North", 101),
        (4, "South", None),
        (5, "East", None),
        (6, "", 102),
    ]
    assert "price 'x'" in rows[1].reason
    assert "quote" in rows[2].reason
    assert (rows[0].assumed_zone, rows[3].assumed_zone) == (ZoneInfo("Europe/London"), None)
    with pytest.raises(InputError, match="line 4"):
        read_rows(path, FileSettings())


PLAIN = "symbol,position,price\nFNCL 5.5 10 25,5000000,101-08\nFNCL 6 Oct,-2500000,102.5\n"
BOOKS = {
    "plain": PLAIN,
    "compressed": gzip.compress(PLAIN.encode("utf-16")),
    "accountants'": "Month-end book\n\nCUSIP;Net Position;Price;Desk Mark\n"
    "01F0526A5;5.000.000;99;101,25\n01F0606A;(2.500.000);99;102,5\n-----\nTotal;2.500.000\n",
    "long and short": "Ticker\tCoupon\tSettle Date\tL/S\tFace (MM)\tMark (32nds)\n"
    "FNCL\t5.5\t10/14/2025\tLong\t5\t101-08\nFNCL\t6\t10/14/2025\tShort\t2.5\t102-16\n",
    "json": json.dumps(
        [
            {"security": FIVES, "position": "5MM", "side": "Buy", "price": 101.25},
            {"security": SIXES, "position": "-2.5MM", "side": "Sell", "price": 102.5},
        ]
    ),
}


@pytest.mark.parametrize("form", BOOKS)
def test_a_book_is_read_in_any_form(book, form):
    assert [row[3:] for row in book(BOOKS[form])] == [
        (FIVES, 5e6, 101.25, None),
        (SIXES, -2.5e6, 102.5, None),
    ]


def test_a_second_price_is_named_and_the_config_chooses(book, account):
    assert book(BOOKS["accountants'"])[0].price == 101.25
    assert "'Price' not read" in account.warnings[0]
    assert book(BOOKS["accountants'"], columns={"price": "Price"})[0].price == 99


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("FNCL 6 Oct,5,,99-40", "32nds"),
        ("FNCL 6 Oct,5M,,99", "files.m_stands_for"),
        ("FNCL 6 Oct,-5,Long,99", "negative"),
        ("FNCL 6 Oct,5,Flat,99", "neither long nor short"),
        ("FNCL 6 Oct,5,000,000,,99", "needs quotes"),
        (",5,,99", "symbol is missing"),
    ],
)
def test_a_bad_position_is_refused_or_kept_with_its_reason(book, line, cause):
    text = f"symbol,position,side,price\n{line}\nFNCL 5.5 Oct,,,\n"
    with pytest.raises(InputError, match=f"line 2: .*{cause}"):
        book(text)
    bad, blank = book(text, skip=True)
    assert (bad.line, cause in bad.reason) == (2, True)
    assert blank[3:] == (FIVES, None, None, None)


def test_a_file_that_is_no_book_is_refused(book):
    with pytest.raises(InputError, match="symbol, position and price"):
        book("what,how much\nFNCL 6 Oct,5\n")
