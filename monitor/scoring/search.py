"""A beam search for the stories that best explain a tape.

The smoother reweights prints until it reaches the optimum nearest to its start. From a poor start
it mistakes a jump for a run of outliers, or follows a run of bad prints as if it were the market.
This search supplies a good start.

A story is one hypothesis about the whole tape, as in multiple hypothesis tracking. It explains each
print in one of five ways: the print is ordinary, it is bad, the whole stack jumped, its coupon left
the stack, or its coupon came back. Suppose that a coupon prints at 101-04, 101-04 and then 101-12.
In one story the last print is bad, and in another the market jumped by eight ticks. If the next
print is at 101-12 too, the second story becomes much likelier.

The search reads the prints in order and keeps the likeliest stories so far, each with its own
Kalman filter of the fair prices. Stories that predict nearly the same future are merged. A backward
pass then gives each story its probability in the light of the whole tape.

A coupon "leaves the stack" when it starts to trade away from the level that the other coupons
imply. That may be a run of bad prints or a lasting repricing, and the story does not have to decide
at once. It follows the coupon to its new level, and remembers how far it went. If the coupon comes
back, those prints were a run. The longer it stays, the likelier it is to have repriced. So a coupon
that really has repriced is not flagged for the rest of the day.

Prices are in ticks and times in hours. A "surprise" is a print's price less the fair price that a
story predicted for it. The "pace" is the market's variance per hour, divided by the usual one.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from monitor.scoring.beliefs import Beliefs, chance_frozen
from monitor.scoring.dynamics import Dynamics
from monitor.scoring.tape import Tape
from monitor.scoring.window import Floats, Indices, Mask
from morcgp.compilation import compiled, inlined

_WAYS = 5
_ORDINARY, _BAD, _JUMPED, _LEFT, _CAME_BACK = range(_WAYS)

_UNKNOWN_TICKS = 100.0  # the standard deviation of a coupon's price before its first print
_SURPRISING_Z_SQUARED = 6.0  # a smaller surprise is not tried as a jump, or as leaving the stack
_OPENING_PRINTS = 40  # any of the first prints may be bad, so unlikelier stories are kept there
_MAX_BURST_CHANCE = 0.95  # however long a burst has been, its next print may be an ordinary one
_BURST_KEPT = 0.8  # each ordinary print multiplies the chance that a burst goes on by this
_DEGREES = 9  # of the Student's t that ordinary prints follow
# How many steps are allocated for each print. This is several times what tapes need, and if they
# run short, the search keeps fewer stories.
_STEPS_PER_PRINT = 16

_Records = NDArray[np.void]

_STORY = np.dtype([(name, float) for name in ("likelihood", "log_pace", "stale", "priced")])
"""A story's state for the whole stack.

`stale` is the chance that the next print bears a price from before the last jump. `priced` is 1
once the story has accepted a print at the present time, which rules out a jump before any other
print with the same time.
"""

_COUPON = np.dtype(
    [
        (name, float)
        for name in (
            "mean",
            "old",
            "burst",
            "burst_error",
            "away",
            "away_variance",
            "run",
            "was_fair",
        )
    ]
)
"""A story's state for one coupon.

`mean` is its fair price, and `old` its fair price before the last jump. `burst` is the chance that
its next print is off by about `burst_error`. `away` is how far it went when it left the stack, and
`run` is the chance that it will come back. `was_fair` is 1 if the story accepted the print that
first had the coupon's latest price. Only such a price can be frozen. If a coupon leaps to a new
price and stays there, its repeats are no sign that the leap was bad.
"""

_STEP = np.dtype(
    [(name, np.int8) for name in ("parent", "child", "way")]
    + [(name, np.float32) for name in ("share", "surprise", "away", "log_pace")],
    align=True,
)
"""One explanation of one print, which extends the `parent` story to the `child` story.

