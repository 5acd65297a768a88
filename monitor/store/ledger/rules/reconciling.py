"""The one function that turns source rows into what stands. docs/schema.md has the same list."""

from collections.abc import Iterable

from monitor.market.trade import CANCELLED, CORRECTED, REVERSED, STANDING, Action
from monitor.store.ledger.rules.by_terms import cancel_by_terms, pair_corrections
from monitor.store.ledger.rules.dealers import mark_mirrors
from monitor.store.ledger.rules.entries import Entry, gather
from monitor.store.ledger.rules.histories import absorb_copies, follow_histories, link_corrections
from monitor.store.ledger.rules.identity import SourceRow

# If several amendments withdraw one version, the kind that is listed first here gives its status.
_STATUSES = {Action.CORRECTION: CORRECTED, Action.REVERSAL: REVERSED, Action.CANCEL: CANCELLED}


def reconcile(rows: Iterable[SourceRow]) -> list[Entry]:
    """Returns the entries, with the status of each version and the target of each amendment.

    1. Rows that say the same thing are one entry.
    2. A correction joins the trade whose id it cites.
    3. A plain row with a correction's terms, in another delivery, is that correction.
    4. A cancel joins the trade whose id it cites. The last version stands unless a cancel ends it.
    5. Any other cancel, and each of FINRA's, withdraws one version that has its time and terms.
    6. Any other correction replaces what the cancel that came with it withdraws.
    7. An amendment that is still unmatched withdraws a standing version, if only one could fit.
    8. Of two dealers' rows of one trade, one stands.
    """
    entries = gather(rows)
    versions = [entry for entry in entries if not entry.terms.is_cancel]
    cancels = [entry for entry in entries if entry.terms.is_cancel]
    if not all(entry.is_trade for entry in entries):
        histories = link_corrections(versions)
        copies = absorb_copies(entries, histories)
        versions = [version for version in versions if version not in copies]
        follow_histories(versions, cancels, histories)
        cancel_by_terms(versions, cancels)
        pair_corrections(versions, cancels)
    for version in versions:
        if actions := {amendment.terms.action for amendment in version.withdrawn_by}:
            version.status = next(status for by, status in _STATUSES.items() if by in actions)
    mark_mirrors([version for version in versions if version.status == STANDING])
    return sorted(versions + cancels, key=lambda entry: entry.arrival)
