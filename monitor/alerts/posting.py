"""A channel is one recipient of alerts: a Slack webhook, or one address that Apprise reaches.

A channel's URL is a secret, so it never appears in an error or in the channel's name.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from html import escape
from pathlib import Path
from typing import NamedTuple

from pydantic import SecretStr

from monitor.errors import MonitorError
from monitor.market.clock import Clock, Stopped
from monitor.transport import DeadlineError, Transport, awaited, in_background

TIMEOUT_SECONDS = 10.0
# After a try has timed out, its request stays open until it is this old. If the service accepts the
# message in that time, the next try sees the late answer, and does not send the message again.
LATE_ANSWER_SECONDS = 60.0
MESSAGE_REFUSED = (400, 413, 422)  # HTTP statuses that blame the message and not the address

_LONGEST_RETRY_AFTER = 3600.0
_SECONDS_AFTER_A_STOP = 3.0

# Sends one part of a message. It raises SendError, or may return a warning about the answer.
Post = Callable[[], str | None]


class SendError(MonitorError):
    """A try to send failed. The service's answer is never quoted, since it may hold the URL."""

    def __init__(self, reason: str, *, retry_after: float = 0, is_final: bool = False) -> None:
        super().__init__(reason)
        self.retry_after = retry_after
        self.is_final = is_final  # the service refused the message itself, so a retry is in vain
        self.parts_sent = 0  # how many parts of a split message had arrived before this failure


class _Try(NamedTuple):
    outcome: Future[str | None]
    began: float  # on the clock's monotonic scale


class Channel(ABC):
    """Keeps to the service's rate limit, and times out each post. Any thread may call `send`."""

    def __init__(self, name: str, subject: str, clock: Clock, seconds_between: float = 0) -> None:
        self.name = name  # identifies its queue in the table `dispatches`
        self.subject = subject  # what alerts and `status` call it
        self._clock, self._seconds_between = clock, seconds_between
        self._next_turn = clock.monotonic()
        self._open_tries: dict[tuple[str, int], _Try] = {}  # by text and part
        self._sending = threading.Lock()

    def send(self, text: str, attachment: Path | None = None, parts_sent: int = 0) -> str | None:
        """Sends the message, skipping the first `parts_sent` parts, which have already arrived.

        Raises SendError. Returns a warning if there is reason to doubt that anyone will see it.
        """
        warning = None
        with self._sending:
            for part, post in list(enumerate(self._posts(text, attachment)))[parts_sent:]:
                try:
                    warning = self._post_and_wait((text, part), post)
                except SendError as error:
                    error.parts_sent = part
                    raise
        return warning

    def close(self) -> None:  # noqa: B027  most channels keep no connection open
        """Frees the channel's connection."""

    @abstractmethod
    def _posts(self, text: str, attachment: Path | None) -> list[Post]:
        """The posts that carry this message: one, unless it is too long for the service."""

    def _post_and_wait(self, key: tuple[str, int], post: Post) -> str | None:
        """Makes one post, or goes on waiting for the same post if an earlier try timed out."""
        if key not in self._open_tries or self._needs_repeating(self._open_tries[key]):
            self._clock.sleep(self._next_turn - self._clock.monotonic())
            self._next_turn = self._clock.monotonic() + self._seconds_between
            self._open_tries[key] = _Try(in_background(post), self._clock.monotonic())
        outcome = self._open_tries[key].outcome
        try:
            warning = awaited(outcome, TIMEOUT_SECONDS, self._clock)
        except Stopped:
            # The message is on its way. Unless its arrival is recorded, a restart sends it again.
            if not wait([outcome], _SECONDS_AFTER_A_STOP).done or outcome.exception():
                raise
            warning = outcome.result()
        except DeadlineError as error:
            raise SendError(str(error)) from None
        except MonitorError as error:
            del self._open_tries[key]
            raise error if isinstance(error, SendError) else SendError(str(error)) from None
        del self._open_tries[key]
        return warning

    def _needs_repeating(self, earlier: _Try) -> bool:
        """Whether a try that timed out has since failed, or has been waited for long enough."""
        if earlier.outcome.done():
            return earlier.outcome.exception() is not None
        return self._clock.monotonic() - earlier.began > LATE_ANSWER_SECONDS


class Webhook(Channel):
    """Posts JSON as Slack's incoming webhooks expect it, within Slack's limit of one a second."""

    def __init__(self, url: SecretStr, clock: Clock) -> None:
        super().__init__("webhook", "the webhook", clock, seconds_between=1.0)
        self._url = url
        # It has a clock of its own, so that a stop of the daemon does not cut a post short.
        self._transport = Transport(
            url.get_secret_value(), Clock(), timeout=LATE_ANSWER_SECONDS, max_bytes=1_000_000
        )

    def close(self) -> None:
        self._transport.close()

    def _posts(self, text: str, attachment: Path | None) -> list[Post]:
        return [partial(self._post, text)]

    def _post(self, text: str) -> str | None:
        # Slack reads <...> as a link or a mention, whatever `mrkdwn` says.
        body = {"text": escape(text, quote=False), "mrkdwn": False, "unfurl_links": False}
        answer = self._transport.request("POST", self._url.get_secret_value(), json=body)
        if not 200 <= answer.status < 300:
            raise SendError(
                f"HTTP {answer.status}",
                retry_after=min(answer.retry_after(self._clock.now()), _LONGEST_RETRY_AFTER),
                is_final=answer.status in MESSAGE_REFUSED,
            )
        if answer.body.strip() == b"ok":
            return None
        return (
            f'it answered HTTP {answer.status} without Slack\'s "ok". That counts as delivered, so '
            "see that the message arrived; Teams and others belong in alerts.urls"
        )
