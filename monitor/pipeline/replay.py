"""Feeds files through the daemon's cycle minute by minute, without waiting or looking ahead.

A row arrives when it was reported, if it says when that was, and otherwise when it was executed.
A replay that was interrupted is resumed by running it again. It needs no resume point, because a
minute that is already stored changes nothing, and is passed over quickly.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime, timedelta

from monitor.market.times import new_york_moment, trading_day
from monitor.market.trade import TradeReport
from monitor.pipeline.pipeline import Failure, Pipeline, Progress, unwatched
from monitor.pipeline.spool import Rows, Spool
from monitor.store.ledger import Counts
from monitor.store.origins import REPLAY, Origin

_MINUTE = timedelta(minutes=1)

Batches = list[tuple[Origin | None, Rows]]


def replay(
    pipeline: Pipeline, files: Spool, progress: Progress = unwatched
) -> tuple[Counts, list[Failure]]:
    """Replays the files. Returns the counts of stored rows, and the stack-days that failed."""
    counts, done = Counts(), 0
    failures: dict[date, list[Failure]] = {}
    for minutes in _days_of_minutes(files):
        touched: set[date] = set()
        for minute, batches in minutes:
            now = minute + _MINUTE
            with Spool(pipeline.config.stacks) as spool:
                for origin, rows in batches:
                    spool.add([rows], origin)
                counts += pipeline.store_spool(spool, source=REPLAY, received_at=now)
                touched.update(day for day in spool.days if day <= trading_day(minute))
            pipeline.score_pending(now)
            done += spool.row_count
            progress(done, files.row_count)
        failures |= {day: pipeline.settle(day).failures for day in sorted(touched)}
    return counts, [failure for day in sorted(failures) for failure in failures[day]]


def _days_of_minutes(files: Spool) -> Iterator[list[tuple[datetime, Batches]]]:
    """Yields a list for each day on which rows arrive: its minutes in order, with their batches.

    Rows from different files stay in separate batches. A row that was reported after its trading
    day waits until the day of its report.
    """
    waiting: dict[date, dict[datetime, Batches]] = defaultdict(lambda: defaultdict(list))
    for day in files.days:
        for earlier in sorted(each for each in waiting if each < day):
            yield sorted(waiting.pop(earlier).items())
        for batch, part, rejects in files.read_day(day):
            origin, reports = files.origins[files.inputs[batch]], list(part.reports)
            by_minute: dict[datetime, Rows] = defaultdict(lambda: Rows([], []))
            for report, arrival in zip(reports, _arrivals(reports), strict=True):
                by_minute[arrival.astimezone(UTC).replace(second=0, microsecond=0)].reports.append(
                    report
                )
            by_minute[min(by_minute, default=new_york_moment(day))].rejects.extend(rejects)
            for minute, rows in by_minute.items():
                waiting[trading_day(minute)][minute].append((origin, rows))
    for day in sorted(waiting):
        yield sorted(waiting[day].items())


def _arrivals(reports: Sequence[TradeReport]) -> list[datetime]:
    """The time at which each row arrives in the replay.

    Rows that have no ids and differ only in their report times all arrive at the last of those
    times. In one batch they count as separate trades, whereas in separate batches the second would
    be taken for a repeat of the first.
    """
    times = [max(each.reported_at or each.executed_at, each.executed_at) for each in reports]
    twins: dict[object, list[int]] = defaultdict(list)
    for place, report in enumerate(reports):
        if report.reported_at and not (report.source_id or report.original_id):
            twins[report._replace(reported_at=None)].append(place)
    for places in twins.values():
        last = max(times[place] for place in places)
        for place in places:
            times[place] = last
    return times
