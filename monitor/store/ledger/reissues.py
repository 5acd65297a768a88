"""Works out what a file does to the earlier versions of itself. Nothing here changes the database.

Suppose that delivery 1 had the rows A, B and C, and the file comes again with A, C and D. The new
version becomes delivery 2, which *supersedes* delivery 1. B is marked as withdrawn, and D is
recorded. A and C stay with delivery 1, but count for delivery 2 as well, so they are not stored
twice.

`rules.file_changes` compares two versions of one day, and explains what it means for a file to
roll.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import ColumnElement, Connection

from monitor.errors import InputError
from monitor.market.report_columns import ReportColumns
from monitor.market.times import trading_day
from monitor.market.trade import UNDONE, TradeReport
from monitor.store import delivery_log
from monitor.store.delivery_log import IS_LOADED, LOADED, Delivery, numbered
from monitor.store.ledger import source_rows
from monitor.store.ledger.rules.file_changes import FEW, Comparison, compare, continues
from monitor.store.ledger.rules.identity import UNRECORDED, SourceRow, source_rows_of
from monitor.store.origins import FOLDER, FileOrigin, Reissue, digest_of
from monitor.store.tables import deliveries
from monitor.text import printable

# `deliveries.row_order` lists the keys of a file's rows, for comparison with its next version. It
# also lists some rows that the file no longer has, each with one of these marks before its key.
_CUT_OFF = "-"  # missing from an end of the file, which may be half written
# Seems to have rolled off. It is listed for one more version, in case the file was only half
# written.
_ROLLED_OFF = "<"


class Part(NamedTuple):
    """One day's rows of a batch, with their positions in the whole batch."""

    reports: Sequence[TradeReport]
    positions: NDArray[np.intp]  # rising


@dataclass
class Plan:
    """What is to be done before a file's rows are recorded."""

    delivery: Delivery | None = None  # the one that the rows join. If None, a new one is opened
    superseded: dict[int, Delivery] = field(default_factory=dict)
    dropped: dict[date, set[SourceRow]] = field(default_factory=lambda: defaultdict(set))
    order: list[str] | None = None  # the keys to compare the file's next version with
    # The days on which a watched file may not withdraw too many trades; see `is_too_many`.
    guarded_days: set[date] = field(default_factory=set)
    # The days of a watched file that the user has undone, which must not be loaded again.
    undone_days: set[date] = field(default_factory=set)


class _OldVersion:
    """An earlier version of a file: its delivery's rows, and those of the ones it superseded."""

    def __init__(self, connection: Connection, delivery: Delivery) -> None:
        self._connection, self.delivery = connection, delivery
        self.ids = delivery_log.with_earlier_versions(connection, delivery.id)
        order = delivery_log.row_order(connection, delivery)
        self._positions = {key.lstrip(_CUT_OFF + _ROLLED_OFF): n for n, key in enumerate(order)}
        self._present = self._positions.keys() & order
        self._rolled_off = {key[1:] for key in order if key.startswith(_ROLLED_OFF)}
        # The last version's keys in their order, with any that may only have been cut off.
        self.keys = [key for key in self._positions if key not in self._rolled_off]

    def rows(self, day: date) -> list[SourceRow]:
        rows = source_rows.of_deliveries(self._connection, day, self.ids)
        return list({row.key: row for row in rows}.values())

    def in_last_order(self, rows: list[SourceRow], new_keys: set[str]) -> list[SourceRow]:
        """Puts one day's rows in this version's order, without those that had rolled off.

        If the new version has such rows again, they had not rolled off after all, and are kept. The
        file had only been half written.
        """
        listed = [row for row in rows if row.key in self._positions]
        listed.sort(key=lambda row: self._positions[row.key])
        while listed and listed[-1].key in self._rolled_off and listed[-1].key not in new_keys:
            listed.pop()  # such rows are listed last
        return listed or rows

    def keys_as_read(self) -> set[str]:
        """The keys of the rows that were in the file itself when this version was read.

        That leaves out rows which had rolled off or been cut off by then, as far as that is known.
        """
        if self._positions or self.delivery.source == FOLDER:
            return self._present
        rows = (row for day in self.sizes for row in self.rows(day))
        return {row.key for row in rows if row.delivery == self.delivery.id}

    @cached_property
    def is_watched(self) -> bool:
        """Whether the daemon read this version, or any that it superseded."""
        is_folders = deliveries.c.id.in_(self.ids), deliveries.c.source == FOLDER
        return bool(delivery_log.read_deliveries(self._connection, *is_folders))

    @cached_property
    def sizes(self) -> dict[date, int]:
        return source_rows.count_by_day(self._connection, self.ids)


