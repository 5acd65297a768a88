"""Opens the page's port, and runs the app on it under waitress."""

import logging
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread
from typing import Any
from urllib.parse import urlsplit

from sqlalchemy import Engine
from waitress import wasyncore
from waitress.server import create_server

from monitor.config import Config
from monitor.config.operation import ServeSettings
from monitor.errors import InputError, MonitorError
from monitor.market.clock import Clock
from monitor.web.guards import require_token_if_exposed
from monitor.web.routes import LARGEST_REQUEST, create_app

_THREADS = 8
_CONNECTIONS = 500  # a browser keeps up to six open; select() takes 512 on Windows


def listen(settings: ServeSettings) -> socket.socket:
    """The listening socket. Raises before binding if the address needs a token and has none."""
    require_token_if_exposed(settings)
    host = settings.host.strip("[]")
    try:
        found = socket.getaddrinfo(host, settings.port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f"{host!r} is neither an address nor a known name") from None
    family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    try:
        return socket.create_server(address, family=family)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0]
        raise MonitorError(
            f"cannot listen on {host}, port {settings.port}: {cause}; --port chooses another"
        ) from None


@contextmanager
def serving(listener: socket.socket, engine: Engine, config: Config, clock: Clock) -> Iterator[str]:
    """Serves the page from other threads, and gives its address."""
    host, port = listener.getsockname()[:2]
    prefix = urlsplit(config.serve.url or "").path
    # waitress would warn of every request that waits for a thread.
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    channels: dict[int, Any] = {}
    server: Any = create_server(
        create_app(engine, config.overriding("serve", port=port), clock),
        map=channels,
        sockets=[listener],
        threads=_THREADS,
        connection_limit=_CONNECTIONS,
        max_request_body_size=LARGEST_REQUEST,
        url_prefix=prefix,
        ident="tba-monitor",
    )
    stopping = Event()

    def answer() -> None:
        while not stopping.is_set():
            wasyncore.loop(timeout=1, map=channels, count=1)

    thread = Thread(target=answer, name="desk page", daemon=True)
    thread.start()
    try:
        name = socket.gethostname() if host in ("0.0.0.0", "::") else host
        yield f"http://{f'[{name}]' if ':' in name else name}:{port}{prefix}/"
    finally:
        stopping.set()
        server.pull_trigger()
        thread.join()
        server.task_dispatcher.shutdown()  # lets a verdict that is being written finish
        wasyncore.close_all(channels)
