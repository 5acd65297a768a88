"""Alerts about trades, derived from the difference between what is flagged and what was said.

Nothing is remembered outside the database, so a crash loses no alert, and a cool-down only
delays one: the difference is still there when it ends.

Alerts speak in episodes. An episode is known by those of its prints that were announced, and not
by its id, which changes when its first flag clears.
"""

from collections.abc import Callable, Iterable, Sequence
from datetime import date, datetime

from sqlalchemy import Connection

from monitor.alerts.sending import AlertKind, Outbox, clock_text
from monitor.config import Config
from monitor.market.calendar import add_trading_days
from monitor.market.prices import TICK, format_price
from monitor.market.times import new_york_moment, trading_day
from monitor.market.trade import CANCELLED, REVERSED, STANDING, UNDONE, Pattern
from monitor.market.wording import pattern_name
from monitor.store import announced
from monitor.store.announced import Bookmark, Flag, Recent
from monitor.text import counted, printable, shortened

Flags = list[Flag]  # of one episode, in time order
Link = Callable[[date, str | None], str | None]

_RECENT_TRADING_DAYS = 5
_MOST_LISTED = 10
# An announced episode is news again at so many times the prints, or so many times the distance.
_GROWTH_FOR_AN_UPDATE = 5
_WORSENING_FOR_AN_UPDATE = 2


class RecentTrades:
    """Bounds the trades that are still news, so that no query need look at the older ones."""

    def __init__(self) -> None:
        self._known: tuple[date, Bookmark] | None = None

    def at(self, connection: Connection, now: datetime) -> Recent:
        day = add_trading_days(trading_day(now), -_RECENT_TRADING_DAYS)
        since = new_york_moment(day)
        if not (self._known and self._known[0] == day and self._known[1].holds(connection)):
            self._known = day, announced.last_live_before(connection, since)
        return Recent(day, since, self._known[1].row)


class FlagAnnouncer:
    """All but `has_news` work within the caller's write transaction."""

    def __init__(self, outbox: Outbox, config: Config, recent: RecentTrades) -> None:
        self._outbox, self._recent = outbox, recent
        self._cooldown, self._link = config.alerts.cooldown_minutes, config.serve.link

    def has_news(self, connection: Connection, now: datetime) -> bool:
        """A quick look, which may miss the withdrawal of an old trade."""
        recent = self._recent.at(connection, now)
        looks = {
            AlertKind.FLAGS: announced.has_unannounced,
            AlertKind.RETRACTION: announced.has_recently_cleared,
        }
        return any(
            self._may_send(connection, kind) and look(connection, recent)
            for kind, look in looks.items()
        )

    def announce(
        self, connection: Connection, now: datetime, since: datetime | None = None
    ) -> None:
        """One alert for all that cleared, and one for all new flags: on trades done `since`."""
        flags, cleared = self._differences(connection, now)
        announced.unmark_flags(connection, (flag for flag in cleared if flag.is_implied))
        retracted = [flag for flag in cleared if not flag.is_implied]
        if retracted and self._may_send(connection, AlertKind.RETRACTION):
            self._outbox.add(connection, AlertKind.RETRACTION, retraction_text(retracted, now))
            announced.unmark_flags(connection, retracted)
        news = self._sift(connection, flags)
        if since:
            news = [each for each in news if max(flag.executed_at for flag in each) >= since]
        if news and self._may_send(connection, AlertKind.FLAGS):
            self._tell(connection, AlertKind.FLAGS, flags_text(news, now, self._link), news)

    def announce_catch_up(
        self, connection: Connection, now: datetime, down_since: datetime | None, after_row: int
    ) -> None:
        """One summary of the trades stored after `after_row`, and their flags, if there are any."""
        if count := announced.count_live_trades(connection, after_row):
            news = self._sift(connection, self._differences(connection, now)[0])
            text = catch_up_text(news, count, down_since, now, self._link)
            self._tell(connection, AlertKind.CATCH_UP, text, news)

    def _may_send(self, connection: Connection, kind: AlertKind) -> bool:
        return not self._outbox.is_cooling_down(connection, kind, self._cooldown)

    def _differences(self, connection: Connection, now: datetime) -> tuple[list[Flag], list[Flag]]:
        """The flags that stand, and the announced ones that do not.

        A print that was only told anew, as with another size, hands its alert on to its new row.
        """
        recent = self._recent.at(connection, now)
        flags, cleared = announced.standing_flags(connection, recent), []
        for old in announced.cleared_flags(connection, recent):
            heirs = (at for at, flag in enumerate(flags) if _is_told_anew(old, flag))
            if (at := next(heirs, None)) is None:
                cleared.append(old)
            else:
                flags[at] = flags[at]._replace(alert=old.alert, is_implied=old.is_implied)
                announced.unmark_flags(connection, [old])
                announced.mark_flags(connection, [flags[at]])
        return flags, cleared

    def _sift(self, connection: Connection, flags: Iterable[Flag]) -> list[Flags]:
        """The episodes that are news. Further prints of the others are marked as covered."""
        news = []
        for episode in _episodes(flags):
            told = [flag for flag in episode if _was_told(flag)]
            if not told or _has_outgrown(episode, told):
                news.append(episode)
            else:
                further = (flag for flag in episode if flag.alert is None)
                covered = [flag._replace(alert=told[0].alert, is_implied=1) for flag in further]
                announced.mark_flags(connection, covered)
        return news

    def _tell(self, connection: Connection, kind: AlertKind, text: str, news: list[Flags]) -> None:
        alert = self._outbox.add(connection, kind, text)
        untold = (flag for episode in news for flag in episode if not _was_told(flag))
        announced.mark_flags(
            connection, [flag._replace(alert=alert, is_implied=0) for flag in untold]
        )


