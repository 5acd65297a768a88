"""Puts a report in the folder of reports, and rewrites the index page that lists them all."""

import datetime
import logging
from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path

from filelock import FileLock
from pydantic import BaseModel, ValidationError

from monitor.errors import InputError, MonitorError
from monitor.reports.pages import PAGE, render, write_files

log = logging.getLogger(__name__)

SUMMARY = "summary.json"

_PLOT_PATTERNS = ("overview.png", "coupon-*.png", "flag-*.png", "by-*.png")
_GENERATOR_TAG = b'<meta name="generator" content="tba-monitor">'
_LOCK_WAIT_SECONDS = 60


class Outcome(StrEnum):
    FLAGGED = "flagged"
    CLEAN = "clean"
    INCOMPLETE = "incomplete"  # no flags, but not every trade was seen and judged
    NO_DATA = "no-data"
    CLOSED = "closed"


class Summary(BaseModel):
    """What the index says of one report. It is stored beside the report's page."""

    date: datetime.date  # for the report of a period, its first day
    outcome: Outcome
    headline: str
    caveats: list[str]
    trades: int
    flagged: int
    unscored: int
    simulated: bool
    episodes: int | None = None  # None in the reports that the first release wrote
    cleared: int | None = None  # trades that stay on record though they are not flagged now
    last_date: datetime.date | None = None  # only for the report of a period

    @property
    def folder(self) -> str:
        return f"{self.date}_{self.last_date}" if self.last_date else f"{self.date}"


def publish(files: Mapping[str, bytes], name: datetime.date | str, folder: Path) -> Path:
    """Writes a report's files into `folder`/`name`, lists it in the index, and returns its page."""
    home = folder / str(name)
    try:
        home.mkdir(parents=True, exist_ok=True)
        # The daemon and an analyst can both be writing here.
        with FileLock(folder / ".lock", timeout=_LOCK_WAIT_SECONDS):
            write_files(home, files, outdated=_PLOT_PATTERNS)
            _write_index(folder)
    except (FileExistsError, NotADirectoryError) as error:
        raise InputError(f"the report cannot go in {home}: a file is in the way") from error
    except OSError as error:
        raise MonitorError(
            f"the report could not be written to {home}: {error.strerror or error}"
        ) from error
    return home / PAGE


def _write_index(folder: Path) -> None:
    index = folder / PAGE
    if index.exists() and _GENERATOR_TAG not in index.read_bytes():
        log.warning("%s is not this program's, so it was left alone and lists no reports", index)
        return
    summaries = []
    for path in folder.glob(f"????-??-??*/{SUMMARY}"):
        try:
            summary = Summary.model_validate_json(path.read_bytes())
        except (OSError, ValidationError):
            log.warning("%s cannot be read; run `report` for it to list it again", path)
            continue
        if path.parent.name == summary.folder and path.with_name(PAGE).exists():
            summaries.append(summary)
    summaries.sort(key=lambda each: (each.last_date or each.date, each.folder), reverse=True)
    write_files(folder, {PAGE: render("index.html", simulated=False, summaries=summaries)})
