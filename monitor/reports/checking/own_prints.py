"""Finds the user's own trades on the tape, so that they can be hidden from the model.

Otherwise a bad trade would pull the fair price toward itself, and look better than it was.
"""

import sys
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import TypeVar

import numpy as np
from rich.console import Console
from rich.progress import track
from sqlalchemy import Connection

from monitor.config import Config
from monitor.market.prices import TICK
from monitor.market.times import trading_day
from monitor.market.trade import Action, TradeReport
from monitor.reports.checking.inputs import InputFile
from monitor.reports.checking.wrong_zone import zone_warning
from monitor.scoring.window import Floats, Indices, Mask
from monitor.sources.files.reading import FileRow
from monitor.store.queries.prints import Prints, read_prints
from monitor.store.queries.selection import stacks_of_day

# A print may be a blotter's trade if it is within either of these pairs of seconds and ticks. A
# blotter's price may be rounded or net of a fee, and its time may be when the trade was booked, up
# to a quarter of an hour late.
_TOLERANCES = ((60, 1.0), (900, 0.5))
_SAME_PRICE = TICK / 100
_LEG_SECONDS = 2  # prints at one price that are this close are taken as reports of one deal
FILL_SECONDS = 60  # trades at one price that are this close are taken as fills of one order
_REACH_SECONDS = max(seconds for seconds, _ in _TOLERANCES) + _LEG_SECONDS
_MOST_HIDDEN = 0.75  # the largest share of a busy stack-day's prints that is hidden all at once
_THIN_DAY = 50  # a stack-day with no more prints than this is not busy
_FOLDS = 16
# The tape is taken to be partial if the blotter's orders that have no print are more than this
# many, and also more than this share of all its orders.
_MOST_MISSING, _MOST_MISSING_SHARE = 10, 0.1

_Step = TypeVar("_Step")


@dataclass(frozen=True)
class OwnDay:
    """The user's trades in one stack on one day, and the prints that may be theirs."""

    stack: str
    day: date
    trades: Prints  # in time order; their `rows` are their positions in the blotter
    candidates: list[list[int]]  # for each trade, the `trades.id` of its likely prints, best first
    tape_size: int
    is_tape_partial: bool  # if so, prints were matched by the stricter rule of `find_own_prints`

    @property
    def hidden(self) -> set[int]:
        return set().union(*self.candidates)

    @property
    def order_count(self) -> int:
        return len(set(zip(self.trades.symbols, _order_numbers(self.trades), strict=True)))

    @property
    def orders_without_a_print(self) -> int:
        """How many orders have no print of their own. Two orders cannot share one."""
        return max(self.order_count - len({rows[0] for rows in self.candidates if rows}), 0)

    @property
    def fills_the_tape(self) -> bool:
        """Whether the blotter is most of a busy day's tape, as when it is the tape itself.

        This is never true of a thin day. A desk is often the only one trading a thin stack, and
        that is where its own prints would mislead the most, so they are all hidden.
        """
        return self.tape_size > _THIN_DAY and len(self.hidden) > _MOST_HIDDEN * self.tape_size

    def folds(self) -> Iterator[tuple[Indices, list[int]]]:
        """Splits the trades into folds, and yields each with the prints to hide while it is priced.

        This is for a day that `fills_the_tape`, where hiding every print would leave no market.
        As in cross-validation, each fold is priced from the prints of the others.
        """
        folds = _order_numbers(self.trades) % _FOLDS
        for fold in np.unique(folds):
            chosen = np.flatnonzero(folds == fold)
            yield chosen, [row for trade in chosen for row in self.candidates[trade]]


@dataclass(frozen=True)
class Exclusion:
    """The blotters that `--exclude` names, and their prints on the tape."""

    files: Sequence[InputFile[FileRow]]
    trades: int  # not counting those that the blotter itself cancels or corrects
    found: int  # the trades that have a likely print on the tape
    unread: int  # rows that were not read as trades, and so were not looked for
    hidden: set[int]  # the `trades.id` of each print to hide
    is_tape_partial: bool  # as for `OwnDay`
    warnings: list[str]


