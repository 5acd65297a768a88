"""Works out which messages are new, which are missing, and when to ask for those. No I/O.

A new message is passed on at once, even if earlier ones are missing. The ledger takes rows in any
order, so one lost packet delays no other. Times named `now` are seconds since 1970.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime
from operator import attrgetter
from typing import Any, NamedTuple, Self

from monitor.config.sources import SpdsSettings
from monitor.market.times import NEW_YORK, trading_day
from monitor.sources.spds.messages import CLOSING, ENTERED_AT, KIND, Message, parse_time
from monitor.sources.spds.mold import Packet, Request
from monitor.text import printable

_MOST_SESSIONS = 8
_MOST_GAPS = 2000  # in a session; beyond that, neighbours are joined
_LONGEST_JUMP = 10_000_000  # a jump in the numbers that is too long to be real
_GRACE = 0.05  # seconds in which the other line may fill a gap, before it is asked for
_FIRST_PAUSE = 0.25
_LONGEST_PAUSE = 300.0
# How many times each server is asked for one gap. With the growing pauses, that takes about fifty
# minutes for each server.
_MOST_ROUNDS = 20
_MOST_WANTED = 1000


class Missing(NamedTuple):
    """Messages that have not come. `after` and `before` are the times of their neighbours."""

    session: str
    first: int
    # None if the session fell silent, so that it is unknown whether more was sent, or how much.
    last: int | None
    after: datetime | None
    before: datetime | None
    is_overdue: bool  # they have been missing for so long that the user should be told

    @property
    def size(self) -> int | None:
        return None if self.last is None else self.last - self.first + 1

    def __str__(self) -> str:
        if self.last is None:
            numbers = f"any messages from {self.first:,} on"
        elif self.last == self.first:
            numbers = f"message {self.first:,}"
        else:
            numbers = f"messages {self.first:,} to {self.last:,}"
        after, before = (
            moment and f"{moment.astimezone(NEW_YORK):%H:%M:%S}"
            for moment in (self.after, self.before)
        )
        if after and before:
            when = f", at {after}" if after == before else f", between {after} and {before}"
        else:
            when = f", after {after}" if after else f", before {before}" if before else ""
        return f"{numbers} of session {printable(self.session)}{when}"


class Position(NamedTuple):
    """How far a session has been read. As JSON, it is the resume point."""

    session: str
    next: int  # the number of the next message that is expected
    last_time: datetime | None  # when the last message so far entered FINRA's system
    heard_at: datetime
    is_closed: bool  # no trade can follow
    missing: tuple[Missing, ...]

    def to_json(self) -> dict[str, Any]:
        return self._asdict() | {
            "last_time": _text(self.last_time),
            "heard_at": _text(self.heard_at),
            "missing": [
                [gap.first, gap.last, _text(gap.after), _text(gap.before), gap.is_overdue]
                for gap in self.missing
            ],
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> Self:
        return cls(**saved)._replace(
            last_time=_moment(saved["last_time"]),
            heard_at=datetime.fromisoformat(saved["heard_at"]),
            missing=tuple(
                Missing(saved["session"], first, last, _moment(after), _moment(before), is_overdue)
                for first, last, after, before, is_overdue in saved["missing"]
            ),
        )


class Arrivals(NamedTuple):
    """What one packet brought."""

    messages: Sequence[Message] = ()  # those not seen before
    # The packet shows that the feed is alive, which an old repeat does not.
    is_current: bool = False


@dataclass(slots=True)
class _Gap:
    first: int
    end: int  # one past the last
    after: datetime | None
    before: datetime | None
    since: float  # when it opened, or last shrank
    due: float  # when to ask for it
    tries: int = 0
    is_overdue: bool = False


@dataclass
class _Session:
    name: str
    heard_at: float
    next: int = 1
    last_time: datetime | None = None
    is_closed: bool = False
    has_ended: bool = False
    gaps: list[_Gap] = field(default_factory=list)  # in order
    # An open-ended gap after the last message, for whatever was sent since the session fell silent.
    tail: _Gap | None = None
    # True if the next session began while this one was still being heard. This one's silence then
    # means that it is over, and not that its last messages were missed.
    has_successor: bool = False

    def take(self, packet: Packet, now: float, due: float) -> list[Message]:
        """The packet's new messages. If they fill part of a gap, the rest is asked for at `due`."""
        first, contents = packet.sequence, packet.messages
        end = first + len(contents)
        if first > self.next:
            self._open_gap(first, now)
        numbers = self._fill(packet, now, due) if contents and first < self.next else []
        if end > self.next:
            if self.gaps and self.gaps[-1].end == self.next:
                self.gaps[-1].before = _time_of(contents[self.next - first])
            numbers += range(self.next, end)
            self.next, self.last_time = end, _time_of(contents[-1]) or self.last_time
            self.is_closed = any(content[KIND] in CLOSING for content in contents) or (
                self.is_closed and not any(content.startswith(b"T") for content in contents)
            )
        return [Message(self.name, number, contents[number - first]) for number in numbers]

    def end(self, now: float) -> None:
        # The session is ending, so this is the last chance to ask for its gaps.
        if not self.has_ended:
            for gap in self.gaps:
                gap.tries, gap.due = 0, min(gap.due, now + _GRACE)
        self.has_ended = self.is_closed = True

    def open_tail(self, now: float) -> None:
        """Starts asking for any messages after the last known one, unless the session is closed."""
        self.tail = None
        if not self.is_closed:
            self.tail = _Gap(self.next, self.next + _MOST_WANTED, self.last_time, None, now, now)

    def position(self) -> Position:
        missing = [
            Missing(self.name, gap.first, gap.end - 1, gap.after, gap.before, gap.is_overdue)
            for gap in self.gaps
        ]
        if (tail := self.tail) and not self.has_successor:
            missing.append(Missing(self.name, tail.first, None, tail.after, None, tail.is_overdue))
        heard_at = datetime.fromtimestamp(self.heard_at, UTC)
        is_closed = self.is_closed or self.has_successor
        return Position(self.name, self.next, self.last_time, heard_at, is_closed, tuple(missing))

    @classmethod
    def resumed(cls, position: Position, now: float) -> Self:
        name, following, last_time, heard_at, is_closed, missing = position
        session = cls(name, heard_at.timestamp(), following, last_time, is_closed)
        session.open_tail(now)
        for _, first, last, after, before, is_overdue in missing:
            if last is not None:
                session.gaps.append(_Gap(first, last + 1, after, before, now, now, 0, is_overdue))
            elif session.tail:
                session.tail.is_overdue = is_overdue
        return session

    def _open_gap(self, end: int, now: float) -> None:
        if self.gaps and self.gaps[-1].end == self.next:
            self.gaps[-1].end = end
        else:
            self.gaps.append(_Gap(self.next, end, self.last_time, None, now, now + _GRACE))
            self._bound_gaps()
        self.next = end

    def _fill(self, packet: Packet, now: float, due: float) -> list[int]:
        """Removes the packet's messages from the gaps, and returns the numbers that it filled."""
        first, contents = packet.sequence, packet.messages
        end, rest = first + len(contents), []
        numbers: list[int] = []
        start = stop = bisect_right(self.gaps, first, key=attrgetter("end"))
        while stop < len(self.gaps) and (gap := self.gaps[stop]).first < end:
            numbers += range(max(gap.first, first), min(gap.end, end))
            if gap.first < first:
                rest.append(replace(gap, end=first, before=_time_of(contents[0]) or gap.before))
            if end < gap.end:
                after = _time_of(contents[-1]) or gap.after
                rest.append(replace(gap, first=end, after=after, since=now, due=due, tries=0))
            stop += 1
        self.gaps[start:stop] = rest
        self._bound_gaps()
        return numbers

    def _bound_gaps(self) -> None:
        """Joins neighbouring gaps if there are too many.

        The messages between them may then be passed on twice, but the ledger drops repeats.
        """
        if len(self.gaps) > _MOST_GAPS:
            pairs = zip(self.gaps[:_MOST_GAPS:2], self.gaps[1:_MOST_GAPS:2], strict=True)
            joined = [replace(one, end=other.end, before=other.before) for one, other in pairs]
            self.gaps[:_MOST_GAPS] = joined


