"""The ledger of reported rows, from which the standing trades follow.

1. `appending` opens a delivery, and `reissues` withdraws what an earlier version of it had.
2. `sifting` finds which rows are new (`misread_rows` knows those that the first release read
   otherwise). Plain trades go straight into `trades`, and all other rows become `tellings`.
3. `refolding` reads the `neighbourhood` of those, applies the `rules`, and writes the outcome to
   `trades` and `amendments`. `dealers` then pairs the two reports of a trade between dealers.

The outcome follows from the tellings alone, so `undoing` only takes a delivery's away and folds
again. `doubling` finds a delivery that should be undone.
"""

from monitor.store.ledger.appending import Counts, Ledger
from monitor.store.ledger.refolding import Changes
from monitor.store.ledger.rules.identity import identify
from monitor.store.ledger.sifting import Part

__all__ = ["Changes", "Counts", "Ledger", "Part", "identify"]