def exclusion_of(
    connection: Connection, config: Config, files: Sequence[InputFile[FileRow]]
) -> Exclusion:
    reports = [row.report for file in files for row in file.rows]
    trades, _ = standing_trades(reports)
    own_days = find_own_prints(connection, config, trades)
    return Exclusion(
        files=files,
        trades=len(trades),
        found=sum(bool(candidates) for own in own_days for candidates in own.candidates),
        unread=reports.count(None),
        hidden=set().union(*(own.hidden for own in own_days)),
        is_tape_partial=any(own.is_tape_partial for own in own_days),
        warnings=[text for file in files if (text := zone_warning(connection, file))],
    )


def standing_trades(
    reports: Sequence[TradeReport | None],
) -> tuple[dict[int, TradeReport], dict[int, str]]:
    """Applies a blotter's own cancels and corrections, to find the trades that stand.

    Returns those trades, and for each other row the reason why it is not checked. Both are keyed
    by the row's position in the blotter.
    In doubt a trade stands, since a wrong withdrawal would leave it unchecked.
    """

    def key(report: TradeReport, name: str | None) -> Hashable:
        terms = name or (report.executed_at, report.price, report.size, report.side)
        return report.symbol, trading_day(report.executed_at), terms

    rows = {position: report for position, report in enumerate(reports) if report}
    standing, reasons = defaultdict(list), {}
    for position, report in rows.items():
        if report.action is Action.TRADE:
            standing[key(report, report.source_id)].append(position)
    for position, report in rows.items():
        if report.action is Action.TRADE:
            continue
        is_correction = report.action is Action.CORRECTION
        named = standing[key(report, report.original_id or report.source_id)]
        for target in named:
            if is_correction or np.isnan(report.price) or report.price == rows[target].price:
                named.remove(target)
                reasons[target] = f"a {report.action} in the blotter withdraws it"
                break
        if is_correction:
            standing[key(report, report.source_id)].append(position)
        else:
            reasons[position] = f"the row is a {report.action}, not a trade"
    return {at: report for at, report in rows.items() if at not in reasons}, reasons


def find_own_prints(
    connection: Connection, config: Config, trades: Mapping[int, TradeReport]
) -> list[OwnDay]:
    """Looks for the trades on the tape. They are keyed by position in the blotter.

    On a whole tape every trade has a print, so the nearest one is probably it. But a partial tape,
    such as a terminal's export, lacks most of the trades, and the nearest print is then someone
    else's. Hiding those would remove just the prints that agree with the user's prices, and honest
    trades would be judged by the stale and bad prints that are left. So if many trades find no
    print, the search is made again by a stricter rule: a print must also have the trade's size, or
    have exactly its price within a minute.
    """
    own_days = list(_search(connection, config, trades, is_tape_partial=False))
    on_tape = [own for own in own_days if own.tape_size]
    missing = sum(own.orders_without_a_print for own in on_tape)
    orders = sum(own.order_count for own in on_tape)
    if missing <= max(_MOST_MISSING, _MOST_MISSING_SHARE * orders):
        return own_days
    return list(_search(connection, config, trades, is_tape_partial=True))


def _search(
    connection: Connection,
    config: Config,
    trades: Mapping[int, TradeReport],
    *,
    is_tape_partial: bool,
) -> Iterator[OwnDay]:
    by_day = defaultdict(list)
    for position in sorted(trades, key=lambda position: trades[position].executed_at):
        by_day[trading_day(trades[position].executed_at)].append(position)
    for day, positions in with_progress(list(by_day.items()), "Finding your prints"):
        stored = stacks_of_day(connection, day)
        stack_of = {symbol: stack for stack, symbols in stored.items() for symbol in symbols}
        by_stack = defaultdict(list)
        for position in positions:
            symbol = trades[position].symbol
            by_stack[stack_of.get(symbol) or config.stacks.stack_of(symbol)].append(position)
        for stack, chosen in by_stack.items():
            own = Prints.from_reports([trades[position] for position in chosen])
            own.rows[:] = chosen
            tape = read_prints(connection, stack, day)
            yield OwnDay(
                stack, day, own, _candidates(tape, own, is_tape_partial), len(tape), is_tape_partial
            )


