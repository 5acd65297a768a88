"""The channels that Apprise reaches: email, Teams and many others.

Apprise is made for sending once and forgetting. This file adapts it to a queue that retries:
each recipient of a URL is a channel of its own, and each part of a long message is a post of
its own, so that a retry repeats nothing that has already arrived.
"""

import hashlib
import json
import logging
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from copy import copy, deepcopy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from apprise import Apprise, AppriseAsset
from apprise.attachment.file import AttachFile
from apprise.plugins import url_to_dict
from apprise.plugins.email import NotifyEmail

from monitor.alerts.posting import LATE_ANSWER_SECONDS, MESSAGE_REFUSED, Channel, Post, SendError
from monitor.market.clock import Clock
from monitor.text import shortened
from monitor.transport import TLS_FAILED

# These apply unless the URL itself sets the option.
_DEFAULTS = {
    "overflow": "split",  # Apprise would send an overlong text whole, for the service to refuse
    "redirect": False,  # it would follow one to a log-in page, and call that delivered
    "cto": LATE_ANSWER_SECONDS,  # it would give up on the connection after 4 seconds,
    "rto": LATE_ANSWER_SECONDS,  # and likewise on the answer
}
# By default these two services would treat each alert as a note on an existing incident. There is
# no such incident, so nothing would be sent.
_DEFAULTS_BY_SCHEME = {"opsgenie": {"action": "new"}, "jira": {"action": "new"}}
# These options of a URL are left out of a channel's identity, so that changing one of them does not
# lose the channel's queue.
_OPTIONS_OUTSIDE_IDENTITY = {
    *_DEFAULTS,
    *("verify", "format", "emojis", "tz", "store", "retry", "wait", "optional"),
    *("user", "pass", "password", "mode", "from", "name", "reply", "to", "cc", "bcc"),
}
_MAIL_REFUSED = (552, 554)  # too large, or taken for spam
_LONGEST_TITLE = 120

# Apprise explains a failure only in its log, which also holds addresses and passwords. So the log
# is searched for these patterns, and the user is shown our own words for the cause.
_CAUSES = (
    (r"certificate|ssl|tls", f"{TLS_FAILED}, or SSL_CERT_FILE for email"),
    (r"timed out", "the server did not answer in time"),
    (r"authenticat", "the server did not accept the login"),
    (r"connection error|refused", "the connection failed"),
)
_captured_log: ContextVar[list[str]] = ContextVar("captured_log")


class Recipient(NamedTuple):
    service: Any  # an Apprise plugin that sends to this recipient alone; None if it is malformed
    digest: str  # identifies the recipient, and gives no secret away
    mail_address: str | None = None


def recipients_of(url: str) -> list[Recipient]:
    """Each recipient that the URL names. Raises ValueError if Apprise cannot use the URL."""
    logging.getLogger("apprise").addFilter(_capture_record)
    logging.getLogger("apprise").setLevel(logging.DEBUG)
    with _capturing_log() as log_lines:
        parsed = url_to_dict(url)
        whole = _service(parsed) if parsed else None
    if parsed is None or whole is None:
        raise ValueError
    if isinstance(whole, NotifyEmail):
        parsed["fullpath"] = None  # the path of a mail URL only lists recipients
        recipients = _mail_recipients(parsed, whole)
    else:
        recipients = _other_recipients(parsed, whole)
    # Apprise leaves out a malformed recipient, and then reports success. Here that becomes a
    # channel that always fails, so that someone notices.
    if any(re.match(r"(Dropped|Dropping|Ignoring) invalid", line) for line in log_lines):
        recipients.append(Recipient(None, _digest(parsed, [], ["malformed"])))
    return recipients


def _mail_recipients(parsed: dict[str, Any], whole: Any) -> list[Recipient]:
    """Everyone in to, cc and bcc gets a mail of their own.

    Apprise would send each cc a copy for every address in to, and would count a mail as failed
    if any one of its recipients was refused.
    """
    addresses = [address for _, address in whole.targets] + sorted(whole.cc | whole.bcc)
    return [
        Recipient(
            _service(parsed | {"targets": [address], "cc": None, "bcc": None}),
            _digest(parsed, [], [address.lower()]),
            address,
        )
        for address in dict.fromkeys(addresses)
    ]


def _other_recipients(parsed: dict[str, Any], whole: Any) -> list[Recipient]:
    """One recipient for each chat, topic or number, unless one request serves them all."""
    targets = list(dict.fromkeys(parsed.get("targets") or []))
    services = [_service(parsed | {"targets": [target]}) for target in targets]
    # The `len` of an Apprise service is the number of requests that it makes. The targets are
    # separated only if that takes the same number of requests in all.
    if services and None not in services and sum(map(len, services)) == len(whole):
        return [
            Recipient(service, _digest(parsed, targets, [target]))
            for service, target in zip(services, targets, strict=True)
        ]
    return [Recipient(whole, _digest(parsed, targets, targets))]