Several steps lead to one child when stories are merged. `share` is this step's share of the
child's likelihood.
"""


class Story(NamedTuple):
    """The result of the search, with an entry for each print.

    `error`, `pace` and `leap` are those of the likeliest story. `bad_chance` and `mean_error` are
    averages over all the stories.
    """

    error: Floats  # how far off market the print is; zero for an ordinary print
    pace: Floats  # the market's variance per hour at the print, as a multiple of the usual one
    # The size of a jump or repricing just before the print, or 0. It is expressed as the hours of
    # usual trading in which the price moves so far.
    leap: Floats
    bad_chance: Floats
    mean_error: Floats


class _Prints(NamedTuple):
    """The tape as the compiled search takes it, with each print's prior chances."""

    series: Indices
    ticks: Floats
    gaps: Floats
    risk_hours: Floats
    noise: Floats  # a variance
    bad_chance: Floats
    jump_chance: Floats
    # The likelihood of its price as a repeat of an earlier bad one, and as that of a frozen coupon.
    repeat_density: Floats
    frozen_density: Floats


class _Market(NamedTuple):
    """The stack's dynamics as the compiled search takes them."""

    moves: Floats  # the covariance of the coupons' moves over an hour
    noise: Floats
    jump_variance: Floats
    repricings: Floats  # per hour


class _Beam(NamedTuple):
    """The stories being kept, with a row for each.

    The arrays have two halves, which swap roles at each print. One holds the stories up to the
    previous print, and the other receives their extensions to the present one.
    """

    story: _Records
    coupon: _Records
    covariance: Floats


class _Print(NamedTuple):
    """What all the stories know of the print at hand."""

    k: int  # the position of its symbol
    ticks: float
    gap: float
    risk_hours: float
    noise: float
    bad_chance: float
    run_ends: float
    jump_chance: float
    repricing_chance: float
    repeat_density: float
    frozen_density: float  # zero unless it repeats its coupon's last price


def search(tape: Tape, dynamics: Dynamics, bad_chance: Floats, beliefs: Beliefs) -> Story:
    """Searches the tape. `bad_chance` is each print's chance of being bad, before it is seen."""
    count, symbols, width = len(tape), len(tape.levels), beliefs.stories
    moves, noise = dynamics.covariance, dynamics.noise**2
    variances = moves.diagonal()
    jumps = beliefs.jump + beliefs.jumps_per_hour * tape.gaps + beliefs.jump_at_news * tape.news
    price_width = np.maximum(tape.price_step, 2.5 * dynamics.noise)
    prints = _Prints(
        series=tape.series,
        ticks=tape.ticks,
        gaps=tape.gaps,
        risk_hours=tape.risk_hours,
        noise=noise[tape.series] + tape.known_noise,
        bad_chance=bad_chance,
        jump_chance=(jumps * tape.unhedged_jumps)[tape.first_of_instant],
        repeat_density=beliefs.repeat * tape.repeat_share / price_width[tape.series],
        frozen_density=chance_frozen(tape, beliefs) / price_width[tape.series],
    )
    market = _Market(
        moves=moves,
        noise=noise,
        jump_variance=beliefs.jump_ticks**2 * variances / variances.mean(),
        repricings=beliefs.repricings_per_hour * dynamics.own**2 / variances,
    )
    beam = _Beam(
        story=np.zeros(2 * width, _STORY),
        coupon=np.zeros((2 * width, symbols), _COUPON),
        covariance=np.zeros((2 * width, symbols, symbols)),
    )
    beam.story["likelihood"][0] = 1.0
    beam.covariance[0] = _UNKNOWN_TICKS**2 * np.eye(symbols)
    steps = np.empty(_STEPS_PER_PRINT * count + _OPENING_PRINTS * _WAYS * width, _STEP)
    ends = np.zeros(count + 1, np.intp)
    scratch = np.empty(width * _WAYS), *np.zeros((2, symbols))
    alive = _search_forward(prints, market, beliefs, beam, scratch, steps, ends)

    half = count % 2
    last = slice(half * width, half * width + alive)
    weight, run = np.zeros((2, width)), np.zeros((2, width, symbols))
    weight[half, :alive] = beam.story["likelihood"][last] / beam.story["likelihood"][last].sum()
    run[half, :alive] = beam.coupon["run"][last]
    best = int(weight[half].argmax())
    error, log_pace, move, chance, mean_error = np.zeros((5, count))
    _trace_likeliest(tape.series, steps, ends, best, run[half, best] > 0.5, error, log_pace, move)
    _average_stories(tape.series, steps, ends, weight, run, chance, mean_error)
    leap = move**2 / variances[tape.series]
    return Story(error, np.exp(log_pace), leap, np.minimum(chance, 1.0), mean_error)