class Sequencer:
    """Follows several sessions at once, since an old one's gaps fill while a new one runs.

    If a session has not been heard for `silent_seconds`, the request servers are asked whether it
    has sent anything more.
    """

    def __init__(
        self, positions: Iterable[Position] = (), now: float = 0, silent_seconds: float = 10
    ) -> None:
        self._sessions = {each.session: _Session.resumed(each, now) for each in positions}
        self._silent_seconds = silent_seconds
        self._last_jump: Packet | None = None

    def positions(self) -> list[Position]:
        return [session.position() for session in self._sessions.values()]

    def set_back(self, seconds: float) -> None:
        """Moves every timer back with the clock, so that each has as long to run as before."""
        for session in self._sessions.values():
            session.heard_at -= seconds
            for gap in filter(None, [*session.gaps, session.tail]):
                gap.since, gap.due = gap.since - seconds, gap.due - seconds

    def open_gaps(self, now: float) -> Iterator[tuple[str, _Gap]]:
        """Each gap with its session's name, the newest first, since today's trades matter most."""
        for session in reversed(self._sessions.values()):
            if session.tail is None and now - session.heard_at >= self._silent_seconds:
                session.open_tail(now)
            if session.tail:
                yield session.name, session.tail
            yield from ((session.name, gap) for gap in reversed(session.gaps))

    def take(self, packet: Packet, now: float, *, is_reply: bool = False) -> Arrivals:
        """Takes in a packet from a line or, with `is_reply`, from a request server."""
        session = self._sessions.get(packet.session)
        if session is None and is_reply:
            return Arrivals()
        if self._is_unconfirmed_jump(packet, session.next if session else 1):
            # The packet's number may be damaged, so it opens no gap. Its messages may be real
            # trades, so they are passed on.
            numbered = enumerate(packet.messages, packet.sequence)
            return Arrivals([Message(packet.session, *each) for each in numbered])
        if session is None or (not is_reply and self._is_name_reused(session, packet, now)):
            session = self._begin(packet.session, now)
        reached, is_at_front = session.next, packet.sequence + len(packet.messages) >= session.next
        messages = session.take(packet, now, now if is_reply else now + _GRACE)
        if packet.ends_session:
            session.end(now)
        if is_reply:
            if session.tail and (session.next > reached or session.is_closed):
                session.open_tail(now)
            return Arrivals(messages)
        if is_at_front:
            session.heard_at, session.tail, session.has_successor = now, None, False
        return Arrivals(messages, is_at_front or bool(messages))

    def _is_unconfirmed_jump(self, packet: Packet, expected: int) -> bool:
        """Whether the packet's number is far ahead, and no earlier packet has confirmed that.

        One damaged number must not open a gap that nothing can ever fill.
        """
        if packet.sequence - expected < _LONGEST_JUMP:
            return False
        last, self._last_jump = self._last_jump, packet
        return not (
            last
            and last.session == packet.session
            and 0 <= packet.sequence - last.sequence < _LONGEST_JUMP
            and packet.sequence < 1 << 63
        )

    def _is_name_reused(self, session: _Session, packet: Packet, now: float) -> bool:
        """Whether this is a new day's session under an old name.

        If that went unnoticed, all of its messages would be dropped as repeats.
        """
        if now - session.heard_at < self._silent_seconds or packet.sequence == session.next:
            return False
        return _day(now) > _day(session.heard_at)

    def _begin(self, name: str, now: float) -> _Session:
        self._sessions.pop(name, None)
        for earlier in self._sessions.values():
            if earlier.tail is None and now - earlier.heard_at < self._silent_seconds:
                earlier.has_successor = True
                earlier.open_tail(now)
        if len(self._sessions) >= _MOST_SESSIONS:
            # Forget the oldest day's session, and within a day the one with the fewest messages.
            # Stray packets then cannot push out a real session of the same day.
            least = min(self._sessions.values(), key=lambda s: (_day(s.heard_at), s.next))
            del self._sessions[least.name]
        self._sessions[name] = _Session(name, now)
        return self._sessions[name]


