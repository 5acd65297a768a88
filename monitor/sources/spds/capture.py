"""Reads the feed from a pcap or pcapng file, as tcpdump and Wireshark write them."""

import logging
import struct
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import dpkt
from dpkt import pcapng

from monitor.config.files import FileSettings
from monitor.errors import InputError
from monitor.market.trade import RejectedRow, TradeReport
from monitor.sources.spds.decoder import Decoder, shown
from monitor.sources.spds.messages import Message, resembles_spds, unframe
from monitor.sources.spds.mold import HEADER_SIZE, Packet
from monitor.sources.spds.sequencing import Sequencer
from monitor.text import counted

log = logging.getLogger(__name__)

_PCAP_MAGICS = (b"\xa1\xb2\xc3\xd4", b"\xa1\xb2\x3c\x4d", b"\xa1\xb2\xcd\x34")
_PCAPNG_MAGIC = b"\n\r\r\n"
_BYTE_ORDERS = {b"\x1a\x2b\x3c\x4d": ">", b"\x4d\x3c\x2b\x1a": "<"}
_VLAN_TAGS = (b"\x81\x00", b"\x88\xa8", b"\x91\x00", b"\x92\x00")
_LARGEST_RECORD = 16 << 20
# How many packets of unknown sessions are kept, and for how many frames a fragment waits for the
# rest of its datagram.
_MOST_HELD = 1000
_MOST_GAPS_SHOWN = 5


def _raw_ip(frame: bytes) -> Any:
    return dpkt.ip6.IP6(frame) if frame[0] >> 4 == 6 else dpkt.ip.IP(frame)


def _after_link_header(ether_type: bytes, payload: bytes) -> Any:
    """Parses what follows a frame's link-layer header, after any VLAN tags.

    The tags are skipped here because dpkt skips them only on Ethernet, and at most two.
    """
    while ether_type in _VLAN_TAGS:
        ether_type, payload = payload[2:4], payload[4:]
    return dpkt.ethernet.Ethernet(bytes(12) + ether_type + payload)


def _ethernet(frame: bytes) -> Any:
    return _after_link_header(frame[12:14], frame[14:])


# How to parse a frame, by the number of its link type in tcpdump's registry.
_LINKS: dict[int, Callable[[bytes], Any]] = {
    1: _ethernet,
    113: lambda frame: _after_link_header(frame[14:16], frame[16:]),  # tcpdump -i any
    276: lambda frame: _after_link_header(frame[:2], frame[20:]),  # the same, since tcpdump 4.99
    **dict.fromkeys((0, 108), lambda frame: _raw_ip(frame[4:])),  # BSD's loopback
    **dict.fromkeys((12, 14, 101, 228, 229), _raw_ip),
}


class Datagram(NamedTuple):
    frame: int  # as Wireshark numbers them
    destination: tuple[bytes, int]
    content: bytes


class _DamageError(Exception):
    """The file cannot be read any further."""


class _CutShortError(_DamageError):
    """The file ends in mid-frame, as when its writer was killed or is still writing."""


def is_capture(head: bytes) -> bool:
    """Whether a file that starts with these twelve bytes or more is a capture."""
    magic = head[:4]
    is_pcapng = magic == _PCAPNG_MAGIC and head[8:12] in _BYTE_ORDERS
    return is_pcapng or magic in _PCAP_MAGICS or magic[::-1] in _PCAP_MAGICS


def read_capture(
    stream: IO[bytes], name: str, settings: FileSettings, passed_over: Counter[str] | None = None
) -> Iterator[TradeReport | RejectedRow]:
    """Yields the rows of each message once, in the file's order, and warns of missing messages.

    `passed_over` counts, by kind, the messages that are no TBA trade.
    Raises InputError if the file is damaged, or holds nothing of the feed.
    """
    decoder, feed = Decoder(settings), _FeedFinder()
    cut_short = None
    try:
        for datagram in read_datagrams(stream):
            messages, fault = feed.take(datagram)
            for message in messages:
                yield from decoder.read(message, name)
            if fault:
                yield RejectedRow(name, datagram.frame, fault, shown(datagram.content))
    except _CutShortError as error:
        cut_short = str(error)
    except _DamageError as error:
        raise InputError(f"{name}: {error}") from None
    if not feed.sessions:
        raise InputError(f"{name}: {cut_short or feed.what_was_there()}")
    if cut_short:
        yield RejectedRow(name, None, cut_short, "")
    if passed_over is not None:
        passed_over.update(decoder.passed_over)
    positions = (position for each in feed.sessions.values() for position in each.positions())
    if gaps := [gap for position in positions for gap in position.missing]:
        total = counted(sum(gap.size or 0 for gap in gaps), "message")
        more = len(gaps) - _MOST_GAPS_SHOWN
        named = [*map(str, gaps[:_MOST_GAPS_SHOWN]), *([f"and {more:,} more"] if more > 0 else [])]
        log.warning(
            "%s lacks %s, which the end-of-day file would fill: %s", name, total, "; ".join(named)
        )


