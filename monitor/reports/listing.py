"""Scores as a table, as CSV or as JSON, and the reason when there are none."""

import csv
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import date
from typing import Any, TextIO

from sqlalchemy import Connection

from monitor.market.instruments import symbol_matches
from monitor.market.off_market import Leg, distance_and_z, leg_of, reaches_floor
from monitor.market.prices import TICK
from monitor.market.wording import (
    chance,
    clock,
    dollars,
    face,
    in_32nds,
    long_day,
    pattern_name,
)
from monitor.reports.flags import Episode, Group, read_cleared, read_episodes
from monitor.reports.terminal import TableRow, entry_lines, full_text_remark, wrapped
from monitor.store.queries.selection import (
    Selection,
    latest_scores,
    selected_days,
    stored_span,
    stored_symbols,
    tally,
)
from monitor.store.queries.trades import cleared_counts
from monitor.text import counted, printable, shortened

MOST_ROWS = 1000
SCORE_HEADINGS = ("Time", "Symbol", "Price", "Fair", "Ticks", "z", "Prob.", "Id")
_PROBABILITY = SCORE_HEADINGS.index("Prob.")
_TRADES_NAMED = 4
_SYMBOLS_NAMED = 12


def table_lines(connection: Connection, selection: Selection) -> Iterator[str]:
    """The table of `anomalies`, in time order. A row is an episode, or with --all a trade."""
    by_episode = selection.flagged_only and selection.episode is None
    entries, total = (_episodes if by_episode else _trades)(connection, selection)
    if entries:
        yield from _table(entries, total)
    else:
        yield from wrapped(why_empty(connection, selection))
    days = selection.first_day, selection.last_day
    if by_episode and (count := sum(cleared_counts(connection, *days).values())):
        yield from wrapped(
            f"--cleared lists {counted(count, 'trade')}{_days_in_words(*days)} that "
            f"{'was' if count == 1 else 'were'} flagged or reviewed, and no longer "
            f"{'counts as a flag' if count == 1 else 'count as flags'}."
        )


def selected_cleared(connection: Connection, selection: Selection) -> list[Group]:
    """The rows of `anomalies --cleared`, in time order."""
    days = cleared_counts(connection, selection.first_day, selection.last_day)
    groups = (group for day in days for group in read_cleared(connection, day))
    return [group for group in groups if _is_selected(group, selection)]


def cleared_lines(groups: Sequence[Group]) -> Iterator[str]:
    trades = counted(sum(len(group.prints) for group in groups), "trade")
    total = f"{trades} on record, each with the last score that it had."
    if len(groups) > MOST_ROWS:
        total += f" These are the latest {MOST_ROWS:,} rows; --format csv gives them all."
    return _table(list(map(_cleared_row, groups[-MOST_ROWS:])), total)


def score_cells(
    price: float, fair_price: float | None, z: float | None, leg: Leg | None
) -> tuple[str, ...]:
    """The cells under Price, Fair, Ticks and z."""
    if fair_price is None or z is None:
        return in_32nds(price), "-", "-", "-"
    distance, written_z = distance_and_z((price - fair_price) / TICK, z, leg)
    # These words are a letter shorter than "cheap", so a space after them keeps figures in line.
    distance += " " * distance.endswith(("rich", "wide"))
    return in_32nds(price), in_32nds(fair_price), distance, written_z


def write_csv(names: Sequence[str], rows: Iterable[Sequence[Any]], stream: TextIO) -> None:
    """A pipe or a file gets the values unaltered. On a terminal, control characters are escaped."""
    values = _with_iso_times(rows)
    if stream.isatty():
        values = ([printable(v) if isinstance(v, str) else v for v in row] for row in values)
    writer = csv.writer(_UnixLines(stream))
    writer.writerow(names)
    writer.writerows(values)


def write_json(names: Sequence[str], rows: Iterable[Sequence[Any]], stream: TextIO) -> None:
    """Writes one array, with an object for each row on a line of its own."""
    stream.write("[")
    for position, row in enumerate(_with_iso_times(rows)):
        stream.write(",\n" if position else "\n")
        stream.write(json.dumps(dict(zip(names, map(_finite, row), strict=True))))
    stream.write("\n]\n")


