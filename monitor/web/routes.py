"""The Flask app and its routes. Only a POST changes anything."""

import gzip
import mimetypes
from calendar import monthrange
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from datetime import date
from functools import partial
from importlib.metadata import distribution
from pathlib import Path
from threading import Lock
from typing import Any, TypeVar

from flask import Blueprint, Flask, Response, abort, current_app, render_template, request, url_for
from flask.typing import ResponseReturnValue
from prometheus_client import CONTENT_TYPE_LATEST
from sqlalchemy import Connection, Engine
from werkzeug.exceptions import HTTPException
from werkzeug.routing import BaseConverter
from werkzeug.routing import ValidationError as NoMatchError

from monitor.config import Config
from monitor.errors import InputError, MonitorError
from monitor.market.calendar import session_on
from monitor.market.clock import Clock
from monitor.market.times import trading_day
from monitor.market.wording import SIMULATED, day_and_clock, long_day
from monitor.operations.status import Status, read_status
from monitor.reports import YEARS, period_report_files, report_files
from monitor.reports.flags import open_follow_ups
from monitor.reports.lookup import find_episode, login_name
from monitor.store.engines import reading
from monitor.store.queries.snapshots import day_counts, last_review, stack_states
from monitor.store.queries.trades import StoredTrade, trades_in_rows, trades_with_id
from monitor.store.state import is_simulated
from monitor.store.vitals import day_marks
from monitor.text import is_storable, printable
from monitor.web import board, review_queue
from monitor.web.decisions import LARGEST_ROW, record_decision
from monitor.web.guards import Guard, wants_a_page
from monitor.web.metrics import exposition

LARGEST_REQUEST = 8_000_000  # enough for a verdict on 20,000 prints

_DAYS_LISTED = 25
_LIBRARY_FILES = ("bokeh.min.js", "bokeh-api.min.js")
# The report has no script, and carries its own styles and pictures.
_REPORT_POLICY = (
    "default-src 'none'; img-src data:; style-src 'unsafe-inline'; frame-ancestors 'none'"
)

T = TypeVar("T")
routes = Blueprint("desk", __name__)


