"""Connections and transactions, with their failures put in the user's terms."""

import os
import re
import selectors
import sqlite3
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.exc import ArgumentError

from monitor.errors import InputError, MonitorError
from monitor.store.sqlite_file import FileConnection

LOCK_WAIT_SECONDS = 30.0
_LARGE_WRITE = 20_000  # rows

# Text that looks like a server's address. A mistyped URL must be refused, and not be taken for the
# name of a SQLite file, which would then have the password in its name.
_LIKE_A_SERVER = re.compile(r"://|^\s*postgres(ql)?(\+\w+)?:|\bpassword\s*=", re.IGNORECASE)

# One key for each schema, so that monitors that share a server do not wait for each other.
_POSTGRES_WRITE_LOCK = "SELECT pg_advisory_xact_lock(hashtext('tba-monitor.' || current_schema()))"
# A server's own defaults may be anything. These are set for each transaction, since a pooler may
# run each on another server connection, and would pass a session's settings on to other programs.
_POSTGRES_SETTINGS = (
    "SET LOCAL lock_timeout = {milliseconds}; SET LOCAL TIME ZONE 'UTC'; "
    "SET LOCAL DateStyle = ISO; SET LOCAL extra_float_digits = 3"
)


class DatabaseUnavailableError(MonitorError):
    """Locked, full, read-only or unreachable. Nothing was written, and waiting may cure it."""


class DatabaseGoneError(DatabaseUnavailableError):
    """The database was deleted, moved or replaced while it was open. Waiting will not cure it."""


class NoDatabaseError(InputError):
    """There is no database yet, and the command is not one that makes it."""


_LOCKED = "is locked by another program; try again when that has finished"
_FULL = "cannot grow, because the disk is full"
_READ_ONLY = "is read-only"

_SQLITE_CAUSES = {
    sqlite3.SQLITE_BUSY: _LOCKED,
    sqlite3.SQLITE_LOCKED: _LOCKED,
    sqlite3.SQLITE_PROTOCOL: _LOCKED,
    sqlite3.SQLITE_FULL: _FULL,
    sqlite3.SQLITE_READONLY: _READ_ONLY,
    sqlite3.SQLITE_IOERR: "cannot be read or written; the disk may be full or failing",
    sqlite3.SQLITE_CANTOPEN: "cannot be opened; check the permissions of the file and its folder",
}
_POSTGRES_CAUSES = {"55P03": _LOCKED, "53100": _FULL, "25006": _READ_ONLY}
_POSTGRES_DENIED = "42501"
_POSTGRES_NO_TABLE = "42P01"


def explain_failure(context: ExceptionContext, name: str) -> MonitorError | None:
    """The error to raise in place of the driver's, or None to let that through, as for a bug."""
    error = context.original_exception
    if isinstance(error, sqlite3.Error):
        return _explain_sqlite_failure(error, name)
    if context.is_pre_ping:  # the pool is about to reconnect by itself
        return None
    code = getattr(error, "sqlstate", None)
    if code in _POSTGRES_CAUSES:
        return DatabaseUnavailableError(f"the database {name} {_POSTGRES_CAUSES[code]}")
    detail = str(error).partition("\n")[0]
    if code == _POSTGRES_NO_TABLE:
        return DatabaseGoneError(f"the database {name} has lost a table: {detail}")
    if "statement pooling" in detail:
        return InputError(
            f"the database {name} is behind a pooler in statement mode, which allows no "
            "transactions; set its pool_mode to session or transaction"
        )
    if code == _POSTGRES_DENIED:
        return MonitorError(f"the database {name} refused: {detail}")
    if isinstance(error, context.dialect.loaded_dbapi.OperationalError):
        trouble = "failed" if code and not context.is_disconnect else "cannot be reached"
        return DatabaseUnavailableError(f"the database {name} {trouble}: {detail}")
    return None


def _explain_sqlite_failure(error: sqlite3.Error, name: str) -> MonitorError | None:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code in _SQLITE_CAUSES:
        return DatabaseUnavailableError(f"the database {name} {_SQLITE_CAUSES[code]}")
    if str(error).startswith("no such table"):
        return DatabaseGoneError(f"the database {name} has lost a table: {error}")
    if code == sqlite3.SQLITE_NOTADB:
        return InputError(f"{name} is not a database; it was left as it is")
    if code == sqlite3.SQLITE_CORRUPT:
        return MonitorError(f"the database {name} is damaged ({error}); restore it from a copy")
    return None