@inlined
def _search_forward(
    prints: _Prints,
    market: _Market,
    beliefs: Beliefs,
    beam: _Beam,
    scratch: tuple[Floats, Floats, Floats],
    steps: _Records,
    ends: Indices,
) -> int:
    """Reads the prints in order, and records in `steps` each way in which a story was extended.

    The steps of print i are `steps[ends[i]:ends[i + 1]]`. Returns how many stories are left at the
    end of the tape.
    """
    candidates, last_traded, column = scratch
    alive, used, hours, width = 1, 0, 0.0, beliefs.stories
    for i in range(len(prints.series)):
        k, gap = prints.series[i], prints.gaps[i]
        old, new = i % 2 * width, (1 - i % 2) * width
        hours += gap
        idle, last_traded[k] = hours - last_traded[k], hours
        now = _Print(
            k,
            prints.ticks[i],
            gap,
            prints.risk_hours[i],
            prints.noise[i],
            prints.bad_chance[i],
            beliefs.run_ends * (idle + beliefs.run_hours / 4) / (idle + beliefs.run_hours),
            prints.jump_chance[i],
            beliefs.jump / 2 + market.repricings[k] * idle,
            prints.repeat_density[i],
            prints.frozen_density[i],
        )

        best = 0.0
        for s in range(alive):
            story = beam.story[old + s]
            story.log_pace *= beliefs.pace_kept / (1 + gap / beliefs.pace_hours)
            if story.stale:
                story.stale *= math.exp(-gap / beliefs.stale_hours) * (story.stale > 1e-3)
            story.priced *= gap == 0
            beam.coupon[old + s, k].burst /= 1 + idle / beliefs.burst_hours
            likelihoods = _explain(beam, old + s, now, market, beliefs)
            for way in range(_WAYS):
                candidates[s * _WAYS + way] = story.likelihood * likelihoods[way]
                best = max(best, candidates[s * _WAYS + way])

        least = best * beliefs.negligible * (beliefs.negligible if i < _OPENING_PRINTS else 1.0)
        room, kept = len(steps) - 2 * (len(prints.series) - i), 0
        while kept < width and (used < room or not kept):
            likelihood, parent, way = _take_likeliest(candidates, alive)
            if likelihood <= least and kept:
                break
            surprise = now.ticks - beam.coupon[old + parent, k].mean
            _extend(beam, old + parent, new + kept, way, now, market.moves, beliefs, column)
            step = steps[used]
            step.parent, step.way, step.surprise = parent, way, surprise
            step.away = beam.coupon[new + kept, k].away
            step.log_pace = beam.story[old + parent].log_pace
            child = _first_alike(beam, new, new + kept, market.noise)
            if child == new + kept:
                beam.story[child].likelihood = 0.0
                kept += 1
            beam.story[child].likelihood += likelihood / best
            step.child, step.share = child - new, likelihood / best
            used += 1
        for at in range(ends[i], used):
            steps[at].share /= beam.story[new + steps[at].child].likelihood
        alive, ends[i + 1] = kept, used
    return alive