def why_empty(connection: Connection, selection: Selection) -> str:
    """A sentence that says which of the selection's conditions left no trade."""
    span = stored_span(connection)
    if span is None:
        return "The database holds no trades yet. `import` reads a file; `run` starts the daemon."
    days = _days_in_words(selection.first_day, selection.last_day)
    symbols = stored_symbols(connection, selection)
    if not symbols:
        return f"No trades are stored{days}. Stored days run from {span[0]} to {span[1]}."
    if selection.episode is not None:
        return printable(f"No standing trade that is selected is in episode '{selection.episode}'.")
    everything = replace(selection, min_z=None, min_dollars=0, flagged_only=False)
    found = tally(connection, everything)
    if not found.trades and selection.symbols:
        typed = " or ".join(map(repr, selection.symbols))
        named = ", ".join(symbols[:_SYMBOLS_NAMED])
        if len(symbols) > _SYMBOLS_NAMED:
            named += f" and {len(symbols) - _SYMBOLS_NAMED} more"
        return printable(f"No standing trade matches {typed}{days}. The symbols are {named}.")
    if not found.trades:
        return f"Every trade{days} was cancelled, corrected, reversed or taken back."
    trades = counted(found.trades, "matching trade" if selection.symbols else "trade") + days
    if not found.scored:
        return f"Of {trades}, none has a score. --all, without --min-z, gives the reasons."
    unscored = found.trades - found.scored
    caveat = f" {unscored:,} could not be scored." if unscored else ""
    if selection.flagged_only and not found.flagged:
        return f"Of {trades}, none is flagged.{caveat} --all lists them."
    kind = "flag" if selection.flagged_only else "trade"
    if tally(connection, replace(selection, min_dollars=0)).trades:
        kind += f" with a z of {selection.min_z:g}" if selection.min_z else ""
        return f"No {kind}{days} is {dollars(selection.min_dollars)} off market or more."
    largest = tally(connection, replace(selection, min_z=None, min_dollars=0)).largest_z
    return f"No {kind}{days} reaches a z of {selection.min_z:g}; the largest is {largest:.2f}."


def _table(entries: Sequence[TableRow], total: str) -> Iterator[str]:
    if any(entry.cells[_PROBABILITY] != chance(None) for entry in entries):
        yield from entry_lines(SCORE_HEADINGS, entries, "<<<<>>>")
    else:
        entries = [entry._replace(cells=_without_probability(entry.cells)) for entry in entries]
        yield from entry_lines(_without_probability(SCORE_HEADINGS), entries, "<<<<>>")
    yield ""
    yield from wrapped(total)
    yield "`tba-monitor explain ID` says why a trade or an episode was scored as it was."


def _episodes(connection: Connection, selection: Selection) -> tuple[list[TableRow], str]:
    found: list[Episode] = []
    for day in reversed(selected_days(connection, replace(selection, min_dollars=0))):
        if len(found) > MOST_ROWS:
            break
        found += [e for e in read_episodes(connection, day) if _is_selected(e, selection)]
    shown = sorted(found, key=lambda episode: episode.trade.executed_at)[-MOST_ROWS:]
    trades = sum(len(episode.prints) for episode in shown)
    total = counted(trades, "flagged trade")
    if len(found) > len(shown):
        everything = counted(tally(connection, selection).trades, "flagged trade")
        total = f"The latest {len(shown):,} episodes; --format csv gives all {everything}"
    elif trades > len(shown):
        total += f" in {counted(len(shown), 'episode')}"
    if trades > len(shown):
        total += ". An episode's row is its furthest print"
    entries = [_row(e.trade, e.probability, e.name, _episode_remarks(e)) for e in shown]
    return entries, f"{total}."


def _is_selected(episode: Group, selection: Selection) -> bool:
    """An episode is shown whole if any print is selected. --min-dollars tests its total."""
    return reaches_floor(episode.prints, selection.min_dollars) and any(
        abs(trade.z or 0) >= (selection.min_z or 0)
        and (
            not selection.symbols
            or any(symbol_matches(typed, trade.symbol) for typed in selection.symbols)
        )
        for trade in episode.prints
    )


