"""Groups flags that have one cause into an episode, and names the pattern of each episode.

An alert is sent once for an episode, so a flag joins one only if it is plainly the same fault.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from datetime import UTC, date, datetime
from hashlib import blake2b
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from monitor.market.prices import TICK
from monitor.market.times import trading_day
from monitor.market.trade import Pattern
from monitor.scoring.window import Floats, Mask, Scores, Texts, Window, clip_absurd

_STALE_SECONDS = 300  # the greatest age of a stale price, and the longest gap in such an episode
# Two flags within `_BURST_SECONDS` of each other may be one run even if there are up to
# `_BURST_INTERRUPTIONS` ordinary prints between them.
_BURST_SECONDS = 30
_BURST_INTERRUPTIONS = 2
# A batch of late reports is at least this many flags on one side, each soon after the last.
_BATCH_PRINTS, _BATCH_SECONDS = 8, 90


class _Flag(NamedTuple):
    seconds: float
    series: int
    price: float
    trade: int  # its position in the window
    day: date
    residual: float
    ordinary_before: int  # how many unflagged prints of its coupon came before it
    pattern: Pattern  # the pattern that this flag suggests by itself


def find_episodes(
    window: Window, flagged: Mask, fair_price: Floats, fair_sd: Floats
) -> tuple[Texts, Texts]:
    """The pattern and the episode of each flag. An episode is named after its first print."""
    patterns, episodes = np.full((2, len(flagged)), None, dtype=object)
    for pattern, flags in _episodes(sorted(_flags(window, flagged, fair_price, fair_sd))):
        first, trades = min(flags), [flag.trade for flag in flags]
        episodes[trades] = episode_name(window.symbols[first.series], first.seconds, first.price)
        patterns[trades] = pattern.value
    return patterns, episodes


def join_lead_episodes(day: Window, scores: Scores, lead_day: Window, lead_scores: Scores) -> None:
    """Moves a follower's flags into its lead's episode, where the two have the same cause.

    `day` and `scores` are the follower's, and `scores` is changed in place. To join an episode, a
    flag must be on the same side of the market, and within `_BATCH_SECONDS` of it. If the episode
    is large enough to be a batch of late reports, then single flags, runs and stale prices may all
    join it. Otherwise a stale price may join an episode of stale prices, and nothing else joins.
    """
    may_join = np.isin(
        scores.pattern, [Pattern.SINGLE.value, Pattern.RUN.value, Pattern.STALE.value]
    )
    may_lead = np.isin(lead_scores.pattern, [Pattern.RUN.value, Pattern.STALE.value])
    for episode in sorted(set(lead_scores.episode[may_lead])):
        members = np.flatnonzero(lead_scores.episode == episode)
        seconds, pattern = lead_day.seconds[members], lead_scores.pattern[members[0]]
        joins = may_join & (np.sign(scores.z) == np.sign(lead_scores.z[members[0]]))
        joins &= (
            np.abs(day.seconds - day.seconds.clip(seconds.min(), seconds.max())) <= _BATCH_SECONDS
        )
        if len(set(zip(seconds, lead_day.prices[members], strict=True))) < _BATCH_PRINTS:
            joins &= (pattern == Pattern.STALE) & (scores.pattern == Pattern.STALE.value)
        scores.episode[joins], scores.pattern[joins] = episode, pattern


def episode_name(symbol: str, second: float, price: float) -> str:
    """An id hashed from a print's symbol, time and price, so it is the same in any database."""
    return "e" + blake2b(repr((symbol, second, price)).encode(), digest_size=6).hexdigest()


def _flags(window: Window, flagged: Mask, fair_price: Floats, fair_sd: Floats) -> Iterator[_Flag]:
    """Yields each flagged trade, with the pattern that its price alone suggests.

    A price is stale if it is near a fair price of the last five minutes.
    """
    is_ordinary = ~flagged & ~window.special
    for series in np.unique(window.series[flagged]).tolist():
        own = window.series == series
        ordinary, trades = np.flatnonzero(own & is_ordinary), np.flatnonzero(own & flagged)
        ordinary = ordinary[np.argsort(window.seconds[ordinary], kind="stable")]
        times, earlier_fair = window.seconds[ordinary], fair_price[ordinary]
        seconds, prices, fair = window.seconds[trades], window.prices[trades], fair_price[trades]
        # To count as near an earlier price, a trade must be much closer to it than to fair.
        distance = np.abs(prices - fair)
        near = np.clip(3 * fair_sd[trades], distance / 8, distance / 3)
        miskeyed = _is_miskeyed(prices, fair, np.clip(3 * fair_sd[trades], TICK, 3 * TICK))
        starts = np.searchsorted(times, seconds - _STALE_SECONDS)
        stops = np.searchsorted(times, seconds)
        for at, trade in enumerate(trades.tolist()):
            moment, price, pattern = float(seconds[at]), float(prices[at]), Pattern.SINGLE
            if (np.abs(earlier_fair[starts[at] : stops[at]] - price) <= near[at]).any():
                pattern = Pattern.STALE
            elif miskeyed[at]:
                pattern = Pattern.MISKEYED
            day = trading_day(datetime.fromtimestamp(moment, UTC))
            yield _Flag(moment, series, price, trade, day, price - fair[at], stops[at], pattern)


