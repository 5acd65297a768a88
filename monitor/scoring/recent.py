"""Scores only the latest trades of a day, so that a streamed trade need not wait for the cycle.

Modelling a whole busy day for each new trade would be too slow. Old prints have little effect on
the present fair price, so the last minutes can be judged from their own trades and a short history
of each symbol. Earlier trades keep their scores until the next cycle scores the whole day.
"""

from dataclasses import replace
from datetime import date
from functools import cache

import numpy as np

from monitor.market.trade import Pattern
from monitor.scoring.board import Board
from monitor.scoring.leads import Role
from monitor.scoring.model import Fit
from monitor.scoring.paths import DayPath
from monitor.scoring.window import Mask, Scores, Window, latest

_SECONDS_BEFORE = 600  # trades this long before a new one are scored again with it
# How many earlier trades of each symbol and day are kept. Outright trades get the long history.
# Special trades, such as the legs of rolls, get the short one, since a drop hardly moves. So do the
# outright trades of earlier days if the stack is busy today, since today's then say enough.
_HISTORY, _SHORT_HISTORY = 100, 20


class RecentBoard(Board):
    """A board that sees only recent trades. Make a new one each time that a stack is scored.

    It takes the leads' earlier fair prices from `whole`, the board that has all the trades. `known`
    holds the stored scores of the stack's day, and `is_new` marks the trades that have none yet.
    """

    def __init__(self, whole: Board, role: Role, known: Scores, is_new: Mask) -> None:
        super().__init__(whole.leads, whole.source, whole.settings)
        self._whole, self._role, self._known = whole, role, known
        self._day = day = whole.source.trades(role.stack, role.day)
        self._since = day.seconds[is_new].min(initial=day.seconds.max()) - _SECONDS_BEFORE
        self._has_new_leg = bool(is_new[day.legs.trades].any())
        self._recent = cache(self._choose_trades)

    def scores(self, role: Role, fit: Fit | None = None) -> Scores:
        """The whole day's scores: new ones for recent trades, and stored ones for the rest."""
        day, known, (is_kept, _) = self._day, self._known, self._recent(role.stack, role.day)
        fresh = super().scores(role, fit) if self._has_new_leg else self.outright_scores(role, fit)
        is_fresh = is_kept.copy() if is_kept.all() else day.seconds >= self._since
        is_fresh[day.legs.trades] &= self._has_new_leg
        merged = known.copy()
        for name, values in vars(merged).items():
            values[is_fresh] = getattr(fresh, name)[is_fresh[is_kept]]
        if is_kept.all():
            return merged
        # An episode may have begun before the recent trades, so flags are grouped over the day.
        is_roll = merged.pattern == Pattern.ROLL_DROP.value
        grouped = known
        if (merged.is_anomaly != known.is_anomaly).any():
            outright = replace(merged, is_anomaly=merged.is_anomaly & ~is_roll)
            grouped = self.in_episodes(role, day, outright)
        return replace(
            merged,
            pattern=np.where(is_roll, merged.pattern, grouped.pattern),
            episode=np.where(is_roll, merged.episode, grouped.episode),
        )

    def trades(self, stack: str, day: date) -> Window:
        return self._recent(stack, day)[1]

    def paths(self, role: Role) -> list[DayPath]:
        """A lead's fair prices. Today's are recomputed from its recent trades only."""
        if role.day < self._role.day:
            return self._whole.paths(role)
        # Until the lead trades again, the path that was made for one follower serves the next.
        since, paths = self._whole.cached_for_role(
            "recent path", role, lambda: (self._since, self._recent_paths(role))
        )
        return paths if since <= self._since else self._recent_paths(role)

    def _recent_paths(self, role: Role) -> list[DayPath]:
        """The path from the lead's recent trades, after its last whole path if it is busy.

        A busy lead's recent trades do not reach back to the start of the day, so the earlier hours
        are read from the path that the last cycle made.
        """
        recent = super().paths(role)
        if not self._is_busy(role.stack):
            return recent
        earlier = self._whole.last_paths(role)
        return [*earlier, *(replace(path, starts=max(path.starts, self._since)) for path in recent)]

    def _is_busy(self, stack: str) -> bool:
        """Whether the stack has so many outright trades today that this board leaves some out."""
        is_kept, _ = self._recent(stack, self._role.day)
        return not (is_kept | self.source.trades(stack, self._role.day).special).all()

    def _choose_trades(self, stack: str, day: date) -> tuple[Mask, Window]:
        """The trades that this board keeps, as a mask over the day's trades and as a window."""
        window = self.source.trades(stack, day)
        is_kept = window.seconds >= self._since
        outright = _SHORT_HISTORY if day < self._role.day and self._is_busy(stack) else _HISTORY
        for kind, history in ((~window.special, outright), (window.special, _SHORT_HISTORY)):
            is_kept[latest(window, np.flatnonzero(kind & ~is_kept), history, window.series)] = True
        return is_kept, window[is_kept]
