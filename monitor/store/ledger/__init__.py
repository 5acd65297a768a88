"""The ledger: the rows that sources gave, and the trades that follow from them.

These words are used throughout:

- A *source row* is a trade or an *amendment* (a cancel, correction or reversal), exactly as a
  source gave it.
- A *batch* is the rows that came at one time: a file, a poll or some messages of the feed.
- A *delivery* is what `undo` takes back: a file, or all of one source's batches of one day.
- A *reissue* is a new version of a file, which replaces the delivery of the old version.
- A trade *stands* if nothing has withdrawn it. Only standing trades are scored.

Every change takes the same three steps, within one transaction:

1. Source rows are recorded (`recorder`), withdrawn by a new version of their file (`reissues`), or
   deleted with their delivery (`undoing`). All are in one table, which `source_rows` reads.
2. For each symbol and day that this touches, `rules.reconciling.reconcile` works out which trades
   stand. It is given that symbol's rows of that day, and any other rows that are linked to them by
   an id.
3. `reconciler` writes the difference to `trades` and `amendments`.

There is one shortcut, `Recorder._stand_alone`. New trades skip step 2 if no other row could cancel,
correct or repeat them.

`doubling` warns when a delivery seems to repeat another with other times, ids or terms.
`misread_rows` recognises the rows that the first release read differently, and `released` keeps the
names that earlier releases offered.
"""

from monitor.store.ledger.reconciler import Changes
from monitor.store.ledger.recorder import Counts
from monitor.store.ledger.reissues import Part
from monitor.store.ledger.released import Ledger, identify

__all__ = ["Changes", "Counts", "Ledger", "Part", "identify"]