@inlined
def _explain(
    beam: _Beam, row: int, now: _Print, market: _Market, beliefs: Beliefs
) -> tuple[float, float, float, float, float]:
    """The likelihood of the print under the story in `row`, for each of the five ways.

    A way that is too unlikely to be worth a story of its own gets zero.
    """
    k, story, own = now.k, beam.story[row], beam.coupon[row, now.k]
    drift = math.exp(story.log_pace) * market.moves[k, k] * (now.risk_hours + beliefs.delay_hours)
    surprise, variance = now.ticks - own.mean, beam.covariance[row, k, k] + drift + now.noise

    returns = own.run * now.run_ends
    came_back = returns and returns * _student(surprise + own.away, variance + own.away_variance)
    stays = 1 - returns
    sound = stays * (1 - now.bad_chance) * (1 - own.burst) * (1 - story.stale)
    ordinary = sound * _student(surprise, variance)
    is_surprising = surprise**2 > _SURPRISING_Z_SQUARED * variance
    may_be_stale = story.stale > beliefs.stale / 2 and surprise**2 > 2 * variance
    # The market leaves a frozen coupon behind in small steps, none of which is surprising.
    frozen = own.was_fair * now.frozen_density
    may_be_frozen = frozen > ordinary and surprise**2 > variance
    if not (is_surprising or may_be_stale or may_be_frozen or variance > 1):
        return ordinary, 0.0, 0.0, 0.0, came_back

    any_error = _cauchy(surprise, beliefs.bad_ticks**2 + variance)
    bad = stays * (
        now.bad_chance * (1 - beliefs.run_starts) * any_error
        + _burst_density(own, surprise, variance)
        + story.stale * _stale_density(own, now)
        + now.repeat_density
        + frozen
    )
    jumped = left = 0.0
    if is_surprising and not story.priced:
        jumped = sound * now.jump_chance * _cauchy(surprise, market.jump_variance[k] + variance)
        jumped *= _move_plausibility(surprise)
    # A story remembers only one level for a coupon to come back to. So the coupon may leave again
    # only once its last departure is more likely a repricing than a run.
    if is_surprising and abs(surprise) > 1 and own.run < 0.5:
        as_run, for_good = _leaving_likelihoods(own, surprise, variance, now, beliefs)
        left = stays * (as_run + for_good)
    return ordinary, bad, jumped, left, came_back


@inlined
def _move_plausibility(move: float) -> float:
    """A factor that makes a real move of much more than two points (64 ticks) unlikely.

    A bad print, in contrast, may well be wrong by ten points.
    """
    return 1 / (1 + (move / 64) ** 2)


@inlined
def _burst_density(own: Any, surprise: float, variance: float) -> float:
    """The likelihood that the print continues a burst of bad prints in its coupon.

    With equal chance, a burst's errors agree to about half a tick or are scattered over several.
    """
    miss = surprise - own.burst_error
    return own.burst * (_student(miss, 0.2 + variance) + _cauchy(miss, 4 + variance)) / 2


@inlined
def _stale_density(own: Any, now: _Print) -> float:
    """The likelihood of the print's price, if the print is stale.

    With equal chance, it is the price from before the jump or lies between that and the new price.
    """
    on_the_way = (now.ticks - own.old) * (now.ticks - own.mean) < 0
    at_old = _student(now.ticks - own.old, 4 * now.noise)
    return (at_old + on_the_way / (1 + abs(own.mean - own.old))) / 2


@inlined
def _leaving_likelihoods(
    own: Any, surprise: float, variance: float, now: _Print, beliefs: Beliefs
) -> tuple[float, float]:
    """Two likelihoods: that the print begins a run of bad prints, and that its coupon repriced."""
    squared_scale = beliefs.bad_ticks**2 + variance
    any_error = _cauchy(surprise, squared_scale)
    # A run may be a point off market, but one coupon seldom reprices by so much. So a repricing has
    # thinner tails.
    repriced = now.repricing_chance * any_error * 2 / (1 + surprise**2 / squared_scale)
    # Without this, a story that had missed a move could call the market a burst all day.
    repriced += (
        beliefs.burst_is_market
        * _burst_density(own, surprise, variance)
        * _move_plausibility(surprise)
    )
    return now.bad_chance * beliefs.run_starts * any_error, repriced


