"""What the daemon remembers of each file in the watched folder: one row of `state` for each."""

import os
from collections.abc import Iterable
from datetime import date
from typing import NamedTuple

from sqlalchemy import Connection, select

from monitor.store.bulk import delete_rows
from monitor.store.origins import FOLDER
from monitor.store.state import write_state
from monitor.store.tables import state

_PREFIX = "folder.file/"


class WatchedFile(NamedTuple):
    mark: str  # of the version that was last read
    # When reading it first failed, as ISO text. That may only mean that it is still being copied.
    failing_since: str | None = None


def read_watched_files(connection: Connection) -> dict[str, WatchedFile]:
    """What is remembered of each file, keyed by its path within the folder."""
    rows = connection.execute(select(state).where(state.c.key.startswith(_PREFIX)))
    return {row.key.removeprefix(_PREFIX): WatchedFile(**row.value) for row in rows}


def remember_file(connection: Connection, name: str, file: WatchedFile) -> None:
    write_state(connection, _PREFIX + name, file._asdict())


def forget_files(connection: Connection, names: Iterable[str]) -> None:
    delete_rows(connection, state.c.key, [_PREFIX + name for name in names])


def held_back_key(path: str | os.PathLike[str], day: date | None = None) -> str:
    """The key of the problem that is raised when a file would withdraw too much of a day.

    Without a day, the result is the prefix that all such keys of the file share.
    """
    return f"{FOLDER}/held/{os.path.realpath(path)}/{day or ''}"