def _service(parsed: dict[str, Any]) -> Any:
    asset = AppriseAsset(app_id="tba-monitor", app_desc="tba-monitor")
    defaults = _DEFAULTS | _DEFAULTS_BY_SCHEME.get(parsed["schema"], {})
    return Apprise.instantiate(defaults | deepcopy(parsed), asset=asset)


def _digest(parsed: dict[str, Any], all_targets: list[str], own_targets: list[str]) -> str:
    """A short hash of where messages go. The login and the URL's other recipients are left out.

    A token in the URL is hashed with the rest, since it is often all that tells two chats apart.
    """
    path = NotifyEmail.split_path(parsed.get("fullpath") or "")
    location = [part for part in (parsed.get("host"), *path) if part not in all_targets]
    user = None if parsed.get("password") else parsed.get("user")
    options = {k: v for k, v in parsed.get("qsd", {}).items() if k not in _OPTIONS_OUTSIDE_IDENTITY}
    identity = [user, location, parsed.get("port"), options, sorted(map(str, own_targets))]
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:8]


class MalformedRecipient(Channel):
    """Stands for an invalid address in a URL. It always fails, so that a problem is reported."""

    def _posts(self, text: str, attachment: Path | None) -> list[Post]:
        raise SendError("a recipient in its URL is not a valid address")


class AppriseChannel(Channel):
    def __init__(self, name: str, subject: str, service: Any, clock: Clock) -> None:
        super().__init__(name, subject, clock, service.request_rate_per_sec)
        # Apprise keeps to a rate limit by the time of day, so after the clock is set back an hour
        # it would sleep for an hour. `Channel` keeps to the limit instead. Apprise now sleeps only
        # when the service itself asks for a pause.
        service.throttle = lambda last_io=None, wait=None: time.sleep(max(wait or 0, 0))
        self._service = service

    def _posts(self, text: str, attachment: Path | None) -> list[Post]:
        """Lets Apprise format the text and split it into parts, without sending them.

        Apprise has no method for that. So a copy of the service is told to send the message, with
        its `send` replaced by a function that collects the parts.
        """
        file = None
        if attachment and self._service.attachment_support and attachment.is_file():
            file = AttachFile(str(attachment), name=f"{attachment.parent.name}{attachment.suffix}")
        parts: list[dict[str, Any]] = []
        splitter = copy(self._service)
        splitter.send = lambda **part: parts.append(part)
        title = shortened(text.partition("\n")[0], _LONGEST_TITLE)
        with suppress(Exception):  # the exception's message might hold the URL
            splitter.notify(body=text, title=title, body_format="text", attach=file)
        if not parts:
            raise SendError("Apprise could not prepare the message", is_final=True)
        return [partial(self._post, part) for part in parts]

    def _post(self, part: dict[str, Any]) -> None:
        with _capturing_log() as log_lines:
            if not self._service.send(**part):
                raise _failure(log_lines)


@contextmanager
def _capturing_log() -> Iterator[list[str]]:
    """Collects what Apprise logs on this thread."""
    token = _captured_log.set(log_lines := list[str]())
    try:
        yield log_lines
    finally:
        _captured_log.reset(token)


def _capture_record(record: logging.LogRecord) -> bool:
    """Keeps Apprise's log from every handler, since its lines hold addresses and passwords."""
    _captured_log.get([]).append(record.getMessage())
    return False


def _failure(log_lines: list[str]) -> SendError:
    """The cause in our own words, from what Apprise logged."""
    starts = ("Failed", "Socket Exception", "A Connection", "Connection error")
    complaints = "\n".join(line for line in log_lines if line.startswith(starts))
    if status := re.search(r"error=(\d{3})\b", complaints):
        return SendError(f"HTTP {status[1]}", is_final=int(status[1]) in MESSAGE_REFUSED)
    # smtplib writes a refused recipient as {'a@example.com': (550, b'...')}.
    if status := re.search(r"': \(([45]\d\d), b['\"]", complaints):
        return SendError(f"the mail server refused this recipient, with code {status[1]}")
    if status := re.search(r"\(([45]\d\d), b['\"]", complaints):
        is_final = int(status[1]) in _MAIL_REFUSED and "Connection error" not in complaints
        return SendError(f"the mail server refused, with code {status[1]}", is_final=is_final)
    causes = (cause for sign, cause in _CAUSES if re.search(sign, complaints, re.IGNORECASE))
    return SendError(next(causes, "the service did not take the message"))