@inlined
def _extend(
    beam: _Beam,
    parent: int,
    child: int,
    way: int,
    now: _Print,
    moves: Floats,
    beliefs: Beliefs,
    column: Floats,
) -> None:
    """Write into row `child` the parent's story, with the print explained in this way."""
    P, k, symbols = beam.covariance, now.k, len(moves)
    beam.story[child] = beam.story[parent]
    story, own = beam.story[child], beam.coupon[child, k]
    surprise, pace = now.ticks - beam.coupon[parent, k].mean, math.exp(story.log_pace)
    elapsed = pace * now.risk_hours + (surprise**2 / moves[k, k] if way == _JUMPED else 0.0)
    for a in range(symbols):
        beam.coupon[child, a] = beam.coupon[parent, a]
        for b in range(symbols):
            P[child, a, b] = P[parent, a, b] + elapsed * moves[a, b]
    noise = now.noise + beliefs.delay_hours * pace * moves[k, k]
    variance = P[child, k, k] + noise
    own.run *= (1 - now.run_ends) / (1 - own.run * now.run_ends)

    if way == _ORDINARY:
        # The pace takes a gradient step on the print's log density. The step is scaled by the share
        # of the variance that depends on the pace, which is all but the noise.
        slope = (_DEGREES + 1) * surprise**2 / (_DEGREES * variance + surprise**2) - 1
        story.log_pace += beliefs.pace_gain * (1 - now.noise / variance) * slope
    elif way == _JUMPED:
        story.log_pace = max(story.log_pace, beliefs.log_pace_after_jump)
        if story.stale < beliefs.stale / 3:  # else it is the same news, still being priced
            for a in range(symbols):
                beam.coupon[child, a].old = beam.coupon[child, a].mean
        story.stale = beliefs.stale
    elif way == _LEFT:
        as_run, for_good = _leaving_likelihoods(own, surprise, variance, now, beliefs)
        own.run, own.away, own.away_variance = as_run / (as_run + for_good), surprise, variance
        own.burst = 0.0
        P[child, k, k] += 100 * surprise**2
    elif way == _CAME_BACK:
        own.mean -= own.away
        P[child, k, k] += own.away_variance
    if way == _CAME_BACK or own.run < 1e-4:
        own.run = own.away = 0.0
    if not now.frozen_density:
        own.was_fair = way != _BAD

    if way == _BAD:
        if abs(surprise) > 1 and variance < _UNKNOWN_TICKS:
            # The better this print fits the burst so far, the likelier the burst is to go on, and
            # the less its estimated error is changed.
            joins = _burst_density(own, surprise, variance)
            alone = now.bad_chance * _cauchy(surprise, beliefs.bad_ticks**2 + variance)
            carried = own.burst * joins / (joins + alone)
            own.burst_error = surprise + carried * (own.burst_error - surprise)
            own.burst = beliefs.burst + carried * (_MAX_BURST_CHANCE - beliefs.burst)
        return
    own.burst, story.priced = own.burst * _BURST_KEPT, 1.0
    surprise, variance = now.ticks - own.mean, P[child, k, k] + noise
    for a in range(symbols):
        column[a] = P[child, k, a]
    for a in range(symbols):
        gain = column[a] / variance
        beam.coupon[child, a].mean += gain * surprise
        for b in range(symbols):
            P[child, a, b] -= gain * column[b]


@inlined
def _first_alike(beam: _Beam, first: int, row: int, noise: Floats) -> int:
    """The first story from row `first` on that predicts nearly the same as the one in `row`.

    Stories are added likeliest first. If no earlier one is alike, the result is `row` itself.
    """
    for other in range(first, row):
        alike = (
            abs(beam.story[other].log_pace - beam.story[row].log_pace) < 1
            and abs(beam.story[other].stale - beam.story[row].stale) < 0.05
        )
        for a in range(len(noise)):
            if not alike:
                break
            theirs, ours = beam.coupon[other, a], beam.coupon[row, a]
            one = beam.covariance[other, a, a] + noise[a]
            two = beam.covariance[row, a, a] + noise[a]
            alike = (
                (theirs.mean - ours.mean) ** 2 < min(one, two) / 4
                and max(one, two) < 2 * min(one, two)
                and abs(theirs.burst - ours.burst) < 0.35
                and abs(theirs.run - ours.run) < 0.2
                and (theirs.run < 0.2 or abs(theirs.away - ours.away) < 1)
            )
        if alike:
            return other
    return row


