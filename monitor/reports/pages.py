"""What every page that is saved to disk shares: its templates, its CSV files, and safe writing.

The pages are the day's report, the report of a period, and those of `verify` and `marks`.
"""

import csv
import os
import re
from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from io import StringIO
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from monitor.market import wording
from monitor.market.off_market import amounts
from monitor.reports.plots.figures import Plot
from monitor.text import counted, printable, shortened, spreadsheet_safe

PAGE = "index.html"


def render(template: str, *, simulated: bool, **values: Any) -> bytes:
    """A page, from a file in `templates`. A page of simulated data says so at its top and foot."""
    return _environment().get_template(template).render(values, simulated=simulated).encode()


def spreadsheet(names: Sequence[str], rows: Iterable[Iterable[Any]]) -> bytes:
    """A CSV file in which a spreadsheet will run no user's text as a formula."""
    text = StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in (names, *rows))
    # Without the byte-order mark, Excel reads UTF-8 as a local code page.
    return text.getvalue().encode("utf-8-sig")


def write_files(folder: Path, files: Mapping[str, bytes], outdated: Iterable[str] = ()) -> None:
    """Writes a page and its files so that a reader never sees half of one.

    Every file is written under a temporary name first. Only then are they renamed, the page
    last. Any other file that matches a pattern in `outdated`, such as "flag-*.png", was left by
    an earlier version of the page, and is deleted.
    """
    page_last = sorted(files, key=lambda name: name == PAGE)
    staged = {name: folder / f".{name}.part" for name in page_last}
    try:
        for name, part in staged.items():
            with part.open("wb") as file:
                file.write(files[name])
                file.flush()
                os.fsync(file.fileno())
        for name, part in staged.items():
            part.replace(folder / name)
    finally:
        for part in staged.values():
            part.unlink(missing_ok=True)
    for path in [path for pattern in outdated for path in folder.glob(pattern)]:
        if path.name not in files:
            path.unlink()


def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("monitor.reports"),
        autoescape=True,
        finalize=_without_control_characters,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    filters = (
        *(wording.clock, wording.short_clock, wording.day_and_clock, wording.long_day),
        *(wording.in_32nds, wording.figure, wording.rich_or_cheap, wording.dollars, wording.face),
        *(wording.weight, wording.chance, wording.traded_drop, amounts, counted, shortened),
    )
    environment.filters |= {function.__name__: function for function in filters}
    environment.filters |= {"number": "{:,}".format, "data_url": _data_url, "unbroken": _unbroken}
    environment.globals["SIMULATED"] = wording.SIMULATED
    return environment


def _data_url(plot: Plot) -> Markup:
    return Markup("data:image/png;base64," + b64encode(plot.png).decode())


def _unbroken(sentence: str) -> Markup:
    """Keeps a price such as "101-08 (2 min before)" from being split at the end of a line."""
    parts = re.split(r"(\d+-\d\d[\d+]?(?: \([\w ]+\))?)", printable(sentence))
    return Markup().join(
        Markup('<span class="whole">{}</span>').format(part) if position % 2 else part
        for position, part in enumerate(parts)
    )


def _without_control_characters(value: Any) -> Any:
    """Writes control characters in users' text as escapes.

    Escaping HTML is not enough: a right-to-left mark would still reverse the figures after it.
    """
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _cell(value: Any) -> Any:
    if isinstance(value, date):
        return value.isoformat()
    return spreadsheet_safe(printable(value)) if isinstance(value, str) else value
