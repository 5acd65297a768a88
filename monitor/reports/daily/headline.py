"""The answer at the top of the page: was anything wrong today?"""

from typing import NamedTuple

from monitor.market.off_market import at_stake
from monitor.market.trade import WITHDRAWN
from monitor.market.wording import in_32nds, joined
from monitor.reports.daily.day import Day
from monitor.reports.flags import Group, count_of_flags
from monitor.reports.publishing import Outcome
from monitor.store.queries.reviews import DISMISSED
from monitor.text import counted, shortened


class Headline(NamedTuple):
    outcome: Outcome
    title: str
    detail: str
    caveats: list[str]


def headline(day: Day) -> Headline:
    caveats = _caveats(day)
    withdrawn = sum(len(group.prints) for group in day.all_cleared if group.fate in WITHDRAWN)
    if day.all_episodes:
        detail = _leading_episode(day)
        if withdrawn:
            detail += f" Dealers have cancelled or corrected {withdrawn:,} more."
        title = count_of_flags(len(day.flagged), len(day.all_episodes))
        return Headline(Outcome.FLAGGED, title, detail, caveats)
    if not day.trades:
        return _without_trades(day, caveats)
    top = _without_flags(day, caveats)
    if upheld := [g for g in day.all_cleared if any(r.meaning != DISMISSED for _, r in g.reviews)]:
        return _with_upheld(top, upheld)
    if withdrawn and top.outcome is Outcome.CLEAN:
        return top._replace(title=f"{top.title}, but for {withdrawn:,} since withdrawn")
    return top


def _without_flags(day: Day, caveats: list[str]) -> Headline:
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


def _with_upheld(top: Headline, upheld: list[Group]) -> Headline:
    """The headline for a day with no flags left, but with a verdict other than "dismissed".

    If a flag was confirmed and its dealer then cancelled the trade, the day must not read as quiet.
    """
    count = sum(len(group.reviews) for group in upheld)
    title = f"No flag stands now; {counted(count, 'reviewed trade')} on record"
    if top.outcome is Outcome.INCOMPLETE:
        title += ", and the check is incomplete"
    group = max(upheld, key=lambda group: at_stake(group.prints))
    trade, verdicts = group.trade, dict.fromkeys(review.verdict for _, review in group.reviews)
    fate = "is not flagged now" if trade.stands else trade.why_withdrawn
    detail = (
        f"{shortened(trade.symbol, 100)} at {in_32nds(trade.price)}, {group.hours}, has the "
        f"verdict {joined(list(verdicts))}, and {fate}."
    )
    return top._replace(title=title, detail=detail)


def _leading_episode(day: Day) -> str:
    first = day.all_episodes[0]
    when = first.hours if first.day == day.date else f"{first.hours} on {first.day:%A}"
    text = f"{shortened(first.summary, 200)}, {when}"
    if first.amounts and not first.trade.is_absurd:
        text = f"Costliest: {text}, {first.amounts.dollars_text} off market."
    else:
        text = f"Furthest: {text}."
    if first.looks_like:
        return f"{text} It looks like {first.looks_like}."
    error = day.evidence(first).obvious_error()
    return f"{text} {error}." if error else text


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
    caveats = list(day.caveats_on_scores)
    if day.unscored:
        caveats.append(f"{counted(day.unscored, 'trade')} could not be scored.")
    if day.all_episodes and not day.trades:
        caveats.append("No trade of this day itself is stored.")
    for closed in day.closed_days:
        own = [caveat for caveat in _caveats(closed) if caveat not in day.health.doubts()]
        caveats += [f"On {closed.date:%A}: {caveat}" for caveat in own]
    return day.health.doubts() + caveats