def parse_location(location: str) -> Path | URL:
    """The SQLite file or the PostgreSQL server that `--db` names."""
    if not _LIKE_A_SERVER.search(location):
        if location.strip() in ("", ":memory:"):
            raise InputError("the database must be a file or a postgresql:// URL")
        # `Path.expanduser` would raise for a file such as ~trades.db, which names no user.
        return Path(os.path.expanduser(location))  # noqa: PTH111
    try:
        url = make_url(location)
    except (ArgumentError, ValueError):
        url = None
    # An @ after the host means that a password was split at an @ of its own. The message therefore
    # does not quote the URL.
    if url is None or (url.host and "@" in f"{url.host}{url.database}"):
        raise InputError(
            "the database URL cannot be read; write it as postgresql://USER:PASSWORD@HOST/NAME, "
            "with %40 for an @ in the password"
        )
    if url.get_backend_name() == "sqlite":
        return parse_location(url.database or "")
    if url.get_backend_name() not in ("postgresql", "postgres"):
        raise InputError(f"{url.get_backend_name()} is not supported; use SQLite or PostgreSQL")
    return url.set(drivername="postgresql+psycopg")


def place_of(engine: Engine) -> Path | URL:
    """The SQLite file or the PostgreSQL server that an engine is connected to."""
    return Path(engine.url.database or "") if engine.dialect.name == "sqlite" else engine.url


def display_name(location: str) -> str:
    """The database's name for messages: never with a password."""
    place = parse_location(location)
    if isinstance(place, Path):
        return str(place)
    return str(
        URL.create("postgresql", place.username, None, place.host, place.port, place.database)
    )


def sqlite_engine(path: Path, name: str, lock_wait: float, mode: str = "rw") -> Engine:
    """The mode is SQLite's: "ro" to read, "rw" to write too, and "rwc" to make the file."""
    path = path.resolve()

    def connect() -> sqlite3.Connection:
        # Unlike `Path.exists`, this does not raise if the folder cannot be read.
        if mode != "rwc" and not os.path.exists(path):  # noqa: PTH110
            raise _gone(path)
        return FileConnection(path, mode, lock_wait)

    return _explained(
        create_engine(URL.create("sqlite", database=str(path)), creator=connect), name
    )


def postgres_engine(url: URL, name: str, lock_wait: float) -> Engine:
    # These notice a server or a network that has gone away. The URL may set others.
    timeouts = {"connect_timeout": "10", "keepalives_idle": "30", "tcp_user_timeout": "60000"}
    # Unless the encoding is named, a database in SQL_ASCII gives bytes in place of text.
    query = timeouts | dict(url.query) | {"client_encoding": "utf8"}
    try:
        engine = create_engine(url.set(query=query), pool_pre_ping=True)
    except ImportError:
        raise MonitorError(
            'PostgreSQL needs the postgres extra: run pip install ".[postgres]" in the checkout'
        ) from None

    @event.listens_for(engine, "connect")
    def prepare(connection: Any, record: Any) -> None:
        asked = "SELECT current_schema(), current_setting('search_path'), pg_backend_pid()"
        schema, search_path, process = connection.execute(asked).fetchone()
        connection.commit()
        if schema is None:
            connection.close()
            raise InputError(
                f"the database {name} has no schema that this user may use in its search_path "
                f"({search_path}); make one with CREATE SCHEMA, or GRANT USAGE on it"
            )
        milliseconds = max(1, round(lock_wait * 1000))
        record.info["settings"] = _POSTGRES_SETTINGS.format(milliseconds=milliseconds)
        # A pooler gives itself away at log-in, by making up a process id that is not the server's.
        record.info["is_pooled"] = process != connection.info.backend_pid
        if record.info["is_pooled"]:
            # A prepared statement stays on one server connection, and the next transaction may get
            # another.
            connection.prepare_threshold = None

    return _explained(engine, name)


def limit_silence(engine: Engine, seconds: float) -> None:
    """Makes a statement fail, as if its connection were cut, when PostgreSQL is silent this long.

    No setting does this. A server that hangs does not enforce its own `statement_timeout`, and its
    machine goes on answering TCP's keepalives. So this replaces `wait`, the method in which a
    psycopg connection waits for every answer.
    """
    if engine.dialect.name == "sqlite":
        return

    @event.listens_for(engine, "connect", insert=True)
    def replace_wait(connection: Any, record: Any) -> None:
        connection.wait = lambda exchange, *_, **__: _wait(connection, exchange, seconds)

    engine.dispose()  # the connections that are already open have no limit


