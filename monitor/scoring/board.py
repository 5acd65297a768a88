"""Builds the model of each stack on the board, from its trades, its lead's prices and its rolls.

Every result depends only on the trades and the settings. Results are cached, together with the
revisions of the trades that they came from. So a lead is modelled once for all its followers, and
again only when those trades change.
"""

import logging
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from datetime import date
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from monitor.config.detection import ModelSettings
from monitor.errors import MonitorError, first_line
from monitor.market.prices import TICK
from monitor.market.times import new_york_moment
from monitor.scoring import detector
from monitor.scoring.dynamics import term_factor
from monitor.scoring.episodes import join_lead_episodes
from monitor.scoring.following import LedWindow
from monitor.scoring.leads import REACH, Contract, Leads, Role, StackDay
from monitor.scoring.model import Fit, with_episodes
from monitor.scoring.paths import DayPath, LeadPath
from monitor.scoring.rolls import Month, Rolls, pair_legs, score_legs
from monitor.scoring.stack_model import Prepared, StackModel
from monitor.scoring.window import Floats, Scores, Window, sliding_window

log = logging.getLogger(__name__)

_T = TypeVar("_T")

# Before a month has traded, it is assumed to be priced like its lead. The standard deviation of
# that guess is this many ticks for each month between the two.
_DROP_SD_TICKS = 6.0
_MONTHS_APART_IF_UNSTATED = 2


class Source(Protocol):
    """Where a board gets its trades and fits."""

    def trades(self, stack: str, day: date) -> Window:
        """The stack's standing trades of the day, which keep their order until they change."""

    def contract(self, symbol: str, day: date) -> Contract | None: ...

    def fit(self, stack: str, day: date, window: Window) -> Fit: ...

    def is_open(self, day: date) -> bool:
        """Whether the day is still being scored live.

        Results that came from live fits must not be reused when the day is scored with hindsight.
        """


class _ImpliedPrices(NamedTuple):
    """Prices that did not trade, but follow from those of other months."""

    coupons: Floats
    seconds: Floats
    prices: Floats
    variance: Floats  # the variance of each price, in squared ticks


_NOTHING_IMPLIED = _ImpliedPrices(*np.empty((4, 0)))


