"""Listing what was loaded, and taking it back: `deliveries` and `undo`."""

import json
import sys
from collections.abc import Iterator, Sequence
from datetime import date
from typing import TYPE_CHECKING, Annotated, Any

import typer

from monitor.cli.console import progress_bar
from monitor.cli.load import conclude, open_pipeline
from monitor.cli.options import (
    ConfigOption,
    DatabaseOption,
    TableOrJson,
    TableOrJsonOption,
    day_option,
    load_settings,
)
from monitor.errors import InputError, MonitorError
from monitor.market.prices import format_price
from monitor.market.times import NEW_YORK
from monitor.reports.terminal import columns
from monitor.store.database import opened
from monitor.store.engines import reading
from monitor.store.queries.arrivals import unmatched_amendments
from monitor.text import counted, printable

if TYPE_CHECKING:
    from monitor.store.delivery_log import Delivery
    from monitor.store.ledger.undoing import Undoing


_JSON_FIELDS = (
    *("id", "source", "name", "trading_day", "status", "replaced_by", "loaded_at", "updated_at"),
    *("digest", "size", "settings", "first_day", "last_day"),
    *("row_count", "stored", "known", "cancelled", "rejected", "withdrawn"),
)


def deliveries(
    form: TableOrJsonOption = TableOrJson.TABLE,
    unmatched: Annotated[
        bool,
        typer.Option("--unmatched", help="List the cancels and corrections that found no trade."),
    ] = False,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """List each file, and each source's day, that was loaded."""
    from monitor.store.delivery_log import read_deliveries

    with opened(load_settings(config, db).database) as engine, reading(engine) as connection:
        if unmatched:
            records = unmatched_amendments(connection)
            lines = _amendment_lines(records)
        else:
            found = read_deliveries(connection)
            records = [{name: getattr(each, name) for name in _JSON_FIELDS} for each in found]
            lines = _delivery_lines(found)
    if form is TableOrJson.JSON:
        print(json.dumps(records, indent=2, default=lambda moment: moment.isoformat()))
    elif records:
        print(*lines, sep="\n")
    else:
        print("Every amendment has its trade." if unmatched else "Nothing has been loaded.")


def _delivery_lines(found: Sequence["Delivery"]) -> Iterator[str]:

    rows = [("ID", "Loaded (ET)", "Trades of", "Rows", "New", "Status", "Delivery")]
    for each in found:
        loaded = f"{each.loaded_at.astimezone(NEW_YORK):%Y-%m-%d %H:%M}"
        status = f"replaced by {each.replaced_by}" if each.replaced_by else each.status
        counts = f"{each.row_count:,}", f"{each.stored + each.cancelled:,}"
        rows.append((str(each.id), loaded, _span(each), *counts, status, _described(each)))
    yield from columns(rows, "><<>><")


def _span(delivery: "Delivery") -> str:
    first, last = delivery.first_day, delivery.last_day
    if first is None or last is None:
        return "-"
    return str(first) if first == last else f"{first} +{(last - first).days}d"


def _described(delivery: "Delivery") -> str:
    how = [delivery.source] if delivery.name and delivery.source != "import" else []
    how += [f"{key} {value}" for key, value in delivery.settings.items() if isinstance(value, str)]
    return delivery.title + (printable(f" ({', '.join(how)})") if how else "")


def _amendment_lines(records: Sequence[dict[str, Any]]) -> Iterator[str]:

    rows = [("From", "Action", "Time (ET)", "Symbol", "Price", "Names id")]
    for record in records:
        time = f"{record['executed_at'].astimezone(NEW_YORK):%Y-%m-%d %H:%M:%S}"
        price = "" if record["price"] is None else format_price(record["price"])
        terms = time, record["symbol"], price, record["target_id"] or ""
        rows.append((str(record["delivery"]), record["action"], *terms))
    yield from columns(rows, "><<<<")


def undo(
    delivery: Annotated[int, typer.Argument(metavar="ID", help="As `deliveries` lists it.")],
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first.")] = False,
    withdrawals: Annotated[
        bool,
        typer.Option(
            "--withdrawals", help="Keep its rows, and only restore those that it withdrew."
        ),
    ] = False,
    day: Annotated[
        date | None, day_option("--date", "With --withdrawals: only this day's.")
    ] = None,
    db: DatabaseOption = None,
    config: ConfigOption = None,
) -> None:
    """Take a delivery back, leaving trades, bars and scores as if it had never come."""
    if day and not withdrawals:
        raise InputError("--date goes with --withdrawals; a delivery's own rows are undone whole")
    if withdrawals:
        what, verb, outcome = f"what delivery {delivery} withdrew", "Restore", "restored"
    else:
        what, verb, outcome = f"delivery {delivery}", "Undo", "undone"
    with open_pipeline(load_settings(config, db), create=False) as pipeline:

        def take_back(*, rehearse: bool) -> list[str]:
            """Returns lines that say what changed. A rehearsal leaves the database as it was."""
            if not withdrawals:
                return list(_consequences(pipeline.undo(delivery, rehearse=rehearse)))
            restored = pipeline.undo_withdrawals(delivery, day, rehearse=rehearse)
            lines = [f"  {on}: {count:,}" for on, count in sorted(restored.items())]
            return [f"Trades that stand again: {restored.total():,}", *lines]

        print(*take_back(rehearse=not yes), sep="\n")
        if not yes:
            _ask(f"{verb} {what}?")
            take_back(rehearse=False)
        print(f"{what.capitalize()} is {outcome}.")
        with progress_bar("Scoring stacks and days") as progress:
            result = pipeline.score_pending(None, progress)
        conclude(pipeline, sorted({each.day for each in result.scored}), result.failures)


def _ask(question: str) -> None:
    print(f"{question} [y/N] ", end="", flush=True)
    answer = sys.stdin.readline() if sys.stdin else ""
    if not (answer and sys.stdin.isatty()):
        print()
    if not answer:
        raise InputError("no answer came, so nothing was undone; --yes does not ask")
    if answer.strip().lower() not in ("y", "yes"):
        raise MonitorError("nothing was undone")


def _consequences(done: "Undoing") -> Iterator[str]:
    from monitor.store.delivery_log import numbered

    delivery = done.delivery
    yield f"Delivery {delivery.id}: {_described(delivery)}, {counted(delivery.row_count, 'row')}."
    flagged = f" ({done.flagged:,} flagged)" if done.flagged else ""
    yield f"  Trades that go: {done.gone:,}{flagged}"
    for label, count in (
        ("Trades that stay, as another delivery brought them too", done.shared),
        ("Trades that it had withdrawn, which stand again", done.restored),
        ("Announced flags, which the daemon retracts", done.announced),
        ("Reviewed trades among those that go, whose reviews are kept", done.reviewed),
    ):
        if count:
            yield f"  {label}: {count:,}"
    if done.reinstated:
        yield f"  What it replaced counts again: {numbered([old.id for old in done.reinstated])}."
    if delivery.source == "folder" and delivery.name:
        yield "  The daemon loads the file again only if it is reissued. `import` loads it now."
    elif delivery.source == "finra":
        yield "  If the daemon fetches this day again, its trades come back as a new delivery."