class _FeedFinder:
    """Picks the feed's datagrams out of a capture's other traffic, and drops repeated messages."""

    def __init__(self) -> None:
        self.sessions: dict[str, Sequencer] = {}  # those known to be of SPDS
        self._destinations: set[tuple[bytes, int]] = set()
        # Packets of sessions that are not known to be SPDS, kept in case one turns out to be.
        self._held: deque[Packet] = deque(maxlen=_MOST_HELD)
        self._seen: set[int] = set()
        self._datagrams = self._packets = 0

    def take(self, datagram: Datagram) -> tuple[list[Message], str | None]:
        """Returns the datagram's new messages, and what is wrong with it if it is malformed.

        A malformed datagram is reported only if its session or its destination is known to be the
        feed's.
        """
        packet, fault = unframe(datagram.content)
        self._datagrams += 1
        if packet is None:
            session = datagram.content[:10].decode("latin-1").rstrip(" ")
            if session in self.sessions:
                # A bare header is someone's request to send messages again, which is no fault.
                return [], None if len(datagram.content) == HEADER_SIZE else fault
            return [], fault if datagram.destination in self._destinations else None
        self._packets += 1
        packets = [packet]
        if packet.session not in self.sessions:
            if not any(map(resembles_spds, packet.messages)):
                self._held.append(packet)
                return [], None
            self.sessions[packet.session] = Sequencer()
            packets[:0] = [held for held in self._held if held.session == packet.session]
        self._destinations.add(datagram.destination)
        return [message for each in packets for message in self._new_messages(each)], fault

    def what_was_there(self) -> str:
        """The error message for a capture in which nothing of the feed was found."""
        return (
            f"the capture holds no SPDS messages: it has {counted(self._datagrams, 'UDP datagram')}"
            f", {self._packets:,} of them MoldUDP64"
        )

    def _new_messages(self, packet: Packet) -> Iterator[Message]:
        self.sessions[packet.session].take(packet, 0)
        # A file may hold several days or feeds that use the same session name and numbers. So here
        # a message is a repeat only if its content is the same too.
        for number, content in enumerate(packet.messages, packet.sequence):
            message = Message(packet.session, number, content)
            if (key := hash(message)) not in self._seen:
                self._seen.add(key)
                yield message


def read_datagrams(stream: IO[bytes]) -> Iterator[Datagram]:
    """The UDP datagrams in a capture, with their fragments joined."""
    file = _CheckedFile(stream)
    frames = _pcapng_frames(file) if file.magic == _PCAPNG_MAGIC else _pcap_frames(file)
    fragments = _Fragments()
    number, has_known_link, unknown_link = 0, False, None
    try:
        for number, (link, frame) in enumerate(frames, start=1):
            if link not in _LINKS:
                unknown_link = link
                continue
            has_known_link = True
            fragments.forget_stale(number)
            if found := _find_udp(_LINKS[link], frame, fragments):
                yield Datagram(number, *found)
    except EOFError:
        raise _CutShortError(f"the capture is cut short after frame {number:,}") from None
    except (dpkt.Error, struct.error, ValueError, LookupError):
        raise _DamageError(
            f"the capture is damaged after frame {number:,}; Wireshark's editcap may mend it"
        ) from None
    if unknown_link is not None and not has_known_link:
        raise _DamageError(f"the capture's link type, {unknown_link}, is not one that can be read")