def _is_miskeyed(prices: Floats, fair: Floats, near: Floats) -> Mask:
    """Whether each price would be within `near` of fair, but for a common typing error.

    The errors are a wrong handle (98.5 for 99.5), a misplaced decimal point (9.95 for 99.5), and
    32nds typed as cents (99.16 for 99-16).
    """
    prices = clip_absurd(prices)
    points, handle, cents = np.round(prices - fair), np.floor(prices), prices % 1 * 100
    is_slip = (points != 0) & ((np.abs(points) <= 10) | (points % 10 == 0))
    is_in_32nds = (cents < 32) & (np.abs(cents - np.round(cents * 2) / 2) < 1e-6)
    meant = [
        np.where(is_slip, prices - points, np.nan),
        np.where(is_in_32nds & (prices * 256 % 1 != 0), handle + cents * TICK, np.nan),
        *(prices * 10.0**power for power in (-3, -2, -1, 1, 2, 3)),
    ]
    return (np.abs(np.array(meant) - fair) <= near).any(axis=0)


def _episodes(flags: list[_Flag]) -> Iterator[tuple[Pattern, list[_Flag]]]:
    """Yields the pattern and the flags of each episode. The flags must be in time order.

    Batches are taken out first, then repeated prices. What is left forms runs, single flags and
    episodes of stale prices.
    """
    batches = _batches(flags)
    for batch in batches:
        yield Pattern.STALE if _commonest_pattern(batch) is Pattern.STALE else Pattern.RUN, batch
    flags = sorted(set(flags).difference(*batches))

    runs = list(_runs(flags))
    run_of = {flag.trade: number for number, run in enumerate(runs) for flag in run}
    left = []
    for same in _grouped(flags, lambda flag: (flag.day, flag.series, flag.price)):
        # A price counts as repeated if it occurs in separate runs, or makes up a whole run of three
        # or more prints. Only some prints of one run may well share a price by chance.
        own_runs, prints = {run_of[flag.trade] for flag in same}, _distinct_prints(same)
        is_whole_run = prints >= 3 and len(same) == len(runs[min(own_runs)])
        is_repeated = prints > 1 and (len(own_runs) > 1 or is_whole_run)
        if is_repeated and _commonest_pattern(same) is not Pattern.STALE:
            yield Pattern.REPEATED, same
        else:
            left += same

    stale = []
    for run in _runs(sorted(left)):
        pattern = _commonest_pattern(run)
        if pattern is Pattern.STALE:
            stale += run
        else:
            yield (
                Pattern.RUN if pattern is Pattern.SINGLE and _distinct_prints(run) > 1 else pattern,
                run,
            )
    # News leaves stale prints on every coupon, all on the same side of the market.
    for side in _grouped(sorted(stale), lambda flag: (flag.day, flag.residual > 0)):
        for event in _split(side, lambda one, two: two.seconds - one.seconds > _STALE_SECONDS):
            yield Pattern.STALE, event


def _batches(flags: list[_Flag]) -> list[list[_Flag]]:
    """The batches of late reports: each is a cluster, together with every run that overlaps it.

    Runs are taken whole, so that none is split between two episodes.
    """
    runs = [set(run) for run in _runs(flags)]
    batches: list[set[_Flag]] = []
    for cluster in _clusters(flags):
        batch = cluster.union(*(run for run in runs if run & cluster))
        batch = batch.union(*(other for other in batches if other & batch))
        batches = [*(other for other in batches if not other & batch), batch]
    return [sorted(batch) for batch in batches]


def _clusters(flags: list[_Flag]) -> Iterator[set[_Flag]]:
    """Groups of many flags on one side of the market and close in time, on any coupons.

    A group in which most flags have the same price is skipped, since that is a repeated price.
    """
    for side in _grouped(flags, lambda flag: (flag.day, flag.residual > 0)):
        for close in _split(side, lambda one, two: two.seconds - one.seconds > _BATCH_SECONDS):
            close = [flag for flag in close if flag.pattern is not Pattern.MISKEYED]
            at_one_price = max(Counter(flag.price for flag in close).values(), default=0)
            if _distinct_prints(close) >= _BATCH_PRINTS and at_one_price <= len(close) / 2:
                yield set(close)


def _runs(flags: list[_Flag]) -> Iterator[list[_Flag]]:
    """Groups the flags into runs: flags of one coupon in a row, off market by similar amounts."""
    for side in _grouped(flags, lambda flag: (flag.day, flag.series, flag.residual > 0)):
        yield from _split(side, _are_unrelated)


def _are_unrelated(one: _Flag, two: _Flag) -> bool:
    """Whether two successive flags of a coupon belong to different runs.

    They do if ordinary prints came between them, or if their errors differ greatly in size.
    """
    allowed = _BURST_INTERRUPTIONS if two.seconds - one.seconds <= _BURST_SECONDS else 0
    smaller, larger = sorted((abs(one.residual), abs(two.residual)))
    return two.ordinary_before - one.ordinary_before > allowed or larger > 3 * smaller + 4 * TICK


def _grouped(flags: list[_Flag], key: Callable[[_Flag], object]) -> list[list[_Flag]]:
    groups = defaultdict(list)
    for flag in flags:
        groups[key(flag)].append(flag)
    return list(groups.values())


def _split(flags: list[_Flag], are_apart: Callable[[_Flag, _Flag], bool]) -> list[list[_Flag]]:
    parts = [flags[:1]]
    for one, two in pairwise(flags):
        if are_apart(one, two):
            parts.append([])
        parts[-1].append(two)
    return parts


def _distinct_prints(flags: list[_Flag]) -> int:
    """How many flags there are, counting those with the same time and price once."""
    return len({(flag.seconds, flag.price) for flag in flags})


def _commonest_pattern(flags: list[_Flag]) -> Pattern:
    if len(flags) == 1:
        return flags[0].pattern
    return Counter(flag.pattern for flag in flags).most_common(1)[0][0]
