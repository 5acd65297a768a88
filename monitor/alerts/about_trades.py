"""Alerts about trades, found by comparing the present flags with those already announced.

The database records which flags were announced. So a crash loses no alert, and a cool-down only
delays one: when it ends, the flag is still found to be unannounced.

An alert has one item for each episode. An episode counts as announced if any of its prints was. We
cannot remember episodes by their id, since the id changes when the episode's first flag clears.
"""

from collections.abc import Callable, Iterable, Sequence
from datetime import date, datetime

from sqlalchemy import Connection

from monitor.alerts.sending import AlertKind, Outbox, clock_text
from monitor.config import Config
from monitor.market.calendar import add_trading_days
from monitor.market.off_market import at_stake, reaches_floor, roll_among, ticks_off
from monitor.market.prices import TICK
from monitor.market.times import new_york_moment, trading_day
from monitor.market.trade import CANCELLED, REVERSED, STANDING, TAKEN_BACK, UNDONE, Pattern
from monitor.market.wording import dollars, face, in_32nds, pattern_name
from monitor.store import announced
from monitor.store.announced import Bookmark, Flag, Recent
from monitor.text import counted, printable, shortened

Flags = list[Flag]  # of one episode, in time order
Link = Callable[[date, str | None], str | None]

_RECENT_TRADING_DAYS = 5
_MOST_LISTED = 10
# An episode is announced again when its number of prints, or its distance from the fair price, has
# grown to this multiple of what was announced.
_GROWTH_FOR_AN_UPDATE = 5
_WORSENING_FOR_AN_UPDATE = 2


class RecentTrades:
    """Finds where the recent trades begin, so that no query need look at the older ones."""

    def __init__(self) -> None:
        self._known: tuple[date, Bookmark] | None = None

    def at(self, connection: Connection, now: datetime) -> Recent:
        day = add_trading_days(trading_day(now), -_RECENT_TRADING_DAYS)
        since = new_york_moment(day)
        if not (self._known and self._known[0] == day and self._known[1].holds(connection)):
            self._known = day, announced.last_live_before(connection, since)
        return Recent(day, since, self._known[1].row)