@inlined
def _take_likeliest(candidates: Floats, alive: int) -> tuple[float, int, int]:
    """Removes the likeliest candidate, and returns its likelihood, its parent story and its way."""
    at = 0
    for other in range(1, alive * _WAYS):
        if candidates[other] > candidates[at]:
            at = other
    likelihood, candidates[at] = candidates[at], 0.0
    return likelihood, at // _WAYS, at % _WAYS


@compiled
def _trace_likeliest(
    series: Indices,
    steps: _Records,
    ends: Indices,
    row: int,
    comes_back: Mask,
    error: Floats,
    log_pace: Floats,
    move: Floats,
) -> None:
    """Fills `error`, `log_pace` and `move`, following the likeliest story back from its last `row`.

    `comes_back` says for each coupon whether its present departure from the stack is a run of bad
    prints. It is passed in as of the last print, and is updated on the way back.
    """
    for i in range(len(series) - 1, -1, -1):
        at, k = ends[i], series[i]
        while steps[at].child != row:
            at += 1
        step = steps[at]
        in_run = comes_back[k] and step.away != 0
        error[i] = in_run * step.away + (step.way == _BAD) * step.surprise
        log_pace[i] = step.log_pace
        if step.way == _JUMPED or (step.way == _LEFT and not in_run):
            move[i] = step.surprise
        comes_back[k] = step.way == _CAME_BACK or (in_run and step.way != _LEFT)
        row = step.parent


@compiled
def _average_stories(
    series: Indices,
    steps: _Records,
    ends: Indices,
    weight: Floats,
    run: Floats,
    chance: Floats,
    mean_error: Floats,
) -> None:
    """Fills `chance` and `mean_error` for each print, by averaging over the stories.

    `weight` is each story's probability given the whole tape. `run` is, for each story and coupon,
    the chance that the coupon will come back. The caller sets both for the last print. Each has two
    rows, which hold the values after and before the present print, and swap roles at every print.
    """
    symbols = run.shape[2]
    for i in range(len(series) - 1, -1, -1):
        k, here, later, parents = series[i], i % 2, 1 - i % 2, 0
        for at in range(ends[i], ends[i + 1]):
            parents = max(parents, steps[at].parent + 1)
        for s in range(weight.shape[1]):
            weight[here, s] = 0.0
        for s in range(parents):
            for a in range(symbols):
                run[here, s, a] = 0.0
        for at in range(ends[i], ends[i + 1]):
            step = steps[at]
            share = weight[later, step.child] * step.share
            in_run = run[later, step.child, k] if step.away else 0.0
            chance[i] += share * (1.0 if step.way == _BAD else in_run)
            mean_error[i] += share * (in_run * step.away + (step.way == _BAD) * step.surprise)
            weight[here, step.parent] += share
            own = 1.0 if step.way == _CAME_BACK else 0.0 if step.way == _LEFT else in_run
            for a in range(symbols):
                run[here, step.parent, a] += share * (own if a == k else run[later, step.child, a])
        for s in range(parents):
            for a in range(symbols):
                run[here, s, a] /= max(weight[here, s], 1e-300)


_STUDENT_PEAK = math.gamma((_DEGREES + 1) / 2) / math.gamma(_DEGREES / 2) / math.sqrt(math.pi)


@inlined
def _student(error: float, variance: float) -> float:
    scale = _DEGREES * variance
    return _STUDENT_PEAK / math.sqrt(scale) / (1 + error**2 / scale) ** ((_DEGREES + 1) // 2)


@inlined
def _cauchy(error: float, squared_scale: float) -> float:
    return math.sqrt(squared_scale) / (math.pi * (squared_scale + error**2))
