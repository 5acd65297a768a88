"""Prices each of the user's own trades against the stored tape, with their own prints hidden."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import Connection

from monitor.config import Config
from monitor.market.off_market import is_absurd
from monitor.market.prices import TICK
from monitor.market.times import trading_day
from monitor.market.trade import SPECIAL_CONDITIONS, Pattern
from monitor.reports.checking.inputs import InputFile, Sheet, with_own_columns
from monitor.reports.checking.own_prints import (
    Exclusion,
    OwnDay,
    exclusion_of,
    find_own_prints,
    standing_trades,
    with_progress,
)
from monitor.reports.checking.provenance import TapeUsed
from monitor.reports.checking.tape_reach import (
    NOT_IN_WINDOW,
    StoredSymbols,
    last_trades,
    why_outside_tape,
)
from monitor.reports.checking.wrong_zone import zone_warning
from monitor.reports.fitted import DayModel, DayModels
from monitor.scoring.window import Scores
from monitor.sources.files.reading import FileRow
from monitor.store.queries.prints import Prints
from monitor.store.queries.trades import StoredTrade, trades_in_rows

# Why a row is left out of the totals. Each can follow a count, as in "3 rows not checked".
NOT_CHECKED = "not checked"
MISTYPED = "likely mistyped"
SPECIAL = "with special conditions"
NO_SIDE, NO_SIZE = "without a side", "without a size"

_IMPLAUSIBLE_POINTS = 2.0
_OPPOSITE = {"B": "S", "S": "B"}
_DIRECTION: dict[str | None, int] = {"B": -1, "S": 1}


class Checked(NamedTuple):
    """A row of the blotter. A column that `anomaly_scores` also has means the same there."""

    trade_id: str | None = None
    symbol: str | None = None  # None, like the other terms, if the row could not be read
    executed_at: datetime | None = None
    price: float | None = None
    size: float | None = None
    side: str | None = None  # the user's own
    stack: str | None = None
    trading_day: date | None = None
    size_capped: int = 0
    conditions: str = ""
    fair_price: float | None = None
    fair_sd: float | None = None
    residual: float | None = None
    residual_ticks: float | None = None
    weight: float | None = None
    z: float | None = None
    is_anomaly: int | None = None
    unscored_reason: str | None = None
    fit_id: int | None = None
    probability: float | None = None
    pattern: str | None = None
    episode: str | None = None
    gain_ticks: float | None = None  # above zero if the user did better than the fair price
    gain_dollars: float | None = None
    tape_trade_id: str | None = None  # the print on the tape that is likeliest to be this trade
    is_independent: int | None = None  # 0 if the blotter's other trades affected its fair price
    uncertainty_ticks: float | None = None  # the standard deviation of the fair price itself
    last_trade_at: datetime | None = None  # someone else's last ordinary trade of the symbol
    left_out_reason: str | None = None  # why the row is not counted in the totals
    file: str | None = None
    line: int | None = None


@dataclass(frozen=True)
class Verification:
    """What `verify` found. `rows` and `cells` have an entry for each row of the files."""

    files: Sequence[InputFile[FileRow]]
    rows: list[Checked]
    cells: list[dict[str, str]]  # the user's own columns, as they were written
    warnings: list[str]  # doubts about the whole result, which are shown before any figure
    exclusion: Exclusion
    tape: TapeUsed
    model_of: Callable[[str, date], DayModel]  # rebuilds the model that was used for a stack-day
    is_tape_partial: bool = False  # see `find_own_prints`

    def sheet(self) -> Sheet:
        return with_own_columns(Sheet(Checked._fields, self.rows), self.cells, "blotter_")


def check_blotter(
    connection: Connection,
    config: Config,
    files: Sequence[InputFile[FileRow]],
    *,
    their_side: bool = False,
    exclude: Sequence[InputFile[FileRow]] = (),
) -> Verification:
    """Checks every row of the files. With `their_side`, their sides are the counterparty's.

    The trades in `exclude` are not checked, but their prints are hidden too.
    """
    exclusion = exclusion_of(connection, config, exclude)
    warnings = [text for file in files if (text := zone_warning(connection, file))]
    warnings += exclusion.warnings
    given = [row for file in files for row in file.rows]
    rows = [_as_read(row, config, their_side) for row in given]
    trades, withdrawn = standing_trades([row.report for row in given])
    for position, reason in withdrawn.items():
        rows[position] = rows[position]._replace(unscored_reason=reason)

    # The user's prints are found on every day before any trade is priced. A model's window covers
    # several days, so Monday's prints must be hidden when Tuesday's trades are priced.
    own_days = find_own_prints(connection, config, trades)
    hidden = exclusion.hidden.union(*(own.hidden for own in own_days))
    without_own = DayModels(connection, config.model, hidden)
    with_own = DayModels(connection, config.model, exclusion.hidden)
    # On a day that `fills_the_tape`, the prints stay in the model, and are hidden a few at a time.
    filled = {(own.stack, own.day) for own in own_days if own.fills_the_tape}

    def model_of(stack: str, day: date) -> DayModel:
        return (with_own if (stack, day) in filled else without_own).of(stack, day)

    tape = TapeUsed()
    stored = {day: StoredSymbols(connection, config, day) for day in {own.day for own in own_days}}
    for own in with_progress(own_days, "Pricing your trades"):
        findings: list[dict[str, Any]] = [{}] * len(own.trades)
        if not stored[own.day].recent.keys().isdisjoint(own.trades.symbols):
            model = model_of(own.stack, own.day)
            tape.add(model)
            findings = _check_day(connection, own, model)
        for position, symbol, found in zip(
            own.trades.rows, own.trades.symbols, findings, strict=True
        ):
            if symbol not in stored[own.day].recent:
                found = {"unscored_reason": stored[own.day].why_absent(symbol)}
            rows[position] = _with_gain(rows[position]._replace(stack=own.stack, **found))

    has_sizes = any(row.size for row in rows)
    rows = [row._replace(left_out_reason=_why_left_out(row, has_sizes)) for row in rows]
    cells = [row.cells for row in given]
    is_tape_partial = any(own.is_tape_partial for own in own_days)
    return Verification(files, rows, cells, warnings, exclusion, tape, model_of, is_tape_partial)


def _as_read(row: FileRow, config: Config, their_side: bool) -> Checked:
    report = row.report
    if report is None:
        return Checked(unscored_reason=row.reason, file=row.origin, line=row.line)
    side = report.side
    return Checked(
        trade_id=report.source_id,
        symbol=report.symbol,
        executed_at=report.executed_at,
        price=_finite_or_none(report.price),
        size=report.size,
        side=_OPPOSITE.get(side, side) if their_side and side else side,
        stack=config.stacks.stack_of(report.symbol),
        trading_day=trading_day(report.executed_at),
        size_capped=int(report.size_capped),
        conditions=",".join(sorted(report.conditions)),
        file=row.origin,
        line=row.line,
    )


def _check_day(connection: Connection, own: OwnDay, model: DayModel) -> list[dict[str, Any]]:
    """The columns that the tape and the model give for each of the trades."""
    stored = trades_in_rows(connection, [rows[0] for rows in own.candidates if rows])
    matches = [stored[rows[0]] if rows else None for rows in own.candidates]
    trades = replace(own.trades, seconds=np.array([*map(_exact_time, own.trades.seconds, matches)]))
    reasons = [
        why_outside_tape(second, model) if symbol in model.window.symbols else NOT_IN_WINDOW
        for symbol, second in zip(trades.symbols, trades.seconds, strict=True)
    ]
    findings: list[dict[str, Any]] = [
        {"unscored_reason": reason, "tape_trade_id": match and match.trade_id}
        for reason, match in zip(reasons, matches, strict=True)
    ]
    can_judge = np.array([reason is None for reason in reasons])
    is_independent = not own.fills_the_tape
    folds = [(np.arange(len(trades)), [])] if is_independent else own.folds()
    for chosen, hidden in folds:
        if len(chosen := chosen[can_judge[chosen]]):
            judged = _judge(model, trades[chosen], hidden, [matches[at] for at in chosen])
            for at, found in zip(chosen, judged, strict=True):
                findings[at] |= found

    scored = np.flatnonzero([found.get("fair_price") is not None for found in findings])
    if len(scored):
        spreads = model.curve(trades.seconds[scored]).price_sd
        latest = last_trades(model, trades.symbols[scored], trades.seconds[scored])
        for at, spread, (last_at, _) in zip(scored, spreads, latest, strict=True):
            sd = spread[model.window.symbols.index(trades.symbols[at])]
            findings[at] |= {
                "uncertainty_ticks": _finite_or_none(sd / TICK),
                "last_trade_at": last_at,
                "fit_id": model.fit_id,
                "is_independent": int(is_independent),
            }
    return findings


def _exact_time(second: float, match: StoredTrade | None) -> float:
    """The time to price a trade at. If the blotter gives only the minute, the print's is used.

    Suppose the market jumps at 10:00:20, and a trade at 10:00:44 is booked as 10:00. Priced at
    10:00:00, it would seem to be off market by the whole jump.
    """
    on_tape = match.executed_at.timestamp() if match else second
    return on_tape if second % 60 == 0 and -30 <= on_tape - second < 60 else second


def _judge(
    model: DayModel, trades: Prints, hidden: Sequence[int], matches: Sequence[StoredTrade | None]
) -> Iterator[dict[str, Any]]:
    scores = model.judge(trades, np.isin(model.days[-1].rows, hidden))
    may_flag = ~trades.special | model.settings.flag_special_conditions
    for entry, match in enumerate(matches):
        yield _score_columns(scores, entry, may_flag[entry], match)


def _score_columns(
    scores: Scores, entry: int, may_flag: bool, match: StoredTrade | None
) -> dict[str, Any]:
    if reason := scores.unscored_reason[entry]:
        return {"unscored_reason": reason}
    found: dict[str, Any] = {
        name: _finite_or_none(getattr(scores, name)[entry])
        for name in ("fair_price", "fair_sd", "weight", "z", "probability")
    }
    found["is_anomaly"] = int(may_flag and scores.is_anomaly[entry])
    if found["is_anomaly"] and match and match.is_flagged and match.episode:
        return found | {"pattern": match.pattern, "episode": match.episode}
    return found | {"pattern": scores.pattern[entry] if found["is_anomaly"] else None}


def _with_gain(row: Checked) -> Checked:
    if row.fair_price is None or row.price is None:
        return row
    residual = row.price - row.fair_price
    can_be_real = not is_absurd(row.price, row.fair_price)
    row = row._replace(residual=residual, residual_ticks=_finite_or_none(residual / TICK))
    if row.side not in _DIRECTION or not can_be_real:
        return row
    gain = _DIRECTION[row.side] * residual
    dollars = None if row.size is None else _finite_or_none(gain / 100 * row.size)
    return row._replace(gain_ticks=gain / TICK, gain_dollars=dollars)


def _why_left_out(row: Checked, has_sizes: bool) -> str | None:
    """Why the row is left out of the totals, if it is.

    A row needs a size only if other rows have one. A blotter without any is totalled in ticks.
    """
    if row.fair_price is None or row.price is None:
        return NOT_CHECKED
    looks_mistyped = row.pattern == Pattern.MISKEYED or abs(row.residual or 0) > _IMPLAUSIBLE_POINTS
    # Such a price may really have been paid if the tape shows it too, so then it stays in.
    if (looks_mistyped and row.tape_trade_id is None) or is_absurd(row.price, row.fair_price):
        return MISTYPED
    if not SPECIAL_CONDITIONS.isdisjoint(row.conditions.split(",")):
        return SPECIAL
    if row.gain_ticks is None:
        return NO_SIDE
    return NO_SIZE if has_sizes and not (row.size and row.gain_dollars is not None) else None


def _finite_or_none(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
