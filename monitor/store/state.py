"""Small facts that must outlive the process, such as resume points. Values are JSON."""

from datetime import date
from typing import Any

from sqlalchemy import Connection, select

from monitor.store.tables import state

_SIMULATED = "simulated"


def read_state(connection: Connection, key: str, default: Any = None) -> Any:
    row = connection.execute(select(state.c.value).where(state.c.key == key)).first()
    return default if row is None else row.value


def write_state(connection: Connection, key: str, value: Any) -> None:
    if not connection.execute(state.update().where(state.c.key == key), {"value": value}).rowcount:
        connection.execute(state.insert(), {"key": key, "value": value})


def passed_over_key(day: date) -> str:
    """The key under which a day's SPDS messages that were not TBA trades are counted, by kind."""
    return f"spds.counts.{day}"


def mark_simulated(connection: Connection) -> None:
    """Records that the trades are simulated, so that reports say so."""
    write_state(connection, _SIMULATED, True)


def is_simulated(connection: Connection) -> bool:
    return bool(read_state(connection, _SIMULATED))
