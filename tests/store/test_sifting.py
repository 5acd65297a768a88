"""Trades stored by the column leave the tables as they are when each row is looked at."""

from datetime import timedelta
from random import Random

import pytest

from monitor.market.report_columns import ReportColumns
from monitor.market.trade import Condition
from monitor.pipeline import Reissue
from monitor.store.ledger import sifting
from monitor.store.ledger.rules import identity
from monitor.store.ledger.rules.identity import TERMS, first_uids, identify, term_columns
from tests.store.samples import cancel, clear, load, query, reversal, trade

TABLES = [
    "SELECT uid, trade_id, stack, status, is_special, position, "
    f"{', '.join(TERMS)} FROM trades ORDER BY id",
    "SELECT uid, occurrence, position FROM tellings ORDER BY id",
    "SELECT stack, trading_day, trade_count FROM stack_days ORDER BY 1, 2",
]


def varied(random, count):
    """Rows with twins, namesakes, both dealers' reports, amendments and every kind of field."""
    rows = []
    for number in range(count):
        row = trade(101 + random.randrange(8) / 32, at=random.randrange(300))
        moment = row.executed_at + timedelta(microseconds=random.choice([0, 0, 250_000, 7]))
        row = row._replace(
            executed_at=moment,
            size=random.choice([None, 0.0, 1e6]),
            size_capped=random.random() < 0.1,
            source_id=random.choice([None, f"{number}", f"é'{number % 40}"]),
            conditions=frozenset(random.sample(list(Condition), random.choice([0, 0, 2]))),
            side=random.choice([None, "B", "S"]),
            contra_party=random.choice([None, "C", "D"]),
            settles_on=random.choice([None, moment.date()]),
        )
        if random.random() < 0.3:
            row = row._replace(
                reported_on=moment.date(),
                reported_at=random.choice([None, moment]),
                original_reported_on=random.choice([None, moment.date()]),
                disseminated=random.choice([None, True]),
                numbering=random.choice([None, "enhanced"]),
            )
        rows.append(row)
        again = [
            row,
            row._replace(side="B", source_id=f"other {number}", disseminated=False),
            cancel(float("nan"), at=900, of=row.source_id or "unknown"),
            reversal(row.price, at=random.randrange(300))._replace(size=row.size),
        ]
        rows += [other for other in again if random.random() < 0.05]
    return rows


def test_uids_and_terms_by_the_column_are_those_of_each_row(monkeypatch):
    monkeypatch.setattr(identity, "_ROWS_AT_ONCE", 64)
    rows = varied(Random(0), 300)
    columns, alone = ReportColumns.of(rows), [identify([row])[0] for row in rows]
    assert first_uids(columns) == [arrival.uid for arrival in alone]
    terms = zip(*term_columns(columns).values(), strict=True)
    assert [tuple(v if v == v else None for v in row) for row in terms] == [a.terms for a in alone]


@pytest.mark.parametrize("seed", range(2))
def test_overlapping_files_are_stored_alike_either_way(engine, monkeypatch, seed):
    random = Random(seed)
    rows = varied(random, 260)
    # Amendments come first in one file, and after their trades in another.
    files = [[row for row in rows[150:] if row.action != "trade"], rows[:120], rows[90:]]
    monkeypatch.setattr(sifting, "_ROWS_AT_ONCE", 70)
    hashed = []
    monkeypatch.setattr(sifting, "first_uids", lambda r: hashed.extend(r) or first_uids(r))

    def stored(fewest):
        clear(engine)
        monkeypatch.setattr(sifting, "FEWEST_ROWS", fewest)
        counts = [load(engine, file, f"{number}.csv") for number, file in enumerate(files)]
        counts += [load(engine, rows[:end], "grows", reissue=Reissue.WATCHED) for end in (200, 999)]
        return counts, [query(engine, sql) for sql in TABLES]

    by_row = stored(10**9)
    assert not hashed
    assert stored(1) == by_row
    assert len(hashed) > 100
    assert {"standing", "cancelled", "mirrored"} <= {row[3] for row in by_row[1][0]}
