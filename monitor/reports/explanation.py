"""Why a trade or an episode was scored as it was, in plain words."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from sqlalchemy import Connection

from monitor.market.off_market import distance_and_z, leg_of
from monitor.market.prices import TICK
from monitor.market.trade import Pattern
from monitor.market.wording import (
    chance,
    clock,
    day_and_clock,
    dollars,
    duration,
    face,
    figure,
    in_32nds,
    long_day,
    pattern_name,
    traded_drop,
    weight,
)
from monitor.reports.evidence import Evidence, Move, Surroundings, other_rolls
from monitor.reports.fitted import Fitted
from monitor.reports.flags import Episode, episode_around
from monitor.reports.lead_coupons import Hedge, hedge_of
from monitor.reports.terminal import columns, wrapped
from monitor.store.fits import read_fit
from monitor.store.queries.prints import Prints, read_prints
from monitor.store.queries.reviews import Review, reviews_of_day
from monitor.store.queries.trades import StoredTrade, trades_in_rows, trades_with_id
from monitor.text import counted

_INDENT = "  "
_NEIGHBOURS = 6
_PRINTS_LISTED = 15
_CORRELATIONS_NAMED = 5
_SIDES = {"B": "a buy", "S": "a sale"}
_PARTIES = {"D": "a dealer", "C": "a customer", "A": "an affiliate", "T": "an ATS"}
_PATTERN_MEANINGS: dict[str | None, str] = {
    Pattern.RUN: "several prints off market in a row, or in a burst",
    Pattern.REPEATED: "one price, again and again, wherever the market is",
    Pattern.STALE: "where the market was a little earlier",
    Pattern.MISKEYED: "right but for whole points, or for a power of ten",
}


class Listing(NamedTuple):
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    alignment: str  # a < or a > for each column
    marked: int | None = None  # the row of the trade that is explained


class Passage(NamedTuple):
    title: str
    paragraphs: list[str]
    table: Listing | None = None


class Explanation(NamedTuple):
    """Plain text. Symbols and notes are as users wrote them, so escape them before showing."""

    headline: str
    sections: list[Passage]

    def lines(self) -> Iterator[str]:
        """The text laid out for an 80-column terminal, with control characters escaped."""
        yield from wrapped(self.headline)
        for title, paragraphs, table in self.sections:
            yield from ("", title)
            for paragraph in paragraphs:
                yield from wrapped(paragraph, _INDENT)
            if table:
                yield from ("", *_table_lines(table))


class _Column(NamedTuple):
    heading: str
    cell: Callable[[StoredTrade], str]
    alignment: str = "<"


def _status_word(trade: StoredTrade) -> str:
    if not trade.stands:
        return trade.status
    if trade.is_flagged:
        return "flagged"
    return "special" if trade.is_special and not leg_of(trade) else ""


_TIME = _Column("Time", lambda t: clock(t.executed_at))
_SYMBOL = _Column("Symbol", lambda t: t.symbol)
_PRICE = _Column("Price", lambda t: in_32nds(t.price))
_SIZE = _Column("Size", lambda t: "-" if t.size is None else face(t.size, bool(t.size_capped)), ">")
_STATUS = _Column("", _status_word)
_ID = _Column("Trade id", lambda t: t.trade_id)
_SCORE = [
    _Column("Ticks", lambda t: "-" if t.ticks is None else figure(t.ticks, "+"), ">"),
    _Column("z", lambda t: "-" if t.z is None else figure(t.z, "+"), ">"),
    _Column("Prob.", lambda t: chance(t.probability), ">"),
]
_DROP = [
    _Column("Drop", lambda t: traded_drop((t.roll_drop or 0) / TICK)),
    _Column("Fair", lambda t: figure((t.fair_drop or 0) / TICK)),
    _Column("Ticks", lambda t: _distance_and_z(t, unit="")[0]),
]


def explain(connection: Connection, subject: StoredTrade | Episode) -> Explanation:
    if isinstance(subject, Episode):
        return _of_episode(connection, subject)
    return _of_trade(connection, subject)


def _of_trade(connection: Connection, trade: StoredTrade) -> Explanation:
    day = trade.trading_day
    coupons = read_prints(connection, trade.stack, day).by_symbol()
    own = coupons.get(trade.symbol, Prints.of(0))
    evidence, fitted = Surroundings(coupons).evidence(trade), _fitted(connection, trade)
    reviews = reviews_of_day(connection, day).get(trade.id, [])
    same_id = trades_with_id(connection, trade.trade_id, day)
    sections = [*_lead(connection, trade, fitted), _section("The trade", _terms(trade, same_id))]
    if trade.z is not None or trade.first_scored_at:
        sections.append(_section("The score", [*_score(trade, fitted), *_history(trade, reviews)]))
    if episode := episode_around(connection, trade):
        belongs = f"It is part of episode {episode.id}, {episode.hours}:"
        sections.append(_section("Its episode", [belongs, f"{episode.description}."]))
    if leg_of(trade):
        sections.append(_neighbouring_rolls(connection, trade, own))
    else:
        neighbours = _neighbours(connection, trade, own)
        sections.append(_section("Its neighbours", _own_coupon_evidence(evidence), neighbours))
        sections.append(_other_coupons(evidence))
    if fitted:
        sections.append(_section("The fit", _fit(trade, fitted)))
    if reviews:
        sections.append(Passage("Reviews", [_review(each) + _seen(each) for each in reviews]))
    return Explanation(f"{trade.symbol} at {in_32nds(trade.price)}. {_outcome(trade)}", sections)


def _of_episode(connection: Connection, episode: Episode) -> Explanation:
    trade = episode.trade
    if len(episode.prints) == 1 or not trade.is_flagged:
        return _of_trade(connection, trade)
    stacks = {
        stack: read_prints(connection, stack, trade.trading_day).by_symbol()
        for stack in episode.stacks
    }
    fitted = _fitted(connection, trade)
    coupons = {symbol: own for stack in stacks.values() for symbol, own in stack.items()}
    sections = [
        *_lead(connection, trade, fitted),
        _section("The episode", _episode_facts(episode, coupons), _table_of_prints(episode)),
    ]
    if leg_of(trade):
        sections.append(_neighbouring_rolls(connection, trade, coupons[trade.symbol]))
        sections.append(_section("The score", _score(trade, fitted)))
    else:
        evidence = Surroundings(stacks[trade.stack]).evidence(trade)
        which = (
            f"Trade {trade.trade_id}, at {clock(trade.executed_at)}, is {trade.symbol} at "
            f"{in_32nds(trade.price)}."
        )
        sentences = [which, *_score(trade, fitted), *_own_coupon_evidence(evidence)]
        sections += [_section("Its furthest print", sentences), _other_coupons(evidence)]
    if fitted:
        sections.append(_section("The fit", _fit(trade, fitted)))
    if episode.reviews:
        count = len(episode.prints)
        reviews = [
            _review(review, _prints_covered(len(covered), count))
            for review, covered in sorted(
                episode.decisions().items(), key=lambda pair: pair[0].reviewed_at
            )
        ]
        sections.append(Passage("Reviews", reviews))
    distance = f": {episode.distance()}" if episode.roll else ""
    return Explanation(f"{episode.description}{distance}.", sections)


def _section(title: str, sentences: Iterable[str], table: Listing | None = None) -> Passage:
    return Passage(title, [" ".join(sentences)], table)


def _table_lines(table: Listing) -> list[str]:
    rows, alignment = [table.headings, *table.rows], table.alignment
    if table.marked is not None:
        arrows = ["", *(">" if place == table.marked else "" for place in range(len(table.rows)))]
        rows = [(arrow, *row) for arrow, row in zip(arrows, rows, strict=True)]
        alignment = "<" + alignment
    # `columns` does not align its last column, so a column of figures needs an empty one after it.
    if alignment.endswith(">"):
        return columns([(*row, "") for row in rows], alignment, _INDENT)
    return columns(rows, alignment[:-1], _INDENT)


def _fitted(connection: Connection, trade: StoredTrade) -> Fitted | None:
    return None if trade.fit_id is None else Fitted(read_fit(connection, trade.fit_id))


def _pattern_sentence(pattern: str | None) -> Iterator[str]:
    if pattern not in (None, Pattern.SINGLE, Pattern.ROLL_DROP):  # the headline covers these
        meaning = _PATTERN_MEANINGS.get(pattern)
        yield f"It looks like {pattern_name(pattern)}" + (f": {meaning}." if meaning else ".")


def _episode_facts(episode: Episode, coupons: dict[str, Prints]) -> Iterator[str]:
    day = long_day(episode.trade.trading_day)
    yield f"Episode {episode.id} was on {day}, {episode.hours} New York time."
    yield from _pattern_sentence(episode.pattern)
    span = episode.start.timestamp(), episode.end.timestamp()
    ordinary = sum(int(coupons[own].between(*span).ordinary.sum()) for own in episode.symbols)
    whose = "its coupons" if len(episode.symbols) > 1 else "the coupon"
    if episode.start < episode.end and not episode.roll:
        others = counted(ordinary, "unflagged print") if ordinary else "no unflagged print"
        yield f"In that time {whose} had {others}."
    if total := episode.amounts:
        size = face(total.size, total.is_lower_bound)
        yield (
            f"The roll is of {size}, and is"
            if episode.roll
            else f"The prints come to {size}, and are"
        )
        yield f"{'at least ' * total.is_lower_bound}{dollars(total.dollars_off)} off market."
    if len(episode.prints) > _PRINTS_LISTED:
        yield f"The furthest {_PRINTS_LISTED} follow;"
        yield f"`anomalies --episode {episode.id}` lists them all."


def _table_of_prints(episode: Episode) -> Listing:
    symbol = [_SYMBOL] if len(episode.symbols) > 1 else []
    # Both legs of a roll have the roll's one score, which is given in words.
    score = [] if leg_of(episode.trade) else _SCORE
    shown = [_TIME, *symbol, _PRICE, _SIZE, *score, _ID]
    return _table(episode.furthest_prints(_PRINTS_LISTED), episode.trade, shown)


def _table(trades: Sequence[StoredTrade], subject: StoredTrade, wanted: list[_Column]) -> Listing:
    """A row for each trade. A column of figures is left out if none of them is known."""
    shown = [
        column
        for column in wanted
        if column.alignment == "<" or any(column.cell(trade) != "-" for trade in trades)
    ]
    return Listing(
        headings=[column.heading for column in shown],
        rows=[[column.cell(trade) for column in shown] for trade in trades],
        alignment="".join(column.alignment for column in shown),
        marked=[trade.id for trade in trades].index(subject.id),
    )


def _outcome(trade: StoredTrade) -> str:
    if not trade.stands:
        return f"It {trade.why_withdrawn}, so it no longer counts."
    if trade.ticks is None:
        return f"It has no score: {trade.why_unscored}."
    distance = ("its roll's drop is " if leg_of(trade) else "") + _distance_and_z(trade)[0]
    if not trade.is_flagged:
        return f"Not flagged: {distance}."
    return " ".join([f"Flagged: {distance}.", *_pattern_sentence(trade.pattern)])


def _distance_and_z(trade: StoredTrade, unit: str = " ticks") -> tuple[str, str]:
    return distance_and_z(trade.ticks or 0, trade.z or 0, leg_of(trade), unit)


def _terms(trade: StoredTrade, same_id: Sequence[StoredTrade]) -> Iterator[str]:
    yield f"Trade {trade.trade_id} was executed on {long_day(trade.trading_day)}"
    yield f"at {clock(trade.executed_at)} New York time, at {trade.price:.12g} points."
    if trade.size is not None:
        yield f"Its size is {face(trade.size, bool(trade.size_capped))}."
    if trade.side in _SIDES:
        reporter = (
            f" by {_PARTIES[trade.reporting_party]}" if trade.reporting_party in _PARTIES else ""
        )
        contra = (
            f", facing {_PARTIES[trade.contra_party]}" if trade.contra_party in _PARTIES else ""
        )
        yield f"It was reported as {_SIDES[trade.side]}{reporter}{contra}."
    if trade.conditions:
        yield f"Conditions: {trade.conditions.replace(',', ', ')}."
    if trade.is_correction:
        yield "It is a correction of an earlier report."
    if trade.lag is not None:
        yield f"It arrived {duration(trade.lag)} later (source: {trade.source})."
    else:
        yield f"It was loaded after the fact (source: {trade.source})."
    for other in same_id:
        if other.symbol == trade.symbol and other != trade:
            article = "an" if other.status.startswith("u") else "a"
            yield (
                f"The same id is on {article} {other.status} trade at {in_32nds(other.price)}, "
                f"whose unique id is {other.uid}."
            )


def _score(trade: StoredTrade, fitted: Fitted | None) -> Iterator[str]:
    if trade.fair_price is None or trade.fair_sd is None or trade.z is None:
        return
    if not trade.stands:
        yield "This is the last score that it had."
    is_paired, fair = trade.roll_drop is not None, in_32nds(trade.fair_price)
    if trade.roll_drop is not None and trade.fair_drop is not None:
        yield f"The roll's drop is {traded_drop(trade.roll_drop / TICK)} ticks. Other rolls and the"
        yield f"two months' own trades put the fair drop at {figure(trade.fair_drop / TICK)}."
    elif fitted and fitted.fit.lead:
        yield f"Trades in {fitted.fit.lead.stack} and in this stack put the fair price at {fair}."
    else:
        yield f"The stack's other trades put the fair price at {fair}."
    distance, z = _distance_and_z(trade)
    yield f"An ordinary {'roll' if is_paired else 'trade'} would stray from that by about"
    yield f"{trade.fair_sd / TICK:.2f} ticks; this one is {distance}, a z of {z}."
    if trade.is_flagged and trade.dollars_off is not None:
        yield f"That is {'at least ' * trade.size_capped}{dollars(trade.dollars_off)} off market."
    if trade.probability is not None:
        yield f"The probability that it is off market is {chance(trade.probability)}."
    may_flag = fitted and (
        fitted.settings.flag_rolls if is_paired else fitted.settings.flag_special_conditions
    )
    if trade.is_special and not may_flag and not trade.is_flagged:
        yield (
            "Rolls are not flagged under its settings."
            if is_paired
            else "Its conditions put it off market by nature, so it is never flagged."
        )
    elif fitted:
        least = fitted.threshold_ticks(trade.fair_sd)
        yield f"{fitted.flag_rule}. For this trade, that means {least:.2f} ticks from fair."
    if trade.is_special and not is_paired:
        yield "It has no say in the fair price of other trades."
    else:
        yield f"The model gave it a weight of {weight(trade.weight or 0)}, where 1 is full trust."


def _history(trade: StoredTrade, reviews: Sequence[Review]) -> Iterator[str]:
    if trade.first_scored_at and trade.first_z is not None:
        first_z = distance_and_z(0, trade.first_z, leg_of(trade))[1]
        yield f"When first scored, at {day_and_clock(trade.first_scored_at)} on what had arrived by"
        yield f"then, its z was {first_z} and it was"
        yield "flagged." if trade.first_is_anomaly else "not flagged."
        if trade.first_probability is not None:
            yield f"The probability was then {chance(trade.first_probability)}."
    if trade.first_flagged_at and not trade.first_is_anomaly:
        yield f"It was first flagged at {day_and_clock(trade.first_flagged_at)}."
    was_flagged = trade.first_flagged_at or any(
        each.seen and each.seen.is_anomaly for each in reviews
    )
    if was_flagged and trade.stands and not trade.is_flagged:
        yield "The flag has since cleared."


def _own_coupon_evidence(evidence: Evidence) -> Iterator[str]:
    if evidence.trade.is_flagged:
        yield f"{evidence.reading()}."
    if evidence.trade.is_flagged and not evidence.trade.episode and evidence.run > 1:
        yield f"It is one of {evidence.run} flagged prints close together."
    yield evidence.own_coupon()


def _neighbours(connection: Connection, trade: StoredTrade, coupon: Prints) -> Listing | None:
    """A table of the trade among the coupon's nearest prints, or None if there are no others.

    A roll is shown only among other rolls, and an outright trade only among outright trades. The
    prices of a roll's legs are set by convention, and say nothing of where the market was.
    """
    others = coupon[coupon.rows != trade.id].legs(leg_of(trade))
    if not len(others):
        return None
    moment = trade.executed_at.timestamp()
    earlier = (others.seconds < moment) | ((others.seconds == moment) & (others.rows < trade.id))
    before, after = others.rows[earlier][-_NEIGHBOURS:], others.rows[~earlier][:_NEIGHBOURS]
    rows = [*before.tolist(), trade.id, *after.tolist()]
    trades = trades_in_rows(connection, rows)
    terms = [*_DROP, _SIZE] if leg_of(trade) else [_PRICE, _SIZE, *_SCORE]
    return _table([trades[row] for row in rows], trade, [_TIME, *terms, _STATUS, _ID])


def _neighbouring_rolls(connection: Connection, trade: StoredTrade, coupon: Prints) -> Passage:
    table = _neighbours(connection, trade, coupon)
    return _section("The neighbouring rolls", [other_rolls(trade, coupon)], table)


def _lead(connection: Connection, trade: StoredTrade, fitted: Fitted | None) -> Iterator[Passage]:
    """For a thin coupon's print, a section on the liquid coupons that it was judged against."""
    if not (fitted and fitted.fit.lead) or leg_of(trade):
        return
    coupons = read_prints(connection, fitted.fit.lead.stack, trade.trading_day).by_symbol()
    if hedge := hedge_of(trade.symbol, trade.trading_day, fitted, coupons):
        lead = Surroundings(coupons)
        moves = [lead.move(coupon.symbol, trade.executed_at) for coupon in hedge.coupons]
        yield _section(
            "What it was judged against", _against(trade, hedge), _moves(filter(None, moves))
        )