class _Cache:
    """A small cache whose entries are made again when their version changes.

    An entry is made under the lock, so requests that arrive together share one computation.
    """

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, Lock()
        self._kept: OrderedDict[Hashable, tuple[Hashable, Any]] = OrderedDict()

    def get(self, key: Hashable, version: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            if key not in self._kept or self._kept[key][0] != version:
                self._kept[key] = version, make()
            self._kept.move_to_end(key)
            if len(self._kept) > self._size:
                self._kept.popitem(last=False)
            answer: T = self._kept[key][1]
            return answer


class _Desk:
    """What an app's requests share."""

    def __init__(self, app: Flask, engine: Engine, config: Config, clock: Clock) -> None:
        self.engine, self.config, self.clock = engine, config, clock
        self.guard = Guard(app, config.serve)
        # Every open page asks for the same lists and charts, so each is made once for all of them.
        # Each cache has its own lock, so a slow report does not hold up the list or the charts.
        self.lists, self.charts, self.reports = _Cache(16), _Cache(64), _Cache(2)
        self._follow_ups = _Cache(1)

    def today(self) -> date:
        return trading_day(self.clock.now())

    def status(self) -> Status:
        return read_status(self.engine, self.clock.now(), self.config.reports.folder)

    def pulse(self, day: date) -> board.Facts:
        status = self.status()
        with reading(self.engine) as connection:
            count = self._follow_ups.get(
                None, last_review(connection), lambda: len(open_follow_ups(connection))
            )
            return board.pulse(connection, day, status, self.clock.now()) | {"follow_ups": count}

    def episode_list(self, day: date) -> board.Facts:
        with reading(self.engine) as connection:
            version = board.day_version(connection, day)
            return self.lists.get(day, version, lambda: review_queue.episode_list(connection, day))


class _DayConverter(BaseConverter):
    regex = r"[0-9]{4}-[0-9]{2}-[0-9]{2}"

    def to_python(self, value: str) -> date:
        with suppress(ValueError):
            if (day := date.fromisoformat(value)).year in YEARS:
                return day
        raise NoMatchError


def create_app(engine: Engine, config: Config, clock: Clock) -> Flask:
    mimetypes.add_type("text/javascript", ".js")  # Windows' registry may say otherwise
    app = Flask("monitor.web")
    app.config["MAX_CONTENT_LENGTH"] = LARGEST_REQUEST
    app.url_map.converters["day"] = _DayConverter
    for function in (long_day, month_of, day_and_clock, printable):
        app.add_template_filter(function)
    app.extensions["desk"] = _Desk(app, engine, config, clock)
    app.register_blueprint(routes)
    app.register_error_handler(HTTPException, _refuse)
    app.register_error_handler(MonitorError, _refuse)
    app.after_request(_compress)
    # The calendar takes most of a second to load, which the first visitor should not wait for.
    session_on(trading_day(clock.now()))
    return app


def month_of(day: date) -> dict[str, date]:
    return {
        "first": day.replace(day=1),
        "last": day.replace(day=monthrange(day.year, day.month)[1]),
    }


def _desk() -> _Desk:
    desk: _Desk = current_app.extensions["desk"]
    return desk


@routes.get("/")
@routes.get("/day/<day:day>")
def page(day: date | None = None) -> str:
    desk = _desk()
    release = distribution("bokeh").version
    start = {
        "root": request.script_root,
        "pulse": desk.pulse(day or desk.today()),
        "follows_today": day is None,
        "verdicts": desk.config.serve.verdicts,
        # Without a token the visitor is on this machine, and most likely whoever started it.
        "reviewer": "" if desk.config.serve.token else login_name() or "",
        "library": [url_for(".library", release=release, name=name) for name in _LIBRARY_FILES],
    }
    return render_template("desk.html", start=start)


@routes.get("/days")
@routes.get("/days/before/<day:before>")
@routes.get("/reports/index.html", endpoint="days_from_a_report")
def days(before: date = date.max) -> str:
    with reading(_desk().engine) as connection:
        counts = day_counts(connection, before, _DAYS_LISTED + 1)
        waiting = Counter(group.day for group in open_follow_ups(connection))
        simulated = SIMULATED if is_simulated(connection) else None
    earlier = counts[_DAYS_LISTED - 1].day if len(counts) > _DAYS_LISTED else None
    return render_template(
        "days.html",
        days=counts[:_DAYS_LISTED],
        earlier=earlier,
        follow_ups=waiting,
        simulated=simulated,
    )


@routes.get("/follow-ups")
def follow_ups() -> str:
    with reading(_desk().engine) as connection:
        found = open_follow_ups(connection)
        simulated = SIMULATED if is_simulated(connection) else None
    return render_template("follow-ups.html", follow_ups=found, simulated=simulated)


@routes.get("/reports/<day:day>/", defaults={"name": "index.html"})
@routes.get("/reports/<day:day>/<name>")
def report(day: date, name: str) -> Response:
    """A file of the day's report. It is made from the database, so it has the latest reviews."""
    with reading(_desk().engine) as connection:
        version = board.day_version(connection, day)
    return _report_file(report_files, (day,), version, name)


@routes.get("/reports/<day:first>_<day:last>/", defaults={"name": "index.html"})
@routes.get("/reports/<day:first>_<day:last>/<name>")
def period_report(first: date, last: date, name: str) -> Response:
    with reading(_desk().engine) as connection:
        version = board.version_of(last_review(connection), day_marks(connection))
    return _report_file(period_report_files, (first, last), version, name)


def _report_file(
    make_files: Callable[..., dict[str, bytes]], days: tuple[date, ...], version: str, name: str
) -> Response:
    desk = _desk()
    now = desk.clock.now()
    make = partial(make_files, desk.engine, desk.config, *days, now)
    # A report's caveats depend on the time, so it is also made again every five minutes.
    files = desk.reports.get(days, (version, now.timestamp() // 300), make)
    if name not in files:
        abort(404, "The report has no such file.")
    headers = {"Content-Security-Policy": _REPORT_POLICY}
    return Response(files[name], mimetype=mimetypes.guess_type(name)[0], headers=headers)


@routes.get("/api/<day:day>/pulse")
def pulse(day: date) -> ResponseReturnValue:
    return _desk().pulse(day)


@routes.get("/api/<day:day>/episodes")
def episodes(day: date) -> ResponseReturnValue:
    return _desk().episode_list(day)


@routes.get("/api/<day:day>/trades")
def trades(day: date) -> ResponseReturnValue:
    desk, name = _desk(), request.args.get("stack", "")
    with reading(desk.engine) as connection:
        state = next((each for each in stack_states(connection, day) if each.stack == name), None)
        if state is None:
            return []
        return desk.charts.get(
            (day, name), board.version_of(state), lambda: board.coupons(connection, day, name)
        )


@routes.get("/api/<day:day>/explanation")
def explanation(day: date) -> ResponseReturnValue:
    with reading(_desk().engine) as connection:
        trade = _trade_asked_for(connection, day)
        return review_queue.subject(connection, trade, alone="only" in request.args)


def _trade_asked_for(connection: Connection, day: date) -> StoredTrade:
    row, name = request.args.get("row", type=int), request.args.get("trade", "")
    if row is not None and 0 <= row <= LARGEST_ROW:
        found = [t for t in trades_in_rows(connection, [row]).values() if t.trading_day == day]
    else:
        found = trades_with_id(connection, name, day) if is_storable(name) else []
    # A uid names one trade. A source's id may name both a correction and the trade it replaced.
    found = [t for t in found if t.uid == name] or [t for t in found if t.stands] or found
    if not found and (episode := find_episode(connection, name, day)):
        return episode.trade
    if len(found) != 1:
        many = "More than one" if found else "No"
        abort(404, f"{many} trade of {day} has the id '{printable(name)}'.")
    return found[0]


@routes.post("/api/reviews")
def reviews() -> ResponseReturnValue:
    desk = _desk()
    return record_decision(desk.engine, request.get_json(), desk.clock.now())


@routes.get("/healthz")
def healthz() -> ResponseReturnValue:
    """Says whether all is well. That needs no token, but the details do."""
    desk = _desk()
    try:
        facts = desk.status().as_json()
    except MonitorError as error:
        facts = {"healthy": False, "error": str(error)}
    is_healthy = facts["healthy"]
    return facts if desk.guard.admits() else {"healthy": is_healthy}, 200 if is_healthy else 503


@routes.get("/metrics")
def metrics() -> Response:
    desk = _desk()
    text = exposition(desk.status(), desk.episode_list(desk.today())["counts"])
    return Response(text, content_type=CONTENT_TYPE_LATEST)


@routes.get("/library/<release>/<name>")
def library(release: str, name: str) -> Response:
    """BokehJS, from the installed package. Browsers may keep it, as its address has the release."""
    if name not in _LIBRARY_FILES:
        abort(404)
    path = distribution("bokeh").locate_file(f"bokeh/server/static/js/{name}")
    headers = {"Cache-Control": "private, max-age=31536000, immutable"}
    return Response(Path(str(path)).read_bytes(), mimetype="text/javascript", headers=headers)


def _compress(response: Response) -> Response:
    """Compresses the page's data and BokehJS, which are large, if the client accepts gzip."""
    if request.path.startswith(("/api/", "/library/")):
        response.vary.add("Accept-Encoding")
        if request.accept_encodings["gzip"]:
            response.data = gzip.compress(response.data, compresslevel=1)
            response.content_encoding = "gzip"
    return response


def _refuse(error: Exception) -> Response:
    if isinstance(error, HTTPException):
        status, cause = error.code, error.description or error.name
    else:
        status, text = 400 if isinstance(error, InputError) else 503, printable(str(error))
        cause = f"{text[:1].upper()}{text[1:]}."
    if wants_a_page():
        return Response(render_template("refusal.html", cause=cause), status)
    return Response(f"{cause}\n", status, mimetype="text/plain")
