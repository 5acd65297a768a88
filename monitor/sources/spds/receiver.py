"""Listens to the feed in a child process.

A thread would not do. It would need Python's global lock after every datagram, and while a fit runs
it gets that only some two hundred times a second, so the kernel's buffer would overflow.

The child ends when its standard input closes. It therefore ends with its parent, even if the parent
is killed.
"""

import os
import pickle
import selectors
import signal
import socket
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from queue import SimpleQueue
from typing import IO, NamedTuple, NoReturn, Self

from monitor.config.sources import SpdsSettings, split_endpoint
from monitor.market.clock import Clock
from monitor.sources.spds.lines import Lines, prepare, udp_socket
from monitor.sources.spds.messages import Message, unframe
from monitor.sources.spds.sequencing import Position, Requester, Sequencer

START_SECONDS = 30
HEARTBEAT_SECONDS = 3  # long enough to hear one

_LARGEST_DATAGRAM = 65_535
_DATAGRAMS_A_TURN = 256  # from one socket, so that none starves the others
# The child checks its lines, requests missing messages and passes on a batch at intervals that lie
# between these two, in seconds.
_BUSY_TICK = 0.005
_IDLE_TICK = 0.1
_SMALLEST_CLOCK_STEP = 1.0  # seconds
_MOST_WAITING = 500_000  # messages, on each side of the pipe
_MOST_JUNK_AN_HOUR = 100  # malformed datagrams that are kept as rejects; all are counted
_STOP_SECONDS = 5


class Junk(NamedTuple):
    """A datagram that was not a whole packet."""

    line: str
    reason: str
    content: bytes


@dataclass
class Heard:
    """What the child process has received since the last batch was taken.

    `positions` says where to resume once these messages are stored.
    """

    positions: Sequence[Position]
    faults: dict[str, str] = field(default_factory=dict)  # by line, why it is not open
    messages: list[Message] = field(default_factory=list)
    junk: list[Junk] = field(default_factory=list)
    junk_count: int = 0
    packets: Counter[str] = field(default_factory=Counter)  # by line or request server
    # Whether the feed showed that it is alive: a packet came on a line, and was not an old repeat.
    is_alive: bool = False
    buffer_bytes: int | None = None  # the receive buffer that the system granted

    def extend(self, later: "Heard") -> None:
        self.positions, self.faults = later.positions, later.faults
        self.messages += later.messages
        self.junk += later.junk
        self.junk_count += later.junk_count
        self.packets += later.packets
        self.is_alive |= later.is_alive

    @property
    def complaints(self) -> dict[str, str]:
        """The `faults`, worded for the user."""
        return {
            line: f"cannot listen on {line}: {cause}"
            + " (is the daemon running already?)" * ("in use" in cause)
            for line, cause in self.faults.items()
        }

    @property
    def troubles(self) -> object:
        """A value that changes from one batch to the next if a problem may have begun or ended."""
        gaps = (gap for position in self.positions for gap in position.missing)
        return self.faults, [gap for gap in gaps if gap.is_overdue or gap.last is None]