def _against(trade: StoredTrade, hedge: Hedge) -> Iterator[str]:
    yield f"It was judged against {hedge.words}."
    lead, price = hedge.coupons[0].symbol, hedge.coupons[0].fair_price(trade.executed_at)
    if price is None or trade.fair_price is None:
        return
    spread = (trade.fair_price - price) / TICK
    yield f"At {clock(trade.executed_at)}, {lead} was at about {in_32nds(price)}."
    yield f"The fair price of {trade.symbol} was {figure(abs(spread))} ticks"
    yield f"{'higher' if spread > 0 else 'lower'}, at {in_32nds(trade.fair_price)}."


def _other_coupons(evidence: Evidence) -> Passage:
    return _section("The other coupons", [evidence.other_coupons()], _moves(evidence.others))


def _moves(moves: Iterable[Move]) -> Listing | None:
    rows = [
        (
            move.symbol,
            f"{in_32nds(move.before.price)} at {clock(move.before.at)}",
            f"{in_32nds(move.after.price)} at {clock(move.after.at)}",
            figure(move.ticks, "+"),
        )
        for move in moves
    ]
    return Listing(("Symbol", "Before", "After", "Ticks"), rows, "<<<>") if rows else None


def _fit(trade: StoredTrade, fitted: Fitted) -> Iterator[str]:
    stored = fitted.stored
    yield f"Fit {stored.id} of {trade.stack} ({fitted.settings.preset} model, version"
    yield f"{stored.version}) learnt from the trades of {day_and_clock(stored.window_start)} to"
    yield f"{day_and_clock(stored.window_end)}."
    if stored.note:
        yield f"It stands in for one that failed ({stored.note})."
    noise, cap = fitted.noise_ticks(trade.symbol), fitted.noise_cap_ticks
    if noise is None:
        yield "This coupon is newer than the fit, so it was scored on typical values."
        return
    lead = fitted.fit.lead
    subject = (
        f"the noise of this coupon's spread to {lead.stack}" if lead else "this coupon's noise"
    )
    yield f"It puts {subject} at {noise:.2f} ticks" + (f"; the cap is {cap:g}." if cap else ".")
    correlations = list(fitted.correlations(trade.symbol).items())[:_CORRELATIONS_NAMED]
    if correlations:
        named = ", ".join(f"{value:.2f} with {symbol}" for symbol, value in correlations)
        subject = "That spread's correlation" if lead else "Its correlation"
        yield f"{subject} is {named}."


def _prints_covered(covered: int, count: int) -> str:
    return f" for {covered:,} of the {count:,} prints" if covered < count else " for every print"


def _review(review: Review, scope: str = "") -> str:
    by = f", by {review.reviewed_by}" if review.reviewed_by else ""
    note = f" Note: {review.note}" if review.note else ""
    return f"{day_and_clock(review.reviewed_at)}{by}: {review.verdict}{scope}.{note}"


def _seen(review: Review) -> str:
    seen = review.seen
    if not seen or seen.z is None or seen.fair_price is None:
        return ""
    return (
        f" The reviewer saw fair at {in_32nds(seen.fair_price)}, a z of {figure(seen.z, '+')} and "
        f"a probability of {chance(seen.probability)} (version {seen.version})."
    )