class _CheckedFile:
    """A file that checks each read, since dpkt trusts any stated length and accepts short reads."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._ahead = stream, b""
        self._look_ahead(4)
        self.magic = self._ahead

    def has_more(self) -> bool:
        self._look_ahead(1)
        return bool(self._ahead)

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _LARGEST_RECORD:
            raise ValueError(size)
        self._look_ahead(size)
        content, self._ahead = self._ahead[:size], self._ahead[size:]
        if len(content) < size:
            raise EOFError
        return content

    def _look_ahead(self, size: int) -> None:
        while len(self._ahead) < size and (more := self._stream.read(size - len(self._ahead))):
            self._ahead += more


def _pcap_frames(file: _CheckedFile) -> Iterator[tuple[int, bytes]]:
    reader = dpkt.pcap.Reader(file)
    while file.has_more():
        # The upper bits of the link type only say whether frames end in a checksum.
        yield reader.datalink() & 0xFFFF, next(reader)[1]


def _pcapng_frames(file: _CheckedFile) -> Iterator[tuple[int, bytes]]:
    """Each frame with its link type. dpkt's reader knows only the first section and interface."""
    order = "<"
    links: list[int] = []  # of each interface
    while file.has_more():
        block = file.read(12)
        if block.startswith(_PCAPNG_MAGIC):
            order, links = _BYTE_ORDERS[block[8:]], []
        kind, length, first_word = struct.unpack(f"{order}III", block)
        block += file.read(length - len(block))
        if block[-4:] != block[4:8]:
            raise ValueError("a block's two lengths differ")
        if kind == pcapng.PCAPNG_BT_IDB:
            links += struct.unpack_from(f"{order}H", block, 8)
        elif kind in (pcapng.PCAPNG_BT_EPB, pcapng.PCAPNG_BT_PB):
            layout = "I8xI" if kind == pcapng.PCAPNG_BT_EPB else "H10xI"
            interface, size = struct.unpack_from(order + layout, block, 8)
            yield links[interface], block[28:-4][:size]
        elif kind == pcapng.PCAPNG_BT_SPB:
            yield links[0], block[12:-4][:first_word]


class _Fragments:
    """Joins the IPv4 fragments of datagrams that were too long for the link."""

    def __init__(self) -> None:
        self._pieces: dict[object, dict[int, tuple[bytes, bool]]] = defaultdict(dict)
        self._first_frames: dict[object, int] = {}  # of each unfinished datagram, oldest first
        self._frame = 0

    def forget_stale(self, frame: int) -> None:
        """Drops the oldest unfinished datagram if it is stale. Call it for each frame.

        IP ids are reused, so a leftover fragment could otherwise join a later datagram. `tcpdump -i
        any` leaves such fragments, since it records a frame once for each interface that it passes.
        """
        self._frame = frame
        oldest = next(iter(self._first_frames), None)
        if oldest and frame - self._first_frames[oldest] > _MOST_HELD:
            del self._pieces[oldest], self._first_frames[oldest]

    def join(self, ip: Any) -> bytes | None:
        """The whole datagram, once this fragment completes it."""
        key = ip.src, ip.dst, ip.id
        self._first_frames.setdefault(key, self._frame)
        # dpkt counts the offset in units of eight bytes.
        self._pieces[key][8 * ip.offset] = bytes(ip.data), not ip.mf
        whole = b""
        while (piece := self._pieces[key].get(len(whole))) and piece[0]:
            whole += piece[0]
            if piece[1]:
                del self._pieces[key], self._first_frames[key]
                return whole
        return None


def _find_udp(
    unpack: Callable[[bytes], Any], frame: bytes, fragments: _Fragments
) -> tuple[tuple[bytes, int], bytes] | None:
    """The frame's destination and UDP payload, if it has one.

    It looks through tunnels, but not into the datagram that an ICMP error quotes.
    """
    try:
        layer = unpack(frame)
    except Exception:  # dpkt fails in many ways; if the frame was the feed's, it shows as a gap
        return None
    while isinstance(layer, dpkt.Packet):
        inner = layer.data
        if isinstance(layer, dpkt.ip.IP) and (layer.mf or layer.offset):
            whole = fragments.join(layer) if layer.p == dpkt.ip.IP_PROTO_UDP else None
            inner = dpkt.udp.UDP(whole) if whole and len(whole) >= 8 else None
        if isinstance(inner, dpkt.udp.UDP):
            return (getattr(layer, "dst", b""), inner.dport), bytes(inner.data)
        layer = None if isinstance(inner, dpkt.icmp.ICMP | dpkt.icmp6.ICMP6) else inner
    return None