class FlagAnnouncer:
    """Raises the alerts. Every method but `has_news` needs the caller's write transaction."""

    def __init__(self, outbox: Outbox, config: Config, recent: RecentTrades) -> None:
        self._outbox, self._recent = outbox, recent
        self._cooldown, self._link = config.alerts.cooldown_minutes, config.serve.link
        self._min_dollars = config.alerts.min_dollars
        # The ids of the flagged trades that were last found to be under `min_dollars`. They are
        # never announced, so without this set `has_news` would be true for as long as they are
        # recent.
        self._too_small: set[int] = set()

    def has_news(self, connection: Connection, now: datetime) -> bool:
        """Whether there is anything to announce. This is a quick check, for use between cycles.

        It looks only at recent trades. The cancel of an older trade is found by the next cycle.
        """
        recent = self._recent.at(connection, now)
        if self._may_send(connection, AlertKind.FLAGS) and (
            announced.unannounced_rows(connection, recent) - self._too_small
        ):
            return True
        may_retract = self._may_send(connection, AlertKind.RETRACTION)
        return may_retract and announced.has_recently_cleared(connection, recent)

    def announce(
        self, connection: Connection, now: datetime, since: datetime | None = None
    ) -> None:
        """Raises one alert for the flags that have cleared, and one for the new flags.

        With `since`, episodes that ended before that moment are left for a later call.
        """
        flags, cleared = self._standing_and_cleared(connection, now)
        # An implied flag joined its episode after the alert. Nobody was told of it, so nobody is
        # told that it has cleared.
        announced.retract_flags(connection, [flag for flag in cleared if flag.is_implied], now)
        retracted = [flag for flag in cleared if not flag.is_implied]
        # The cool-down guards against a steady stream of alerts. An `undo` or a reissued file is a
        # single event, so its retractions are sent at once.
        is_urgent = any(flag.status in TAKEN_BACK for flag in retracted)
        if is_urgent or (retracted and self._may_send(connection, AlertKind.RETRACTION)):
            self._outbox.add(connection, AlertKind.RETRACTION, retraction_text(retracted, now))
            announced.retract_flags(connection, retracted, now)
        news = self._episodes_to_announce(connection, flags)
        if since:
            news = [each for each in news if max(flag.executed_at for flag in each) >= since]
        if news and self._may_send(connection, AlertKind.FLAGS):
            self._raise_alert(connection, AlertKind.FLAGS, flags_text(news, now, self._link), news)

    def announce_catch_up(
        self, connection: Connection, now: datetime, down_since: datetime | None, after_row: int
    ) -> None:
        """Raises one alert that sums up the live trades stored after `after_row`, if any were."""
        if count := announced.count_live_trades(connection, after_row):
            news = self._episodes_to_announce(
                connection, self._standing_and_cleared(connection, now)[0]
            )
            text = catch_up_text(news, count, down_since, now, self._link)
            if small := sum(row > after_row for row in self._too_small):
                text += f"\n  and {counted(small, 'flag')} under {dollars(self._min_dollars)}"
            self._raise_alert(connection, AlertKind.CATCH_UP, text, news)

    def _may_send(self, connection: Connection, kind: AlertKind) -> bool:
        return not self._outbox.is_cooling_down(connection, kind, self._cooldown)

    def _standing_and_cleared(
        self, connection: Connection, now: datetime
    ) -> tuple[list[Flag], list[Flag]]:
        """Returns the flags that stand, and the announced flags that have since cleared.

        A correction may leave a print's time and price alone, and change only its size. The new row
        then takes over the old row's alert, so that the print is not retracted and announced again.
        """
        recent = self._recent.at(connection, now)
        flags, cleared = announced.standing_flags(connection, recent), []
        for old in announced.cleared_flags(connection, recent):
            restatements = (at for at, flag in enumerate(flags) if _is_restated(old, flag))
            if (at := next(restatements, None)) is None:
                cleared.append(old)
            else:
                flags[at] = flags[at]._replace(alert=old.alert, is_implied=old.is_implied)
                announced.unmark_flags(connection, [old])
                announced.mark_flags(connection, [flags[at]])
        return flags, cleared

    def _episodes_to_announce(self, connection: Connection, flags: Iterable[Flag]) -> list[Flags]:
        """Returns the episodes that are new, or that have grown enough to be announced again.

        If a print joins an announced episode without changing it much, the print is recorded as
        covered by the earlier alert.
        """
        news, self._too_small = [], set()
        for episode in _episodes(flags):
            announced_flags = [flag for flag in episode if _was_announced(flag)]
            if not announced_flags and not reaches_floor(episode, self._min_dollars):
                self._too_small.update(flag.id for flag in episode)
            elif not announced_flags or _needs_an_update(episode, announced_flags):
                news.append(episode)
            else:
                further = (flag for flag in episode if flag.alert is None)
                covered = [
                    flag._replace(alert=announced_flags[0].alert, is_implied=1) for flag in further
                ]
                announced.mark_flags(connection, covered)
        return news

    def _raise_alert(
        self, connection: Connection, kind: AlertKind, text: str, news: list[Flags]
    ) -> None:
        alert = self._outbox.add(connection, kind, text)
        new_flags = (flag for episode in news for flag in episode if not _was_announced(flag))
        announced.mark_flags(
            connection, [flag._replace(alert=alert, is_implied=0) for flag in new_flags]
        )


def _episodes(flags: Iterable[Flag]) -> list[Flags]:
    """Groups the flags by episode, and within an episode into rich prints and cheap ones.

    An alert about rich prints gives no warning of cheap ones, so each side gets its own item. The
    legs of a roll stay together, since one of them is always rich and the other cheap.
    """
    episodes: dict[tuple[str | int, bool], Flags] = {}
    for flag in sorted(flags, key=lambda flag: (flag.executed_at, flag.id)):
        is_rich = ticks_off(flag) > 0 and flag.pattern != Pattern.ROLL_DROP
        episodes.setdefault((flag.episode or flag.id, is_rich), []).append(flag)
    return list(episodes.values())