class Requester:
    """Decides what to ask of which server, and which gaps have waited too long.

    A gap is asked of each server in turn, with a pause that doubles after each round.
    """

    def __init__(self, settings: SpdsSettings, now: float) -> None:
        self._settings = settings
        self._preferred = 0  # the index of the server that last answered
        self._answered_at = self._free_at = now
        self.due = now  # when there may next be something to ask, unless a packet comes

    def set_back(self, seconds: float) -> None:
        """Moves the timers back with the clock, as `Sequencer.set_back` does."""
        self._answered_at, self._free_at = self._answered_at - seconds, self._free_at - seconds

    def note_answer(self, server: str, now: float) -> None:
        self._preferred, self._answered_at = self._settings.rerequest.index(server), now

    def next_request(self, sequencer: Sequencer, now: float) -> tuple[str, Request] | None:
        """The server to ask now, if any, and for what. Call it often."""
        servers, patience = self._settings.rerequest, self._settings.gap_seconds
        are_servers_silent = now - self._answered_at >= patience
        wanted = []
        for session, gap in sequencer.open_gaps(now):
            # A gap that only waits for its turn, while others are being filled, is not overdue.
            if now - gap.since >= patience:
                gap.is_overdue |= are_servers_silent or gap.tries > len(servers)
            if gap.tries < _MOST_ROUNDS * len(servers):
                wanted.append((session, gap))
        self.due = max(self._free_at, min((gap.due for _, gap in wanted), default=math.inf))
        if now < self.due:
            return None
        ready = (each for each in wanted if each[1].due <= now)
        session, gap = min(ready, key=lambda each: each[1].tries // len(servers))
        rounds, turn = divmod(gap.tries, len(servers))
        gap.tries += 1
        gap.due = now + min(_FIRST_PAUSE * 2**rounds, _LONGEST_PAUSE)
        self.due = self._free_at = now + 1 / self._settings.requests_per_second
        request = Request(session, gap.first, min(gap.end - gap.first, _MOST_WANTED))
        return servers[(self._preferred + turn) % len(servers)], request


def _time_of(content: bytes) -> datetime | None:
    return parse_time(content[ENTERED_AT])


def _day(seconds: float) -> date:
    return trading_day(datetime.fromtimestamp(seconds, UTC))


def _text(moment: datetime | None) -> str | None:
    return moment.isoformat() if moment else None


def _moment(text: str | None) -> datetime | None:
    return datetime.fromisoformat(text) if text else None