class Receiver:
    """Starts the process, and holds what it hears until that is taken.

    `wake` is called, from another thread, whenever there is something to act on.
    """

    def __init__(
        self,
        settings: SpdsSettings,
        positions: Sequence[Position],
        clock: Clock,
        wake: Callable[[], None] = lambda: None,
    ) -> None:
        self._clock, self._wake = clock, wake
        self._waiting = Heard(positions)
        self._change = threading.Condition()
        self._is_closing = False
        self.is_listening = False
        self.has_ended = False
        self.buffer_bytes: int | None = None  # known once it is listening
        self.heard_at: float | None = None  # on the clock's monotonic scale
        # The child must find this very package, whatever put it on the path.
        path = os.pathsep.join([str(Path(__file__).parents[3]), *filter(None, sys.path)])
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": path},
            start_new_session=True,  # Ctrl-C is for the parent, which stores the last batch
        )
        assert self._process.stdin
        self._to_child = self._process.stdin
        self._reader = threading.Thread(target=self._read, args=[self._process.stdout], daemon=True)
        self._reader.start()
        with suppress(BrokenPipeError):  # the child has died, which `has_ended` will show
            _send(self._to_child, (settings, positions, clock.now().timestamp() - time.time()))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Stops listening. What had come by then can still be taken."""
        with self._change:
            self._is_closing = True
            self._change.notify_all()
        with suppress(OSError):
            self._to_child.close()
        self._reader.join(_STOP_SECONDS)
        self._process.kill()
        self._process.wait()

    def take(self) -> Heard:
        with self._change:
            batch, self._waiting = self._waiting, Heard(self._waiting.positions)
            self._waiting.faults = batch.faults
            self._change.notify_all()
        return batch

    def wait_for(self, condition: Callable[[Heard], object], seconds: float) -> bool:
        """Waits, in real time, until the batch that `take` would return meets the condition."""

        def is_met() -> bool:
            return self.is_listening and bool(condition(self._waiting))

        until = time.monotonic() + seconds
        with self._change:
            while not (is_met() or self.has_ended) and (left := until - time.monotonic()) > 0:
                self._clock.raise_if_stopped()
                self._change.wait(min(left, _IDLE_TICK))
            return is_met()

    def _read(self, pipe: IO[bytes]) -> None:
        with pipe, suppress(EOFError, pickle.UnpicklingError):
            while True:
                self._hold(pickle.load(pipe))
        with self._change:
            self.has_ended = True
            self._change.notify_all()
        if not self._is_closing:
            self._wake()

    def _hold(self, batch: Heard) -> None:
        """Adds the child's batch to what is waiting, and wakes the daemon if there is work.

        If too many messages are waiting, it then blocks until they have been taken.
        """
        with self._change:
            is_news = batch.messages or batch.junk or batch.troubles != self._waiting.troubles
            if batch.is_alive:
                is_news, self.heard_at = is_news or self.heard_at is None, self._clock.monotonic()
            self._waiting.extend(batch)
            self.is_listening, self.buffer_bytes = True, batch.buffer_bytes
            self._change.notify_all()
        if is_news:
            self._wake()
        with self._change:
            self._change.wait_for(
                lambda: len(self._waiting.messages) < _MOST_WAITING or self._is_closing
            )


class _Listener:
    """The child's work. Another thread writes to the pipe, so a busy parent never blocks it."""

    def __init__(self, settings: SpdsSettings, positions: Sequence[Position], skew: float) -> None:
        self._skew = skew  # how far the daemon's clock is ahead of the system's
        self._sequencer = Sequencer(positions, self._now(), settings.silent_seconds)
        self._requester = Requester(settings, self._now())
        self._selector = selectors.DefaultSelector()
        self._request_sockets = {server: udp_socket() for server in settings.rerequest}
        for server, request_socket in self._request_sockets.items():
            prepare(request_socket)
            self._selector.register(request_socket, selectors.EVENT_READ, server)
        self._lines = Lines(settings, self._selector)
        self._clock_offset = time.time() - time.monotonic()
        self._batch = Heard(positions)
        self._last_state: object = None
        self._junk_hour, self._junk_kept = 0.0, 0
        self._outbox: SimpleQueue[Heard | None] = SimpleQueue()
        # Counts of messages. Only one thread changes each, so they need no lock.
        self._queued = self._written = 0

    def run(self, is_stopped: threading.Event) -> None:
        tick_at = time.monotonic()
        while not is_stopped.is_set():
            if (began := time.monotonic()) >= tick_at:
                self._adjust_for_clock_step()
                self._lines.keep_open(began)
                self._request_missing()
                self._pass_to_parent()
                # With thousands of gaps the work above is slow. It is then done less often, so that
                # most of the time is left for receiving.
                tick_at = began + min(max(_BUSY_TICK, 5 * (time.monotonic() - began)), _IDLE_TICK)
            idle = 0 if self._batch.packets else self._requester.due - self._now()
            self._receive(max(tick_at - time.monotonic(), min(idle, _IDLE_TICK), 0))
        self._receive(0)
        self._pass_to_parent()
        self._outbox.put(None)

    def write(self, pipe: IO[bytes]) -> None:
        with suppress(OSError):  # the parent has died
            while batch := self._outbox.get():
                _send(pipe, batch)
                self._written += len(batch.messages)

    def _now(self) -> float:
        return time.time() + self._skew

    def _adjust_for_clock_step(self) -> None:
        """Moves the timers back if the system clock has been set back.

        The timers use the time of day, so requests would otherwise wait for the clock to catch up.
        """
        offset = time.time() - time.monotonic()
        if (step := self._clock_offset - offset) > _SMALLEST_CLOCK_STEP:
            self._sequencer.set_back(step)
            self._requester.set_back(step)
        self._clock_offset = offset

    def _receive(self, seconds: float) -> None:
        if not self._selector.get_map():
            time.sleep(seconds)
            return
        for key, _ in self._selector.select(seconds):
            assert isinstance(key.fileobj, socket.socket)
            is_reply, now = key.fileobj is self._request_sockets.get(key.data), self._now()
            if not is_reply:
                self._lines.note_packet(key.data, time.monotonic())
            for _ in range(_DATAGRAMS_A_TURN):
                try:
                    datagram = key.fileobj.recv(_LARGEST_DATAGRAM)
                except OSError:  # nothing is left to read, or a request was refused by its host
                    break
                # If the parent has stalled and the queue is full, the datagram is dropped. That
                # leaves a gap, which is asked for later.
                if self._queued - self._written < _MOST_WAITING:
                    self._take(datagram, key.data, is_reply, now)

    def _take(self, datagram: bytes, line: str, is_reply: bool, now: float) -> None:
        batch = self._batch
        batch.packets[line] += 1
        packet, fault = unframe(datagram)
        if packet:
            messages, is_current = self._sequencer.take(packet, now, is_reply=is_reply)
            batch.messages += messages
            batch.is_alive |= is_current
            if is_reply and messages:
                self._requester.note_answer(line, now)
        if fault:
            if now // 3600 != self._junk_hour:
                self._junk_hour, self._junk_kept = now // 3600, 0
            batch.junk_count += 1
            if self._junk_kept < _MOST_JUNK_AN_HOUR:
                self._junk_kept += 1
                batch.junk.append(Junk(line, fault, datagram))

    def _request_missing(self) -> None:
        if asked := self._requester.next_request(self._sequencer, self._now()):
            server, request = asked
            with suppress(OSError):  # the request is repeated, like any that gets no answer
                self._request_sockets[server].sendto(request.to_bytes(), split_endpoint(server))

    def _pass_to_parent(self) -> None:
        batch = self._batch
        batch.positions, batch.faults = self._sequencer.positions(), dict(self._lines.faults)
        batch.buffer_bytes = self._lines.buffer_bytes
        state = batch.positions, batch.faults
        if batch.packets or state != self._last_state:
            self._queued += len(batch.messages)
            self._outbox.put(batch)
            self._batch, self._last_state = Heard(batch.positions), state


def _send(pipe: IO[bytes], value: object) -> None:
    pickle.dump(value, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def serve() -> NoReturn:
    """The child process's main function."""
    # A service manager sends SIGTERM to every process of the service. The child ignores it, so that
    # the parent can take the last batch and then stop the child itself.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        listener = _Listener(*pickle.load(sys.stdin.buffer))
    except (EOFError, pickle.UnpicklingError):
        os._exit(0)
    is_stopped = threading.Event()

    def await_the_end() -> None:
        os.read(sys.stdin.fileno(), 1)
        is_stopped.set()

    threading.Thread(target=await_the_end, daemon=True).start()
    writer = threading.Thread(target=listener.write, args=[sys.stdout.buffer], daemon=True)
    writer.start()
    listener.run(is_stopped)
    writer.join(_STOP_SECONDS)
    os._exit(0)  # a usual exit would flush standard output, and complain if the parent is gone