def _was_announced(flag: Flag) -> bool:
    """Whether an alert included this print. One that joined its episode later does not count."""
    return flag.alert is not None and not flag.is_implied


def _needs_an_update(episode: Flags, announced_flags: Flags) -> bool:
    worst = _worst(episode)
    is_worse = _distance(worst) >= _WORSENING_FOR_AN_UPDATE * _distance(_worst(announced_flags))
    return len(episode) >= _GROWTH_FOR_AN_UPDATE * len(announced_flags) or (
        is_worse and not _was_announced(worst)
    )


def _is_restated(old: Flag, new: Flag) -> bool:
    """Whether `new` is the print `old` stored again, with about the same time and price."""
    return (
        new.alert is None
        and old.status not in (STANDING, CANCELLED, REVERSED, UNDONE)
        and old.symbol == new.symbol
        and abs((old.executed_at - new.executed_at).total_seconds()) <= 1
        and abs(old.price - new.price) <= TICK / 4
    )


def _distance(flag: Flag) -> float:
    return abs(ticks_off(flag))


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
    ranked = sorted(episodes, key=at_stake, reverse=True)
    lines = list(map(word, ranked[:_MOST_LISTED]))
    if left := ranked[_MOST_LISTED:]:
        lines.append(f"and {len(left):,} more; see `tba-monitor anomalies`")
    return "\n  ".join([heading, *lines])


def _flagged(episode: Flags, now: datetime, link: Link) -> str:
    worst = _worst(episode)
    if roll := roll_among(episode):
        why = f"{roll.distance(' ticks')}, z {_figure(abs(worst.z or 0))}"
    else:
        fair = in_32nds(worst.price if worst.fair_price is None else worst.fair_price)
        side = "rich" if ticks_off(worst) > 0 else "cheap"
        why = f"{_figure(_distance(worst))} ticks {side} to {fair}, z {_figure(worst.z or 0, '+')}"
        if worst.pattern not in (None, Pattern.SINGLE, Pattern.RUN):
            why += f"; looks like {pattern_name(worst.pattern)}"
    url = link(worst.trading_day, worst.uid)
    return _line(episode, now, why) + (f"\n    {url}" if url else "")


def _line(episode: Flags, now: datetime, why: str) -> str:
    """An episode's item in an alert. It describes the worst print, or the roll if it is one."""
    flag, roll = _worst(episode), roll_among(episode)
    size = f" {face(flag.size, bool(flag.size_capped))}" if flag.size else ""
    if roll:
        terms = f"{_plain(roll.name)},{size} at {roll.terms}"
    else:
        terms = f"{_plain(flag.symbol)}{size} at {in_32nds(flag.price)}"
    line = f"{clock_text(flag.executed_at, now)} {terms}: {why} (id {_plain(flag.trade_id)})"
    if len(episode) == (2 if roll else 1):
        return line
    first, last = (clock_text(episode[end].executed_at, flag.executed_at) for end in (0, -1))
    span = f"at {first}" if first == last else f"from {first.removesuffix(' ET')} to {last}"
    count = sum(map(_was_announced, episode))
    before = f", {count:,} announced before" if 0 < count < len(episode) else ""
    return f"{line}\n    the worst of {len(episode):,} prints {span}{before}"


def _why_cleared(episode: Flags) -> str:
    flag = _worst(episode)
    if flag.status != STANDING:
        return f"the trade was {flag.status}"
    if flag.fair_price is None:
        return "it can no longer be judged"
    return f"later trades put the fair price at {in_32nds(flag.fair_price)}"


def _figure(value: float, sign: str = "") -> str:
    return format(value, f"{sign}.1f" if abs(value) < 1e7 else f"{sign}.0e")


def _plain(text: str) -> str:
    return shortened(printable(text), 60)