def _wait(connection: Any, exchange: Generator[int, int, Any], seconds: float) -> Any:
    """Runs one of psycopg's exchanges, which yields whenever it must wait to read or to write."""
    try:
        wanted = next(exchange)
        while True:
            with selectors.DefaultSelector() as selector:
                selector.register(connection.fileno(), wanted)
                ready = selector.select(seconds)
            if not ready:
                connection.close()
                raise connection.OperationalError(f"it has not answered for {seconds:g} s")
            [(_, events)] = ready
            wanted = exchange.send(events)
    except StopIteration as finished:
        return finished.value


def is_behind_a_pooler(connection: Connection) -> bool:
    """Whether a program such as PgBouncer stands between this connection and PostgreSQL."""
    return bool(connection.info.get("is_pooled"))


def _explained(engine: Engine, name: str) -> Engine:
    @event.listens_for(engine, "handle_error")
    def explain(context: ExceptionContext) -> MonitorError | None:
        return explain_failure(context, name)

    return engine


@contextmanager
def writing(engine: Engine) -> Iterator[Connection]:
    """A transaction that holds the one write lock from its start, so what it reads stays true."""
    with _connect(engine) as connection, connection.begin():
        if engine.dialect.name == "sqlite":
            connection.exec_driver_sql("BEGIN IMMEDIATE")
        else:
            # At a stricter isolation level, the transaction would not see what other writers
            # committed while it waited for the lock.
            _begin_on_postgres(connection, "READ COMMITTED")
            connection.exec_driver_sql(_POSTGRES_WRITE_LOCK)
        yield connection
        _require_its_file(connection)


@contextmanager
def reading(engine: Engine) -> Iterator[Connection]:
    """One consistent view of the database, which neither waits for a writer nor delays one."""
    with _connect(engine) as connection:
        if engine.dialect.name == "sqlite":
            connection.exec_driver_sql("BEGIN")
        else:
            _begin_on_postgres(connection, "REPEATABLE READ")
        file = _file_of(connection)
        try:
            yield connection
        # This is checked after an error too, since an overwritten file would be its real cause.
        finally:
            if file and file.has_been_overwritten():
                raise DatabaseUnavailableError(
                    f"the database {engine.url.database} changed while it was being read; try again"
                )


def _begin_on_postgres(connection: Connection, isolation: str) -> None:
    settings = connection.info["settings"]
    connection.exec_driver_sql(f"SET TRANSACTION ISOLATION LEVEL {isolation}; {settings}")


def _connect(engine: Engine) -> Connection:
    """A connection from the pool, or a new one if that one cannot see SQLite's latest writes."""
    connection = engine.connect()
    if (file := _file_of(connection)) and file.is_outdated():
        connection.close()
        engine.dispose()
        return engine.connect()
    _require_its_file(connection)
    return connection


def _require_its_file(connection: Connection) -> None:
    """Raises DatabaseGoneError if the SQLite file is no longer at its path.

    All connections are then closed, so later ones open whatever file is at the path by then.
    """
    if (file := _file_of(connection)) and file.has_lost_its_file():
        file.save_what_was_committed()
        connection.close()
        connection.engine.dispose()
        raise _gone(place_of(connection.engine))


def _file_of(connection: Connection) -> FileConnection | None:
    driver = connection.connection.dbapi_connection
    return driver if isinstance(driver, FileConnection) else None


def _gone(path: object) -> DatabaseGoneError:
    return DatabaseGoneError(f"the database {path} was deleted, moved or replaced while in use")


@contextmanager
def room_for(connection: Connection, row_count: int) -> Iterator[None]:
    """Widens SQLite's cache during a large write, which touches pages all over the indexes."""
    if row_count < _LARGE_WRITE or connection.dialect.name != "sqlite":
        yield
        return
    usual = connection.exec_driver_sql("PRAGMA cache_size").scalar_one()
    connection.exec_driver_sql("PRAGMA cache_size = -65536")
    yield
    connection.exec_driver_sql(f"PRAGMA cache_size = {usual}")