def _episodes(flags: Iterable[Flag]) -> list[Flags]:
    """Rich and cheap prints are kept apart, since neither gives warning of the other."""
    episodes: dict[tuple[str | int, bool], Flags] = {}
    for flag in sorted(flags, key=lambda flag: (flag.executed_at, flag.id)):
        episodes.setdefault((flag.episode or flag.id, _ticks(flag) > 0), []).append(flag)
    return list(episodes.values())


def _was_told(flag: Flag) -> bool:
    return flag.alert is not None and not flag.is_implied


def _has_outgrown(episode: Flags, told: Flags) -> bool:
    worst = _worst(episode)
    is_worse = _distance(worst) >= _WORSENING_FOR_AN_UPDATE * _distance(_worst(told))
    return len(episode) >= _GROWTH_FOR_AN_UPDATE * len(told) or (is_worse and not _was_told(worst))


def _is_told_anew(old: Flag, new: Flag) -> bool:
    return (
        new.alert is None
        and old.status not in (STANDING, CANCELLED, REVERSED, UNDONE)
        and old.symbol == new.symbol
        and abs((old.executed_at - new.executed_at).total_seconds()) <= 1
        and abs(old.price - new.price) <= TICK / 4
    )


def _ticks(flag: Flag) -> float:
    return 0.0 if flag.fair_price is None else (flag.price - flag.fair_price) / TICK


def _distance(flag: Flag) -> float:
    return abs(_ticks(flag))


def _worst(episode: Flags) -> Flag:
    return max(episode, key=_distance)


def flags_text(episodes: Sequence[Flags], now: datetime, link: Link) -> str:
    prints = sum(map(len, episodes))
    grouped = f" in {counted(len(episodes), 'episode')}" if prints > len(episodes) else ""
    heading = counted(prints, "off-market print") + grouped
    return _listing(heading, episodes, lambda episode: _flagged(episode, now, link))


def catch_up_text(
    episodes: Sequence[Flags], trades: int, since: datetime | None, now: datetime, link: Link
) -> str:
    opening = f"Caught up since {clock_text(since, now)}" if since else "Started and caught up"
    heading = f"{opening}: {counted(trades, 'new trade')}, {sum(map(len, episodes)):,} flagged"
    return _listing(heading, episodes, lambda episode: _flagged(episode, now, link))


def retraction_text(flags: Sequence[Flag], now: datetime) -> str:
    by_cause = (
        _episodes(flag for flag in flags if flag.status == status)
        for status in sorted({flag.status for flag in flags})
    )
    episodes = [episode for each in by_cause for episode in each]
    heading = f"{counted(len(flags), 'flag')} retracted"
    return _listing(heading, episodes, lambda episode: _line(episode, now, _why_cleared(episode)))


def _listing(heading: str, episodes: Sequence[Flags], word: Callable[[Flags], str]) -> str:
    ranked = sorted(episodes, key=lambda each: (-_distance(_worst(each)), each[0].executed_at))
    lines = list(map(word, ranked[:_MOST_LISTED]))
    if left := ranked[_MOST_LISTED:]:
        lines.append(f"and {len(left):,} more; see `tba-monitor anomalies`")
    return "\n  ".join([heading, *lines])


def _flagged(episode: Flags, now: datetime, link: Link) -> str:
    worst = _worst(episode)
    fair = _price(worst.price if worst.fair_price is None else worst.fair_price)
    side = "rich" if _ticks(worst) > 0 else "cheap"
    why = f"{_figure(_distance(worst))} ticks {side} to {fair}, z {_figure(worst.z or 0, '+')}"
    if worst.pattern not in (None, Pattern.SINGLE, Pattern.RUN):
        why += f"; looks like {pattern_name(worst.pattern)}"
    url = link(worst.trading_day, worst.uid)
    return _line(episode, now, why) + (f"\n    {url}" if url else "")


def _line(episode: Flags, now: datetime, why: str) -> str:
    """The worst print stands for its episode."""
    flag = _worst(episode)
    size = f" {flag.size / 1e6:g}MM{'+' if flag.size_capped else ''}" if flag.size else ""
    terms = f"{_plain(flag.symbol)}{size} at {_price(flag.price)}"
    line = f"{clock_text(flag.executed_at, now)} {terms}: {why} (id {_plain(flag.trade_id)})"
    if len(episode) == 1:
        return line
    first, last = (clock_text(episode[end].executed_at, flag.executed_at) for end in (0, -1))
    span = f"at {first}" if first == last else f"from {first.removesuffix(' ET')} to {last}"
    told = sum(map(_was_told, episode))
    known = f", {told:,} announced before" if 0 < told < len(episode) else ""
    return f"{line}\n    the worst of {len(episode):,} prints {span}{known}"


def _why_cleared(episode: Flags) -> str:
    flag = _worst(episode)
    if flag.status != STANDING:
        return f"the trade was {flag.status}"
    if flag.fair_price is None:
        return "it can no longer be judged"
    return f"later trades put the fair price at {_price(flag.fair_price)}"


def _price(points: float) -> str:
    """A vendor's stand-in for no price, such as -1 or 1e308, cannot be read in 32nds."""
    return format_price(points) if 0 < points < 1e6 else f"{points:.7g}"


def _figure(value: float, sign: str = "") -> str:
    return format(value, f"{sign}.1f" if abs(value) < 1e7 else f"{sign}.0e")


def _plain(text: str) -> str:
    return shortened(printable(text), 60)
