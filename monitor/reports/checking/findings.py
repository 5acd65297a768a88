"""What `verify` and `marks` found, in sentences that the terminal and the pages share."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence

from monitor.market.prices import TICK
from monitor.market.trade import Pattern
from monitor.market.wording import (
    chance,
    dollars,
    duration,
    face,
    figure,
    in_32nds,
    joined,
    pattern_name,
    rich_or_cheap,
)
from monitor.reports.checking.blotter import MISTYPED, NOT_CHECKED, Checked
from monitor.reports.checking.costs import Breakdown, Total, grand_total
from monitor.reports.checking.marks import Mark
from monitor.reports.checking.own_prints import Exclusion
from monitor.reports.checking.positions import (
    STANDARD_DEVIATIONS,
    CheckedBook,
    CheckedPosition,
    Outcome,
)
from monitor.text import counted, shortened

BLANK = "(blank)"

_MOST_NAMED = 5
_UNCERTAIN_TICKS = 1.0  # a fair price with a larger standard deviation gets a remark


def cell(write: Callable[..., str], value: object, *options: str) -> str:
    """The value as `write` writes it, or a dash if it is not known."""
    return "-" if value is None else write(value, *options)


def hundredths(ticks: float, sign: str = "+") -> str:
    """A number of ticks to two decimals, since dealers differ by fractions of a tick.

    >>> [hundredths(ticks) for ticks in (0.126, -0.001, -250.4)]
    ['+0.13', '0.00', '-250']
    """
    if abs(ticks) >= 100:
        return figure(ticks, sign)
    return "0.00" if abs(ticks) < 0.005 else format(ticks, f"{sign}.2f")


def rounded_face(size: float) -> str:
    """A total of face, which needs no decimals once it is large.

    >>> rounded_face(12_345_678_000), rounded_face(1_250_000)
    ('12,346MM', '1.25MM')
    """
    return f"{size / 1e6:,.0f}MM" if 1e8 <= size < 1e15 else face(size)


def signed_face(position: float) -> str:
    return "-" * (position < 0) + face(abs(position))


def dollar_range(total: Total) -> str:
    if total.gain_dollars_low is None or total.gain_dollars_high is None:
        return "-"
    return f"{dollars(total.gain_dollars_low, '+')} to {dollars(total.gain_dollars_high, '+')}"


def tick_range(total: Total) -> str:
    if total.gain_ticks_low is None or total.gain_ticks_high is None:
        return "-"
    return f"{hundredths(total.gain_ticks_low)} to {hundredths(total.gain_ticks_high)}"


def trade_remarks(row: Checked) -> Iterator[str]:
    """What a reader must know about one row, beyond its figures."""
    if row.is_anomaly and row.residual_ticks is not None and row.z is not None:
        text = f"flagged: {rich_or_cheap(row.residual_ticks, ' ticks')}, z {figure(row.z, '+')}"
        text += f", probability {chance(row.probability)}"
        if row.pattern not in (None, Pattern.SINGLE):
            text += f", like {pattern_name(row.pattern)}"
        is_named = row.tape_trade_id in (None, row.trade_id)
        yield text if is_named else f"{text}; likely {row.tape_trade_id} on the tape"
    if row.left_out_reason == MISTYPED:
        yield f"left out of the totals: the price is {MISTYPED}"
    if row.uncertainty_ticks and row.uncertainty_ticks > _UNCERTAIN_TICKS:
        margin = STANDARD_DEVIATIONS * row.uncertainty_ticks
        worth = f", or {dollars(margin * TICK / 100 * row.size)}," if row.size else ""
        yield f"uncertain: the fair price could be {figure(margin)} ticks{worth} out either way"
    if row.conditions:
        yield f"conditions: {row.conditions.replace(',', ', ')}"
    if row.unscored_reason:
        place = "" if row.symbol else f"{row.file}, line {row.line}: "
        yield f"{NOT_CHECKED}: {place}{row.unscored_reason}"


def blotter_count(rows: Sequence[Checked]) -> str:
    checked = sum(row.left_out_reason != NOT_CHECKED for row in rows)
    flagged = sum(row.is_anomaly or 0 for row in rows)
    outcome = f"; {flagged:,} flagged" if flagged else "; none flagged" if checked else ""
    return f"Checked {checked:,} of {counted(len(rows), 'row')}{outcome}."


def blotter_result(rows: Sequence[Checked]) -> Iterator[str]:
    """The net gain with its interval, and how much of it is owed to flagged trades."""
    total = grand_total(rows)
    if total.gain_ticks is None:
        return
    ticks = f"{hundredths(total.gain_ticks)} ticks"
    if total.gain_dollars is None or total.face is None:
        yield f"On average {ticks} against fair prices (95% interval {tick_range(total)})."
        yield "There are no dollars, as the blotter has no sizes."
        return
    yield (
        f"In all, {dollars(total.gain_dollars, '+')} net against fair prices (95% interval "
        f"{dollar_range(total)}), or {ticks} on {rounded_face(total.face)} of face."
    )
    flagged = [row.gain_dollars or 0 for row in rows if row.is_anomaly and not row.left_out_reason]
    if flagged:
        yield f"Flagged trades account for {dollars(sum(flagged), '+')} of that."


def blotter_caveats(rows: Sequence[Checked]) -> Iterator[str]:
    """Sentences on what the totals leave out, and on any reason to trust them less."""
    reasons = Counter(row.left_out_reason for row in rows if row.left_out_reason)
    if reasons and reasons[NOT_CHECKED] < len(rows):
        parts = [f"{counted(count, 'row')} {reason}" for reason, count in reasons.most_common()]
        yield f"The totals leave out {joined(parts)}."
    mistyped = [row.gain_dollars for row in rows if row.left_out_reason == MISTYPED]
    if plausible := [gain for gain in mistyped if gain is not None]:
        yield (
            f"No print on the tape bears out {len(plausible):,} of the prices that look "
            f"mistyped. If real, that would add {dollars(sum(plausible), '+')}."
        )
    totalled = [row for row in rows if not row.left_out_reason]
    if capped := sum(row.size_capped for row in totalled):
        yield f"Capped sizes understate the dollars of {counted(capped, 'trade')}."
    if dependent := sum(row.is_independent == 0 for row in rows):
        yield (
            f"The fair price is not independent for {counted(dependent, 'trade')}. The blotter "
            "holds most of that day's tape, so its other trades had a say."
        )


def dearer_groups(breakdown: Breakdown) -> str | None:
    """The groups that did worse than the others by more than luck explains, in words."""
    names = [shortened(total.group or BLANK, 40) for total in breakdown.totals if total.is_dearer]
    if not names:
        return None
    return joined(names) if len(names) <= _MOST_NAMED else counted(len(names), "group")


def breakdown_result(breakdown: Breakdown) -> Iterator[str]:
    if dearer := dearer_groups(breakdown):
        yield f"{dearer} cost you more than the rest, by more than luck explains."
    elif any(total.is_dearer is not None for total in breakdown.totals):
        yield f"By {breakdown.column}, none cost you more than the rest beyond what luck explains."


def last_trade(mark: Mark) -> str:
    if mark.last_trade_at is None or mark.last_price is None:
        return "-"
    return f"{in_32nds(mark.last_price)}, {duration(mark.marked_at - mark.last_trade_at)} before"


def position_remarks(position: CheckedPosition) -> Iterator[str]:
    """Why a position has no figure, or why its outcome is unsure."""
    mark, row = position
    if mark.caveat:
        yield mark.caveat if mark.symbol else f"{row.file}, line {row.line}: {mark.caveat}"
    elif row.outcome == Outcome.UNSURE and row.difference_ticks is not None:
        margin = STANDARD_DEVIATIONS * (mark.uncertainty_ticks or 0)
        low, high = (figure(row.difference_ticks + step, "+") for step in (-margin, margin))
        yield f"the difference could be anywhere from {low} to {high} ticks"


def book_count(book: CheckedBook) -> str:
    outside, within, unsure = (len(book.having(each)) for each in ("outside", "within", "unsure"))
    return (
        f"The book has {counted(len(book.rows), 'position')}: {outside:,} outside the tolerance of "
        f"{book.tolerance:g} tick{'s' * (book.tolerance != 1)}, {within:,} within it and "
        f"{unsure:,} unsure."
    )


def book_result(book: CheckedBook) -> Iterator[str]:
    priced = [row for _, row in book.rows if row.difference_dollars is not None]
    if priced:
        net, margin = book.net_difference()
        yield (
            f"It is worth {dollars(abs(net))} {'more' if net > 0 else 'less'} at its own "
            f"prices than at fair prices, give or take at most {dollars(margin)}."
        )
    if outside := [row for row in priced if row.outcome == Outcome.OUTSIDE]:
        share = sum(row.difference_dollars or 0 for row in outside)
        yield f"Positions outside the tolerance account for {dollars(share, '+')}."
    if priced and (unpriced := len(book.rows) - len(priced)):
        yield f"That leaves out {counted(unpriced, 'position')} with no difference in dollars."


def exclusion_result(exclusion: Exclusion, is_tape_partial: bool = False) -> Iterator[str]:
    """Sentences on which of the user's prints were hidden.

    `is_tape_partial` says that many trades of the checked blotter found no print. The same fact
    about the excluded blotters is in `exclusion`.
    """
    if is_tape_partial or exclusion.is_tape_partial:
        yield (
            "Many of your trades have no print on the tape, so a print was taken for yours only if "
            "it has your size, or your exact price within a minute."
        )
    if not exclusion.files:
        return
    yield (
        f"A likely print was found for {exclusion.found:,} of "
        f"{counted(exclusion.trades, 'excluded trade')}, and hidden from the fair prices."
    )
    if exclusion.unread:
        yield (
            f"{counted(exclusion.unread, 'row')} of an excluded blotter held no readable trade, so "
            "no print was hidden on that account."
        )
