"""The answer at the top of the page: was anything wrong today?"""

from enum import StrEnum
from typing import NamedTuple

from monitor.market.wording import short_clock
from monitor.reports.daily.day import Day
from monitor.text import counted, shortened


class Outcome(StrEnum):
    FLAGGED = "flagged"
    CLEAN = "clean"
    INCOMPLETE = "incomplete"  # no flags, but not every trade was seen and judged
    NO_DATA = "no-data"
    CLOSED = "closed"


class Headline(NamedTuple):
    outcome: Outcome
    title: str
    detail: str
    caveats: list[str]


def headline(day: Day) -> Headline:
    caveats = _caveats(day)
    if day.episodes:
        return Headline(Outcome.FLAGGED, _count_of_flags(day), _worst(day), caveats)
    if not day.trades:
        return _without_trades(day, caveats)
    judged = day.judged
    if not judged:
        detail = f"Of {counted(day.trades, 'trade')} seen, none is standing, ordinary and scored."
        return Headline(Outcome.INCOMPLETE, "No trade could be judged", detail, caveats)
    detail = f"{counted(judged, 'trade')} judged, and none was far enough from fair to be flagged."
    if caveats:
        return Headline(
            Outcome.INCOMPLETE, "No flags, but the check is incomplete", detail, caveats
        )
    return Headline(Outcome.CLEAN, "No trade printed away from the market", detail, caveats)


def _count_of_flags(day: Day) -> str:
    trades, episodes = len(day.flagged), len(day.episodes)
    title = f"{counted(trades, 'trade')} printed away from the market"
    return title if trades == episodes else f"{title}, in {counted(episodes, 'episode')}"


def _worst(day: Day) -> str:
    worst = day.episodes[0]
    text = f"Furthest: {shortened(worst.summary, 200)}, {worst.hours}."
    if worst.looks_like:
        return f"{text} It looks like {worst.looks_like}."
    slip = day.evidence(worst).slip()
    return f"{text} {slip}." if slip else text


def _without_trades(day: Day, caveats: list[str]) -> Headline:
    if day.session is None:
        why = "a weekend" if day.date.weekday() >= 5 else "a holiday on SIFMA's calendar"
        return Headline(
            Outcome.CLOSED,
            "The market was closed",
            f"This is {why}; no trades are stored.",
            caveats,
        )
    if day.written_at < day.session.opens:
        detail = "The market has not opened yet."
    elif day.health.kinds:
        detail = "This is a trading day, but its trades were taken back."
    elif day.health.polls:
        detail = "This is a trading day, but no poll brought a trade."
    else:
        detail = "This is a trading day, but no source was polled and no file holds its trades."
    if day.stored_span:
        detail += " Stored days run from {} to {}.".format(*day.stored_span)
    return Headline(Outcome.NO_DATA, "No data: nothing was checked", detail, caveats)


def _caveats(day: Day) -> list[str]:
    caveats = []
    if day.is_open and day.trades:
        caveats.append(f"Written at {short_clock(day.written_at)}, before the close.")
    if day.unscored:
        caveats.append(f"{counted(day.unscored, 'trade')} could not be scored.")
    if day.stale_stacks:
        caveats.append(
            f"Trades of {', '.join(day.stale_stacks)} have changed since they were scored; "
            "the daemon or `rescore` brings the scores up to date."
        )
    stand_ins = [stack.name for stack in day.stacks if stack.fitted and stack.fitted.stored.note]
    if stand_ins:
        caveats.append(f"The fit failed for {', '.join(stand_ins)}; another stood in for it.")
    return day.health.doubts() + caveats
