"""Fetches one instrument's trades for one day. It returns all of them, or raises an error."""

import json
import logging
from contextlib import suppress
from datetime import date
from typing import NamedTuple

from monitor.config.sources import FinraSettings
from monitor.market.clock import Clock
from monitor.market.instruments import Instrument
from monitor.market.trade import RejectedRow, TradeReport
from monitor.sources.finra.answers import (
    FinraError,
    Page,
    Record,
    RejectedQueryError,
    parse_date,
    parse_row,
)
from monitor.sources.finra.paging import read_all_pages
from monitor.sources.finra.service import Service

log = logging.getLogger(__name__)

_CONSEQUENCES = {
    "status": "cancels and corrections will look like further trades",
    "second_modifier": "dollar rolls and stipulated trades will look like ordinary ones",
    "special_price": "special-price trades will look like ordinary ones",
    "as_of": "reversals will look like further trades",
}


class FetchedDay(NamedTuple):
    """All that the service has for one instrument and day."""

    reports: list[TradeReport]
    rejects: list[RejectedRow]

    @property
    def row_count(self) -> int:
        return len(self.reports) + len(self.rejects)


class FinraClient:
    """Reads trades from the service.

    Creating one raises InputError unless the config states that the user has FINRA's permission.
    """

    def __init__(self, settings: FinraSettings, clock: Clock, *, patience: float = 10.0) -> None:
        self._settings = settings
        self._fields = fields = settings.fields
        self._service = Service(settings, clock, patience)
        self._needed = [fields.date, fields.time, fields.price]
        self._optional = [name for _, name in fields if name and name not in self._needed]
        self._latest_day = date.min
        # The latest day's rows that have been parsed, by the text of each row.
        self._parsed: dict[Instrument, dict[str, TradeReport]] = {}
        self.fields_seen: set[str] = set()  # the fields that the service has sent so far
        self.warnings: list[str] = []

    def fetch(self, instrument: Instrument, day: date) -> FetchedDay:
        """The day's rows so far. Raises FinraError if they could not all be read."""
        try:
            rows = self._read_rows(instrument, day)
        except RejectedQueryError:
            self._drop_unknown_fields(instrument, day)
            rows = self._read_rows(instrument, day)
        if day > self._latest_day:
            self._latest_day, self._parsed = day, {}
        # Each poll returns the whole day so far, so only the rows that are new are parsed.
        parsed = self._parsed.setdefault(instrument, {}) if day == self._latest_day else {}
        texts = list(map(repr, rows))
        unfamiliar = [row for row, text in zip(rows, texts, strict=True) if text not in parsed]
        self._check_fields(rows)
        self._check_filters(unfamiliar, instrument.cusip, day)
        fetched = FetchedDay([], [])
        for row, text in zip(rows, texts, strict=True):
            try:
                if text not in parsed:
                    parsed[text] = parse_row(row, instrument.symbol, self._fields)
                fetched.reports.append(parsed[text])
            except ValueError as error:
                origin = f"FINRA {instrument.symbol} {day}"
                fetched.rejects.append(RejectedRow(origin, None, str(error), json.dumps(row)))
        return fetched

    def close(self) -> None:
        self._service.close()

    def _read_rows(self, instrument: Instrument, day: date) -> list[Record]:
        def page_at(offset: int) -> Page:
            return self._query(instrument, day, self._optional, offset, self._settings.page_rows)

        return read_all_pages(page_at, self._fields.time)

    def _query(
        self, instrument: Instrument, day: date, optional: list[str], offset: int, limit: int
    ) -> Page:
        cusip = {"fieldValue": instrument.cusip, "compareType": "EQUAL"}
        dates = {"startDate": day.isoformat(), "endDate": day.isoformat()}
        return self._service.query(
            {
                "fields": self._needed + optional,
                "compareFilters": [{"fieldName": self._fields.cusip, **cusip}],
                "dateRangeFilters": [{"fieldName": self._fields.date, **dates}],
                "sortFields": [self._fields.time],
                "offset": offset,
                "limit": limit,
            }
        )

    def _drop_unknown_fields(self, instrument: Instrument, day: date) -> None:
        """Finds the optional fields that the service turns down, by asking for one at a time."""

        def rejection(optional: list[str]) -> RejectedQueryError | None:
            try:
                self._query(instrument, day, optional, offset=0, limit=1)
            except RejectedQueryError as error:
                return error
            return None

        if error := rejection([]):
            raise RejectedQueryError(
                f"{error}; check finra.dataset, and cusip, date, time and price under "
                "[finra.fields]"
            )
        for key, name in self._fields:
            if name not in self._optional or not rejection([name]):
                continue
            if name in self.fields_seen:
                # Without the field, rows that are already stored would look different, and could be
                # stored again as new trades.
                raise RejectedQueryError(
                    f"the field {name}, which used to come, is turned down; if it has gone for "
                    f'good, set finra.fields.{key} to its new name or to ""'
                )
            self._optional.remove(name)
            self.warnings.append(
                f"FINRA does not know the field {name}, so "
                f"{_CONSEQUENCES.get(key, 'trades are stored without it')}; set "
                f'finra.fields.{key} to its real name, or to ""'
            )
            log.warning(self.warnings[-1])

    def _check_fields(self, rows: list[Record]) -> None:
        returned: set[str] = set().union(*rows)
        if missing := [name for name in self._needed if rows and name not in returned]:
            raise FinraError(f"the rows have no {missing[0]}; correct it under [finra.fields]")
        self.fields_seen |= returned

    def _check_filters(self, rows: list[Record], cusip: str, day: date) -> None:
        """Fails if the service ignored a filter, since its rows would get the wrong symbol."""
        for row in rows:
            if str(row.get(self._fields.cusip) or cusip).strip().upper() != cusip:
                raise FinraError("rows of another CUSIP came; check finra.fields.cusip")
            with suppress(ValueError):
                if parse_date(str(row.get(self._fields.date))) != day:
                    raise FinraError("rows of another day came; check finra.fields.date")
