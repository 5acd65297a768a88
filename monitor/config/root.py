"""The config as a whole, and the commented example that `init` makes from its descriptions."""

import json
import re
import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Self

from pydantic import Field

from monitor.config.detection import ModelSettings
from monitor.config.files import FileSettings
from monitor.config.operation import (
    AlertSettings,
    CalendarSettings,
    DaemonSettings,
    ReportSettings,
    ServeSettings,
)
from monitor.config.section import Section
from monitor.config.sources import FinraSettings, FolderSettings, SpdsSettings, WatchSettings
from monitor.config.stacks import StackSettings

Key = tuple[str, ...]

# The keys that the example sets. All others are commented out, so that a user's config follows the
# defaults of later releases.
_SWITCHES: dict[Key, object] = {("finra", "enabled"): False, ("finra", "have_permission"): False}


class Config(Section):
    """The config of tba-monitor. A key behind a # shows its default, or an example if it has
    none: remove the # to set it. Relative paths start from this file's folder."""

    database: str = Field(
        default="tba-monitor.db",
        min_length=1,
        repr=False,
        description="A SQLite file, or a postgresql:// URL.",
    )
    folder: FolderSettings = Field(default_factory=FolderSettings)
    spds: SpdsSettings = Field(default_factory=SpdsSettings)
    finra: FinraSettings = Field(default_factory=FinraSettings)
    watch: WatchSettings = Field(default_factory=WatchSettings)
    daemon: DaemonSettings = Field(default_factory=DaemonSettings)
    calendar: CalendarSettings = Field(default_factory=CalendarSettings)
    alerts: AlertSettings = Field(default_factory=AlertSettings)
    reports: ReportSettings = Field(default_factory=ReportSettings)
    serve: ServeSettings = Field(default_factory=ServeSettings)
    model: ModelSettings = Field(default_factory=ModelSettings)
    stacks: StackSettings = Field(default_factory=StackSettings)
    files: FileSettings = Field(default_factory=FileSettings)

    _path: Path | None = None

    @property
    def path(self) -> Path | None:
        """The absolute path of the file that this config was read from, if there is one."""
        return self._path

    def overriding(self, section: str, **values: object) -> Self:
        """A copy in which a section has these values, as from options. None changes nothing."""
        given = {key: value for key, value in values.items() if value is not None}
        return self.model_copy(update={section: getattr(self, section).model_copy(update=given)})


def example_config(database: str | None = None) -> str:
    """TOML that describes every key, and changes none but `database`."""
    chosen = _SWITCHES | ({("database",): database} if database else {})
    paragraphs = (text for place in Config.walk() for text in _paragraphs(*place, chosen))
    return "\n\n".join(paragraphs) + "\n"


def _paragraphs(path: Key, section: type[Section], chosen: Mapping[Key, object]) -> Iterator[str]:
    heading = f"\n[{'.'.join(path)}]\n" if path else ""
    yield heading + _comment(section.__doc__ or "")
    for name, field in section.model_fields.items():
        if name in section.subsections():
            continue
        value = chosen.get((*path, name), field.get_default(call_default_factory=True))
        if value is None and field.examples:
            value = field.examples[0]
        mark = "" if (*path, name) in chosen else "#"
        yield f"{_comment(field.description or '')}\n{mark}{name} = {_toml(value)}"


def _comment(text: str) -> str:
    return textwrap.fill(
        " ".join(text.split()),
        width=96,
        initial_indent="# ",
        subsequent_indent="# ",
        break_on_hyphens=False,
    )


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        pairs = ", ".join(
            f"{key if re.fullmatch(r'[A-Za-z0-9_-]+', key) else _toml(key)} = {_toml(item)}"
            for key, item in value.items()
        )
        return f"{{ {pairs} }}" if pairs else "{}"
    return json.dumps(value.as_posix() if isinstance(value, Path) else value, ensure_ascii=False)