class NewVersion:
    """A file that has just been read, and that may supersede earlier deliveries.

    `spared` holds the deliveries that the same command has made, since files that are imported
    together never supersede each other. `held_back` holds the days on which the file would withdraw
    too many trades. Nothing is withdrawn on those.
    """

    def __init__(
        self,
        connection: Connection,
        source: str,
        origin: FileOrigin,
        parts: Callable[[], Iterable[Part]],
        spared: Collection[int],
        held_back: Collection[date],
    ) -> None:
        self._connection, self._source, self._origin = connection, source, origin
        self._read_parts, self._spared, self._held_back = parts, spared, held_back
        self._rows = lru_cache(maxsize=1)(self._rows_of_day)  # one day at a time, to spare memory
        self._plan = Plan()

    def plan(self) -> Plan | None:
        """Decides which delivery the file's rows join, and which earlier rows it withdraws.

        Returns None for a watched file whose days the user has all undone. It must not be loaded
        again.
        """
        if self._origin.reissue is Reissue.WATCHED:
            return self._plan_watched()
        plan, origin = self._plan, self._origin
        same = delivery_log.find(self._connection, self._source, origin)
        copies = self._files(deliveries.c.digest == origin.digest)
        for old in self._versions(each for each in copies if each.settings == origin.settings):
            self._drop_misread(old)
        replaced = []
        if origin.replaces is not None:
            replaced = [self._replace_given(origin.replaces)]
        elif origin.reissue is Reissue.REPLACES:
            replaced = self._replace_earlier(copies)
        plan.superseded |= {old.id: old for old in replaced if old != same}
        if same and same.id not in plan.superseded:
            plan.delivery = same
        elif plan.superseded:
            plan.order = self._keys
        return plan

    # The file's own rows.

    @cached_property
    def _parts(self) -> dict[date, list[Part]]:
        by_day = defaultdict(list)
        for part in self._read_parts():
            if part.reports:
                by_day[trading_day(part.reports[0].executed_at)].append(part)
        return dict(sorted(by_day.items()))

    def _rows_of_day(self, day: date) -> list[SourceRow]:
        return [
            row
            for reports, positions in self._parts[day]
            for row in source_rows_of(ReportColumns.of(reports), positions.tolist(), day)
        ]

    @cached_property
    def _keys(self) -> list[str]:
        return [row.key for day in self._parts for row in self._rows(day)]

    @cached_property
    def _key_set(self) -> set[str]:
        return set(self._keys)

    # What `import` and the watched folder share.

    def _files(self, *conditions: ColumnElement[bool]) -> list[Delivery]:
        return delivery_log.read_deliveries(self._connection, IS_LOADED, *conditions)

    def _named_like(self, ending: str) -> list[Delivery]:
        days = list(self._parts)
        return delivery_log.named_like(self._connection, ending, days[0], days[-1]) if days else []

    def _versions(self, found: Iterable[Delivery]) -> list[_OldVersion]:
        unique = {each.id: each for each in found if each.id not in self._spared}
        return [_OldVersion(self._connection, unique[number]) for number in sorted(unique)]

    def _compare(self, old: _OldVersion) -> dict[date, Comparison]:
        """Compares the two versions on each day that both have, beginning with the latest.

        A file may roll if it has gained later rows, or if some of its rows have rolled off before.
        """
        days = list(self._parts)
        days_later = (days[-1] - (old.delivery.last_day or days[-1])).days if days else 0
        found, may_roll = {}, days_later > 0
        for day in reversed(days):
            if rows := old.rows(day):
                was, now = old.in_last_order(rows, self._key_set), self._rows(day)
                has_later_rows = max(r.executed_at for r in now) > max(r.executed_at for r in was)
                may_roll |= has_later_rows or len(was) < len(rows)
                found[day] = compare(was, now, days_later, may_roll=may_roll)
            # The daemon may have stored a later day's new rows while it held an earlier day back.
            may_roll |= old.is_watched
        return found

    def _drop(self, old: _OldVersion, day: date, keys: set[str]) -> None:
        """Plans to withdraw these rows of one day from an earlier version.

        If another file has exactly the same rows that day, it is a copy, and they are withdrawn
        from it too. Otherwise the copy would keep the trades standing.
        """
        if not keys or day in self._held_back:
            return
        by_delivery = defaultdict(list)
        for row in source_rows.select(self._connection, "trading_day = ?", str(day)):
            by_delivery[old.delivery.id if row.delivery in old.ids else row.delivery].append(row)
        whole = {row.key for row in by_delivery[old.delivery.id]}
        for number, rows in by_delivery.items():
            if {row.key for row in rows} == whole:
                delivery = delivery_log.read_delivery(self._connection, number)
                is_file = delivery.name or delivery.first_answer == UNRECORDED
                if number == old.delivery.id or (is_file and delivery.status == LOADED):
                    self._plan.superseded[number] = delivery
                    self._plan.dropped[day].update(row for row in rows if row.key in keys)

    def _drop_absent(self, old: _OldVersion, days: Iterable[date]) -> None:
        for day in days:
            self._drop(old, day, {row.key for row in old.rows(day)} - self._key_set)

    def _drop_misread(self, old: _OldVersion) -> set[str]:
        """Withdraws rows that were once read from these very bytes, but are not read from them now.

        The file has not changed, so another config or an earlier release must have read it
        differently. Returns the keys of those rows.
        """
        read = old.keys_as_read()
        if old.delivery.source != self._source and self._key_set <= read:
            # This is no misreading. `import` reads a last line that has no line end, whereas the
            # daemon waits for the rest of it.
            return set()
        misread = read - self._key_set
        for day in old.sizes if misread else ():
            self._drop(old, day, {row.key for row in old.rows(day)} & misread)
        return misread

    # `import --replaces` and `import --replace`

    def _replace_given(self, number: int) -> Delivery:
        given = delivery_log.read_delivery(self._connection, number)
        if given.status != LOADED:
            raise InputError(f"delivery {given.id} was {given.status}, so it cannot be replaced")
        old = _OldVersion(self._connection, given)
        self._drop_absent(old, old.sizes)
        return given

    def _replace_earlier(self, copies: list[Delivery]) -> list[Delivery]:
        """Finds the deliveries that `import --replace` supersedes, and withdraws what they lose.

        They are the `copies`, which had the same bytes, and the earlier versions with the same
        path. If no version has that path, files with the same name in another folder are taken
        instead.
        """
        name, found = self._origin.name, {}
        same_name = self._named_like(name.replace("\\", "/").rpartition("/")[2])
        for old in self._versions(same_name + copies):
            # A file that ends on the same day is a reissue, however much of it has changed.
            ends_alike = old.delivery.last_day == max(self._parts, default=None)
            changes = {
                d: c for d, c in self._compare(old).items() if ends_alike or c.is_new_version
            }
            if changes or old.delivery in copies:
                found[old] = changes
        if not found:
            raise InputError(
                f"{printable(name)} has no earlier delivery of its days to replace; name one with "
                "--replaces ID (see `deliveries`), or leave out --replace"
            )
        others = [old.delivery for old in found if old.delivery not in copies]
        others = [each for each in others if each.name == name] or others
        if len({each.name for each in others}) > 1:
            raise InputError(
                f"{printable(name)} could replace any of the {numbered([d.id for d in others])}; "
                "say which with --replaces ID"
            )
        chosen = [old for old in found if old.delivery in copies + others]
        for old in chosen:
            if old.delivery in copies:
                self._drop_misread(old)
            self._replace_days(old, found[old])
        return [old.delivery for old in chosen]

    def _replace_days(self, old: _OldVersion, changes: dict[date, Comparison]) -> None:
        """Drops the rows that the file lacks, unless they may have rolled off."""
        for day, change in changes.items():
            is_first_of_several = min(self._parts) == day < max(self._parts)
            has_rolled = change.may_roll and (old.is_watched or is_first_of_several)
            self._drop(old, day, change.dropped if has_rolled else change.absent)
        # The old version may have had a few rows of days that the new one lacks, such as late
        # cancels. Those are withdrawn too. Many such rows are a day in their own right, and stay.
        other_days = {day: size for day, size in old.sizes.items() if day not in self._parts}
        are_few = sum(other_days.values()) <= min(FEW, sum(old.sizes.values()) / 20)
        if are_few and not old.is_watched:
            self._drop_absent(old, other_days)

    # The watched folder.

    def _plan_watched(self) -> Plan | None:
        plan, origin = self._plan, self._origin
        plan.undone_days = self._undone_days()
        if plan.undone_days and plan.undone_days == self._parts.keys():
            return None
        own = self._files(deliveries.c.name == origin.name, deliveries.c.source == self._source)
        versions = self._drop_changes(self._versions(own[-1:] + self._same_file_anywhere()))
        if own and not (self._parts or plan.dropped):  # it is empty for now
            return Plan(own[-1])
        if own and not own[-1].first_day:  # it was empty until now
            versions[own[-1].id] = own[-1]
        if len(versions) == 1 and not plan.dropped:
            plan.delivery = next((each for each in own if each.id in versions), None)
        if plan.delivery:  # the file has only grown, rolled on or been cut short
            plan.delivery.digest, plan.delivery.size = origin.digest, origin.size
            plan.delivery.settings = dict(origin.settings)
        else:
            plan.superseded |= versions
        return plan

    def _drop_changes(self, earlier: list[_OldVersion]) -> dict[int, Delivery]:
        """Withdraws the rows that a watched file has dropped since its `earlier` versions.

        Returns those of the earlier deliveries that the file really is a new version of.
        """
        plan, misread = self._plan, set[str]()
        for old in filter(self._begins_with, earlier):
            misread |= self._drop_misread(old)
        versions, orders = {}, dict[date, list[str]]()
        for old in earlier:
            for day, change in self._compare(old).items():
                if not change.is_new_version or day in plan.undone_days:
                    continue
                versions[old.delivery.id] = old.delivery
                self._drop(old, day, change.dropped)
                # A row that is only read differently now is withdrawn without the check on too
                # many.
                if change.dropped - misread:
                    plan.guarded_days.add(day)
                order = change.order
                # A held-back day keeps its old list of rows, less those that have rolled off. The
                # next version will then show the same changes again.
                if day in self._held_back:
                    kept = {*change.order, *change.dropped}
                    rows = old.in_last_order(old.rows(day), self._key_set)
                    order = [row.key for row in rows if row.key in kept]
                orders[day] = max(orders.get(day, []), order, key=len)
        plan.order = self._order(orders, [old for old in earlier if old.delivery.id in versions])
        return versions

    def _order(self, by_day: dict[date, list[str]], earlier: list[_OldVersion]) -> list[str]:
        """The new `deliveries.row_order`: the rows' keys, marked if the file lacks them."""
        marks = {}
        for day in self._parts:
            for key in by_day.get(day) or [row.key for row in self._rows(day)]:
                marks[key] = "" if key in self._key_set else _CUT_OFF
        for key in (key for old in earlier for key in old.keys if key not in self._key_set):
            marks.setdefault(key, _ROLLED_OFF)
        return [mark + key for key, mark in marks.items()]

    def _same_file_anywhere(self) -> list[Delivery]:
        """The deliveries of the file's days that have its path, or its name outside this folder.

        The file may have been imported by hand, or the folder may have moved.
        """
        name = self._origin.name
        folder = f"{self._origin.folder or name.rpartition('/')[0]}/"
        return [
            each
            for each in self._named_like(name.removeprefix(folder))
            if each.name == name or each.source != FOLDER or not str(each.name).startswith(folder)
        ]

    def _begins_with(self, old: _OldVersion) -> bool:
        """Whether the file begins with the very bytes that the earlier version was read from."""
        path, size = self._origin.path, old.delivery.size
        return bool(path and size and digest_of(path, size) == old.delivery.digest)

    def _undone_days(self) -> set[date]:
        """The file's days that the user has undone, and that should stay undone.

        They do not stay undone if the file's rows have been altered since, or are now read
        differently.
        """
        origin, days = self._origin, set[date]()
        is_same = (deliveries.c.name == origin.name) | (deliveries.c.digest == origin.digest)
        is_undone = deliveries.c.status == UNDONE, deliveries.c.source == self._source
        for old in delivery_log.read_deliveries(self._connection, is_same, *is_undone):
            is_unchanged = (old.digest, old.settings) == (origin.digest, origin.settings)
            order = _OldVersion(self._connection, old).keys
            if is_unchanged or continues(order, self._keys):
                first, last = old.first_day or date.max, old.last_day or date.min
                days |= {day for day in self._parts if first <= day <= last}
        return days
