"""Reads the config. An error never quotes a value, since any value may be a secret."""

import json
import os
import re
import tomllib
from codecs import BOM_UTF8
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from monitor.config.operation import SECRET_VARIABLES, AlertSettings
from monitor.config.root import Config
from monitor.config.section import Section
from monitor.errors import InputError
from monitor.market.calendar import amend_calendar
from monitor.text import printable, shortened

DEFAULT_PATH = Path("tba-monitor.toml")
_LARGEST_FILE = 1_000_000

S = TypeVar("S", bound=Section)

_SYNTAX_HINTS = (
    ("\u00a0", "the line has a no-break space, as pasted text may; type a plain one"),
    ("^```", "remove the line of backticks"),
    ("[\u201c\u201d\u2018\u2019]", 'use straight quotes ("), not curly ones'),
    (r'"[^"]*\\', "put a Windows path in single quotes, as 'C:\\trades'"),
    (r"=\s*(?:True|False|TRUE|FALSE)\b", "write true and false in small letters"),
    (r"=\s*\d+,\d", "write a decimal point, not a comma"),
    (r"=\s*(?!true\b|false\b)[A-Za-z/~.]", "put text in quotes"),
)


def load_config(path: Path | None = None, *, database: str | None = None) -> Config:
    """The config in `path`, else in ./tba-monitor.toml if there is one, else the defaults.

    `database` overrides the file's, and is relative to the working folder. The calendar's
    exceptions take effect at once, for the whole process.
    """
    if path is None and os.path.lexists(DEFAULT_PATH):
        path = DEFAULT_PATH
    values = _read_toml(path) if path else {}
    _add_secrets_from_environment(values)
    try:
        config = Config.model_validate(values)
    except ValidationError as error:
        lines = (f"{path}: {line}" for line in describe_invalid_values(error))
        raise InputError("\n".join(lines)) from None
    amend_calendar(config.calendar.closures, config.calendar.early_closes)
    if path:
        config = _with_paths_from(path, config)
        config._path = path.absolute()
    if database is not None and not database.strip():
        raise InputError("--db is empty; give a SQLite file or a PostgreSQL URL")
    if database is None and path and "://" not in config.database:
        database = str(_resolve(path, "database", Path(config.database)))
    return config.model_copy(update={"database": database}) if database else config


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"cannot read the config {path}: {error.strerror}") from None
    if len(content) > _LARGEST_FILE:
        raise InputError(f"{path} is over 1 MB, so it cannot be the config")
    text = _decode(path, content).replace("\r\n", "\n").replace("\r", "\n")
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {describe_syntax_error(error, text)}") from None


def _decode(path: Path, content: bytes) -> str:
    """Decodes the file. TOML is UTF-8, but Windows editors may use a BOM, UTF-16 or cp1252."""
    try:
        # JSON's rule for telling the Unicode encodings apart fits any text that starts in ASCII.
        return content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        lines = enumerate(content.removeprefix(BOM_UTF8).splitlines(), start=1)
        return "\n".join(_decode_line(f"{path}, line {number}", line) for number, line in lines)


def _decode_line(place: str, line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        # In Windows-1252 text an accented letter usually stands alone. Several such bytes in a row
        # are more likely from another code page.
        if re.search(rb"[\x80-\xff]{2}", line.partition(b"#")[0]):
            raise InputError(f"{place}: the encoding is unclear; save the file as UTF-8") from None
        return line.decode("cp1252", errors="replace")


def _add_secrets_from_environment(values: dict[str, Any]) -> None:
    for key, variable in SECRET_VARIABLES.items():
        text = os.environ.get(variable, "").strip()
        if text and isinstance(values.setdefault("alerts", {}), dict):
            values["alerts"][key] = value = text.split() if key.endswith("urls") else text
            try:
                AlertSettings.model_validate({key: value})
            except ValidationError as error:
                complaint = describe_invalid_values(error)[0].removeprefix(f"{key}: ")
                raise InputError(f"{variable} {complaint}") from None


def _with_paths_from(file: Path, section: S, prefix: str = "") -> S:
    """The section, with each relative path in it made to start from the config file's folder."""
    changes: dict[str, Any] = {}
    for name, value in section:
        if isinstance(value, Section):
            changes[name] = _with_paths_from(file, value, f"{prefix}{name}.")
        elif isinstance(value, Path):
            changes[name] = _resolve(file, prefix + name, value)
    return section.model_copy(update=changes)


def _resolve(file: Path, key: str, path: Path) -> Path:
    # In double quotes, the \t of "C:\trades" is read as a tab without any complaint.
    if any(character < " " for character in str(path)):
        raise InputError(
            f"{file}: {key} holds a control character; put a Windows path in single quotes"
        )
    try:
        return file.parent / path.expanduser()
    except RuntimeError:
        raise InputError(f"{file}: {key} starts with the ~ of an unknown user") from None


def describe_syntax_error(error: tomllib.TOMLDecodeError, text: str) -> str:
    """The parser's complaint, with advice if the line shows a common slip."""
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1 if number else -1]
    hint = next((hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line)), None)
    return f"not valid TOML: {printable(str(error))}" + (f"; {hint}" if hint else "")


def describe_invalid_values(error: ValidationError) -> list[str]:
    """A line for each key that is unknown or has a wrong value."""
    lines = []
    for problem in error.errors(include_input=False):
        path = tuple(part for part in problem["loc"] if isinstance(part, str))
        key = ".".join(printable(shortened(part, 40)) for part in path)
        if problem["type"] == "extra_forbidden":
            lines.append(f"unknown key {key}; {_suggest(path)}")
        elif problem["type"] == "model_type":
            lines.append(f"{key} should be a section, headed [{key}]")
        else:
            lines.append(f"{key}: {re.sub(r'^(Value error,|Input) ', '', problem['msg'])}")
    return lines


def _suggest(path: tuple[str, ...]) -> str:
    table, name = path[:-1], path[-1].lower().replace("-", "_")
    keys = {place: list(section.model_fields) for place, section in Config.walk()}
    # The same key in another table is a better guess than a similar key in this one.
    for cutoff in (1.0, 0.8, 0.6):
        for place in sorted(keys, key=lambda place: place != table):
            if close := get_close_matches(name, keys[place], n=1, cutoff=cutoff):
                where = f" under [{'.'.join(place)}]" if place else " above the first section"
                return f"did you mean {close[0]}{'' if place == table else where}?"
    return f"the keys there are {', '.join(keys.get(table, []))}"