def with_progress(steps: Sequence[_Step], label: str) -> Iterable[_Step]:
    """The steps, with a progress bar on standard error if that is a terminal."""
    if not (steps and sys.stderr.isatty()):
        return steps
    return track(steps, label, console=Console(stderr=True), transient=True)


def _candidates(tape: Prints, own: Prints, is_tape_partial: bool) -> list[list[int]]:
    """For each of the user's trades, the `trades.id` of the prints that may be it."""
    coupons = tape.by_symbol()
    claimed: set[int] = set()
    found = []
    for position in range(len(own)):
        trade = own[position : position + 1]
        second = trade.seconds[0]
        coupon = coupons.get(trade.symbols[0], tape[:0])
        nearby = coupon.between(second - _REACH_SECONDS, second + _REACH_SECONDS)
        found.append(_candidates_of_trade(nearby, trade, claimed, is_tape_partial))
        claimed.update(found[-1][:1])
    return found


def _candidates_of_trade(
    nearby: Prints, trade: Prints, claimed: set[int], is_tape_partial: bool
) -> list[int]:
    """The prints that may be one trade, the likeliest first.

    Hiding every print near the trade's price would leave only those that disagree with it, and
    make it look worse than it was. So if a print within a minute has the trade's price and size,
    it alone is chosen. Otherwise up to three are: the nearest with the same size, the nearest in
    price and the nearest in time. Other reports of the same deals are added to those chosen.

    `claimed` holds the prints that earlier trades of the blotter were matched to. Unclaimed prints
    are preferred, so that ten equal fills find ten different prints.
    """
    apart, off = np.abs(nearby.seconds - trade.seconds), np.abs(nearby.prices - trade.prices)
    same_size = (nearby.sizes == trade.sizes) | (nearby.capped & (nearby.sizes <= trade.sizes))
    is_near = np.any([(apart <= most) & (off <= ticks * TICK) for most, ticks in _TOLERANCES], 0)
    is_near &= ~nearby.special | trade.special | (same_size & (off <= _SAME_PRICE))
    if is_tape_partial:
        is_near &= same_size | ((off <= _SAME_PRICE) & (apart < FILL_SECONDS))
    is_free = is_near & np.array([row not in claimed for row in nearby.rows.tolist()], bool)
    if not is_near.any():
        return []
    distance = sum(apart / most + off / (ticks * TICK) for most, ticks in _TOLERANCES)

    def nearest(measure: Floats | Mask, among: Mask) -> int:
        """The print with the least measure. Of several, the nearest in time and price together."""
        is_least = among & (measure == measure[among].min())
        return int(np.argmin(np.where(is_least, distance, np.inf)))

    is_unsized = np.isnan(nearby.sizes + trade.sizes)
    same_terms = is_free & (off <= _SAME_PRICE) & (same_size | is_unsized)
    if same_terms.any() and apart[same_terms].min() < FILL_SECONDS:
        chosen = [nearest(apart, same_terms)]
    else:
        likely = next(among for among in (same_terms, is_free, is_near) if among.any())
        chosen = [nearest(~same_size, likely), nearest(off, is_near), nearest(apart, is_near)]
    legs = [
        (nearby.prices == nearby.prices[at])
        & (np.abs(nearby.seconds - nearby.seconds[at]) <= _LEG_SECONDS)
        for at in chosen
    ]
    return [int(nearby.rows[chosen[0]]), *nearby.rows[np.any(legs, axis=0)].tolist()]


def _order_numbers(trades: Prints) -> Indices:
    """Numbers the orders of each symbol. Fills at one price within a minute are one order."""
    opened: dict[tuple[str, float], tuple[float, int]] = {}  # the time and number of each order
    counts: dict[str, int] = defaultdict(int)
    numbers = []
    for symbol, price, second in zip(trades.symbols, trades.prices, trades.seconds, strict=True):
        if (symbol, price) not in opened or second - opened[symbol, price][0] > FILL_SECONDS:
            opened[symbol, price] = second, counts[symbol]
            counts[symbol] += 1
        numbers.append(opened[symbol, price][1])
    return np.array(numbers)