def _episode_remarks(episode: Episode) -> Iterator[str]:
    count = len(episode.prints)
    if 1 < count <= _TRADES_NAMED:
        yield f"{episode.remark} ({', '.join(trade.trade_id for trade in episode.prints)})"
    elif episode.remark:
        yield episode.remark
    if total := episode.amounts:
        yield f"{face(total.size, total.is_lower_bound)}, {total.dollars_text} off market"
    yield from _terms(episode.trade)
    yield from _verdicts(episode)


def _cleared_row(group: Group) -> TableRow:
    trade, count = group.trade, len(group.prints)
    fate = "It is not flagged now" if trade.stands else f"The trade {trade.why_withdrawn}"
    extent = [f"{count:,} prints {group.hours}"] if count > 1 else []
    remarks = [*extent, f"{fate}.", *_terms(trade), *_verdicts(group)]
    return _row(trade, trade.probability, trade.trade_id, remarks)


def _verdicts(group: Group) -> Iterator[str]:
    count = len(group.prints)
    for review, covered in group.decisions().items():
        yield _verdict(review, f"{len(covered):,} of {count:,}" if len(covered) < count else "")


def _trades(connection: Connection, selection: Selection) -> tuple[list[TableRow], str]:
    rows = latest_scores(connection, selection, MOST_ROWS)
    marks_flags = not selection.flagged_only
    entries = []
    for row in rows:
        remarks = _trade_remarks(row, name_episode=selection.episode is None)
        mark = "*" if marks_flags and row.is_anomaly else ""
        entries.append(_row(row, row.probability, row.trade_id, remarks, mark))
    noun = "trade" if marks_flags else "flagged trade"
    count = len(rows) if len(rows) < MOST_ROWS else tally(connection, selection).trades
    total = f"{counted(count, noun)}."
    if count > len(rows):
        total = f"The latest {len(rows):,} of {counted(count, noun)}; --format csv gives them all."
    return entries, total + " * marks a flag." * marks_flags


def _trade_remarks(row: Any, name_episode: bool) -> Iterator[str]:
    if row.episode and name_episode:
        yield f"episode {row.episode}: {pattern_name(row.pattern)}"
    yield from _terms(row)
    if row.unscored_reason:
        yield f"unscored: {row.unscored_reason}"
    if row.verdict:
        yield _verdict(row)


def _without_probability(cells: Sequence[str]) -> list[str]:
    return [*cells[:_PROBABILITY], *cells[_PROBABILITY + 1 :]]


def _row(
    trade: Any, probability: float | None, name: str, remarks: Iterable[str], mark: str = ""
) -> TableRow:
    """The cells under `SCORE_HEADINGS`. `trade` is a StoredTrade or a row of `anomaly_scores`."""
    score = score_cells(trade.price, trade.fair_price, trade.z, leg_of(trade))
    cells = (clock(trade.executed_at) + mark, trade.symbol, *score, chance(probability), name)
    return TableRow(f"{long_day(trade.trading_day)}, New York time", cells, remarks)


def _terms(trade: Any) -> Iterator[str]:
    yield from full_text_remark("symbol", trade.symbol)
    if trade.conditions:
        yield f"conditions: {trade.conditions.replace(',', ', ')}"


def _verdict(review: Any, share: str = "") -> str:
    parts = [review.verdict, share, review.reviewed_by and f"by {review.reviewed_by}"]
    note = f" ({shortened(review.note, 200)})" if review.note else ""
    return f"verdict: {', '.join(filter(None, parts))}{note}"


def _days_in_words(first: date | None, last: date | None) -> str:
    if first and first == last:
        return f" on {first:%A} {first}"
    return (f" from {first}" if first else "") + (f" up to {last}" if last else "")


def _finite(value: Any) -> Any:
    """None in place of infinity, which JSON lacks. An absurd price can overflow in ticks."""
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _with_iso_times(rows: Iterable[Sequence[Any]]) -> Iterator[list[Any]]:
    for row in rows:
        yield [value.isoformat() if isinstance(value, date) else value for value in row]


class _UnixLines:
    """Wraps a stream so that each row of CSV ends with a newline and no carriage return.

    The `lineterminator` option of `csv` would do that too. But the writer would then stop quoting
    values that contain a carriage return, and a reader would split such a row in two.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, row: str) -> None:
        self._stream.write(row.removesuffix("\r\n") + "\n")