class Board:
    """Gives the model and the scores of any stack on any day.

    The usual call is `board.scores(board.leads.role(stack, day))`. A `Role` names a stack and a
    day, and also the program that leads the board, which decides what the stack is measured
    against.
    """

    def __init__(self, leads: Leads, source: Source, settings: ModelSettings) -> None:
        self.leads, self.source, self.settings = leads, source, settings
        self._cache: dict[tuple[str, date, Hashable], tuple[Hashable, Any]] = {}

    def trades(self, stack: str, day: date) -> Window:
        return self.source.trades(stack, day)

    def prepare(self, role: Role) -> Prepared:
        """The input to the stack's model: its window, with its lead and any implied prices."""
        return self.cached_for_role("window", role, lambda: self._prepare(role, as_back_month=True))

    def model(self, role: Role, fit: Fit | None = None) -> StackModel:
        """The stack's model, using the given fit, or the source's fit if none is given."""
        prepared = self.prepare(role)

        def make() -> StackModel:
            chosen = fit or self.source.fit(role.stack, role.day, prepared.window)
            return StackModel(prepared, chosen, self.settings)

        model = self.cached_for_role("model", role, make)
        if fit and model.fit is not fit and model.fit.to_dict() != fit.to_dict():
            del self._cache["model", role.day, role]
            self._cache.pop(("path", role.day, role), None)
            model = self.cached_for_role("model", role, make)
        return model

    def scores(self, role: Role, fit: Fit | None = None) -> Scores:
        """The scores of the stack's trades of the day, in the order of `Source.trades`."""
        scores = self.outright_scores(role, fit)
        if len(self.trades(role.stack, role.day).legs.trades):
            scores = scores.copy()
            with _logging_failure(f"the rolls of {role.stack!r} on {role.day} are not judged"):
                self._score_legs(role, scores)
        return scores

    def outright_scores(self, role: Role, fit: Fit | None = None) -> Scores:
        """As `scores`, but a roll's leg is judged by its own price and not by the roll's drop."""
        model = self.model(role, fit)
        day = model.prepared.day
        first = len(model.prepared.window.prices) - len(day.prices)
        return self.in_episodes(role, day, model.scores[first:])

    def in_episodes(self, role: Role, day: Window, scores: Scores) -> Scores:
        """Groups the day's flags, and joins them to any episode that they share with the lead."""
        scores = with_episodes(day, scores)
        if scores.is_anomaly.any() and (stack := self.prepare(role).window.followed):
            with _logging_failure(f"the flags of {role.stack!r} join no episode of {stack!r}"):
                lead = role._replace(stack=stack)
                join_lead_episodes(day, scores, self.prepare(lead).day, self.outright_scores(lead))
        return scores

    def turn_to(self, day: date) -> None:
        """Makes this the day being scored, and drops other days' models from the cache.

        Other days' paths and paired rolls take little memory and will be needed again, so those
        within `REACH` of the day are kept.
        """
        self._cache = {
            (kind, of_day, key): kept
            for (kind, of_day, key), kept in self._cache.items()
            if of_day == day or (kind in ("path", "rolls") and abs(of_day - day) <= REACH)
        }

    def cached_for_role(self, kind: str, role: Role, make: Callable[[], _T]) -> _T:
        """Returns the result of `make`, calling it only if the trades behind it have changed.

        Those are the trades of every stack and day that this role's model reads.
        """
        # A program's busiest month takes no prices from rolls, so a roll in another month does not
        # invalidate its results.
        is_busiest = self.leads.is_busiest_month(role)
        inputs = self.leads.inputs(role) if is_busiest else self.leads.inputs_with_rolls(role)
        return self._cached((kind, role.day, role), inputs, make)

    def _cached(
        self, key: tuple[str, date, Hashable], inputs: Iterable[StackDay], make: Callable[[], _T]
    ) -> _T:
        """The cached result, made anew if the inputs' trades changed or the day has closed."""
        revisions = frozenset((each, self.leads.revision(*each)) for each in inputs)
        stamp = revisions, self.source.is_open(key[1])
        if key not in self._cache or self._cache[key][0] != stamp:
            self._cache[key] = stamp, make()
        return self._cache[key][1]

    def _coupons(self, window: Window, day: date) -> Floats:
        contracts = (self.source.contract(symbol, day) for symbol in window.symbols)
        return np.array([contract.coupon if contract else np.nan for contract in contracts])

    # The lead.

    def _prepare(self, role: Role, *, as_back_month: bool) -> Prepared:
        """Builds the input to the stack's model. `_from_rolls` explains `as_back_month`."""
        days = self.leads.window(role.stack, role.day)
        parts = [self.trades(role.stack, day) for day in days]
        own = sliding_window(parts, self.settings)
        paths = [path for each in self.leads.lead_of(role) for path in self.paths(each)]
        if not paths or not len(own.prices):
            return Prepared(own, parts[-1], own, [])

        lead, coupons = LeadPath(paths), self._coupons(own, role.day)
        ours, theirs = (self.leads.activity(stack, role.day) for stack in (role.stack, lead.stack))
        implied, todays_rolls = [], []
        for day, part in reversed(list(zip(days, parts, strict=True))):
            if len(part.legs.trades):
                for rolls, prices in self._from_rolls(role, day, lead, as_back_month):
                    implied.append(prices)
                    todays_rolls += [rolls] * (day == role.day)
        if ours.program == theirs.program:
            apart = _MONTHS_APART_IF_UNSTATED
            if ours.month is not None and theirs.month is not None:
                apart = abs(ours.month - theirs.month)
            implied.append(_priors_before_first_trades(own, coupons, lead, max(apart, 1)))
        added = _ImpliedPrices(*map(np.concatenate, zip(_NOTHING_IMPLIED, *implied, strict=True)))
        if own.special.all() and not len(added.prices):
            return Prepared(own, parts[-1], own, [])
        window = LedWindow(
            symbols=own.symbols,
            series=np.append((added.coupons[:, None] == coupons).argmax(axis=1), own.series),
            seconds=np.append(added.seconds, own.seconds),
            prices=np.append(added.prices, own.prices),
            special=np.append(np.zeros(len(added.prices), bool), own.special),
            lead=lead,
            is_same_program=ours.program == theirs.program,
            coupons=coupons,
            term_factor=term_factor(ours.program) / term_factor(theirs.program),
            implied_variance=added.variance,
        )
        return Prepared(own, parts[-1], window, todays_rolls)

    def paths(self, role: Role) -> list[DayPath]:
        """The stack's fair prices through the day, for its followers to read.

        The list holds one path. It is empty if the stack's window has no ordinary trade, or if its
        model fails. (`RecentBoard` may return two.)
        """

        def make() -> list[DayPath]:
            coupons = self._coupons(self.prepare(role).own, role.day)
            starts = new_york_moment(role.day).timestamp()
            with _logging_failure(f"{role.stack!r} does not lead other stacks on {role.day}"):
                model = self.model(role).conditioned
                if isinstance(model, detector.Conditioned):
                    return [DayPath(role.stack, starts, coupons, model.levels, model.path(starts))]
            return []

        return self.cached_for_role("path", role, make)

    def last_paths(self, role: Role) -> list[DayPath]:
        """The paths as they were last computed, even if more trades have arrived since."""
        kept = self._cache.get(("path", role.day, role))
        return kept[1] if kept else self.paths(role)

    # Rolls.

    def _rolls(self, role: Role, day: date) -> Rolls | None:
        """The day's rolls in the stack's program, or None if the stack can be part of none."""
        program = self.leads.activity(role.stack, day).program
        months = self.leads.months(program, day)
        if role.leading is None or StackDay(role.stack, day) not in months or len(months) < 2:
            return None

        def month(stack: str) -> Month:
            window = self.trades(stack, day)
            settles = self.leads.activity(stack, day).month
            return Month(window, self._coupons(window, day), settles or 0)

        return self._cached(
            ("rolls", day, program),
            months,
            lambda: pair_legs({stack: month(stack) for stack, _ in months}),
        )

    def _from_rolls(
        self, role: Role, day: date, lead: LeadPath, as_back_month: bool
    ) -> Iterator[tuple[Rolls, _ImpliedPrices]]:
        """For each other month, the stack's rolls with it that day and the prices that they imply.

        Usually this stack is the back month (`as_back_month`). A roll then implies a price for it,
        which is the front month's fair price less the drop. For example, if October is fair at
        101-04, a roll into November at a drop of 3 ticks implies that November is at 101-01.

        But a program's busiest month must not take prices from a thinner one. So once November is
        the busiest, the same roll is judged from October's side (`as_back_month` is false): it
        implies November's fair price plus the drop. That price goes into a copy of October's model,
        which serves only to judge such rolls.
        """
        every = self._rolls(role, day)
        if every is None or self.leads.is_busiest_month(role):
            return
        ours, theirs = (every.back, every.front) if as_back_month else (every.front, every.back)
        for stack in sorted(set(theirs.stack[ours.stack == role.stack])):
            other = role._replace(stack=stack)
            if not (as_back_month or self.leads.is_busiest_month(other)):
                continue
            rolls = every[(ours.stack == role.stack) & (theirs.stack == stack)]
            seconds = rolls.back.seconds
            prices, variance = np.full((2, len(seconds)), np.nan)
            with _logging_failure(f"the rolls of {role.stack!r} with {stack!r} are not judged"):
                prices, variance = self._prices_of(other, lead, rolls.coupon, seconds)
            prices += -rolls.drop if as_back_month else rolls.drop
            known = np.isfinite(prices)
            yield (
                rolls[known],
                _ImpliedPrices(rolls.coupon[known], seconds[known], prices[known], variance[known]),
            )

    def _prices_of(
        self, month: Role, lead: LeadPath, coupons: Floats, seconds: Floats
    ) -> tuple[Floats, Floats]:
        """A month's fair price for each coupon and time, or NaN, and its variance in ticks."""
        if month.stack == lead.stack:
            # The spread is measured from this very path, so any error in the path cancels.
            columns, prices = lead.coupons, lead.at(seconds).price
            variances = np.zeros(prices.shape)
        else:
            model = self.model(month)
            curve, columns = model.curve(seconds), self._coupons(model.prepared.own, month.day)
            prices, variances = curve.price, (curve.price_sd / TICK) ** 2
        found = np.full((2, len(seconds)), np.nan)
        rows, same = np.nonzero(coupons[:, None] == columns)
        found[:, rows] = prices[rows, same], variances[rows, same]
        return found[0], found[1]

    def _score_legs(self, role: Role, scores: Scores) -> None:
        """Overwrites the score of each paired leg in `scores` with the score of its roll's drop."""
        every = self._rolls(role, role.day)
        if every is None:
            return
        own = every[(every.front.stack == role.stack) | (every.back.stack == role.stack)]
        # Each roll is judged by the model of one of its two months; `_from_rolls` says which.
        judges = set()
        for front, back in set(zip(own.front.stack, own.back.stack, strict=True)):
            as_back_month = not self.leads.is_busiest_month(role._replace(stack=back))
            judges.add((back if as_back_month else front, as_back_month))
        for stack, as_back_month in sorted(judges):
            judge = role._replace(stack=stack)
            model = self.model(judge) if as_back_month else self._front_model(judge)
            first = 0
            for rolls in model.prepared.rolls:
                entries = first + np.arange(len(rolls.coupon))
                first += len(entries)
                roll_scores = model.scores[entries]
                too_high = model.prepared.window.prices[entries] - roll_scores.fair_price
                fair_drop = rolls.drop + (too_high if as_back_month else -too_high)
                score_legs(
                    scores, role.stack, rolls, roll_scores, fair_drop, self.settings.flag_rolls
                )

    def _front_model(self, role: Role) -> StackModel:
        """A copy of the stack's model, for judging its rolls into the program's busiest month."""

        def make() -> StackModel:
            prepared = self._prepare(role, as_back_month=False)
            return StackModel(prepared, self.model(role).fit, self.settings)

        return self.cached_for_role("front model", role, make)


@contextmanager
def _logging_failure(consequence: str) -> Iterator[None]:
    """Logs an error in the block, with its consequence, and carries on.

    A failure in one stack's model must not leave another stack's trades without scores.
    """
    try:
        yield
    except MonitorError:  # such as an unreachable database, which affects every stack
        raise
    except Exception as error:
        log.warning("%s: %s", consequence, first_line(error))


def _priors_before_first_trades(
    own: Window, coupons: Floats, lead: LeadPath, months: int
) -> _ImpliedPrices:
    """A rough price for each symbol, one second before its first trade.

    It is the lead's price for the same coupon, with a wide variance, and lets even the first print
    be judged. A coupon that the lead lacks gets none.
    """
    firsts = np.full(len(coupons), np.inf)
    np.minimum.at(firsts, own.series, own.seconds)
    symbols, columns = np.nonzero((coupons[:, None] == lead.coupons) & np.isfinite(firsts)[:, None])
    seconds = firsts[symbols] - 1
    prices = lead.at(seconds).price[np.arange(len(symbols)), columns]
    variance = np.full(len(symbols), (_DROP_SD_TICKS * months) ** 2)
    return _ImpliedPrices(coupons[symbols], seconds, prices, variance)
