from dataclasses import replace
from io import BytesIO
from itertools import combinations

import numpy as np
import pytest
from PIL import Image, ImageColor

from monitor.market.prices import TICK
from monitor.market.trade import Condition, TradeReport
from monitor.market.wording import in_32nds
from monitor.reports.checking import charts
from monitor.reports.checking.charts import OwnPrice, close_up_seconds, plot_own_price
from monitor.reports.daily import pictures
from monitor.reports.daily.pictures import plot_close_ups, plot_coupons
from monitor.reports.fitted import Curve
from monitor.reports.plots import colours
from monitor.reports.plots.figures import chart, plain_text, plot_style, save, time_panels
from monitor.reports.plots.labels import Label, place_labels
from monitor.reports.plots.scales import price_axis, price_limits, time_axis
from monitor.sources.simulator.whole_board import Board
from monitor.store.queries.prints import Prints
from tests.reports.tapes import (
    AWKWARD,
    BACK_MONTH,
    DAY,
    FIVE_AND_A_HALFS,
    FIVES,
    LEVELS,
    at,
    facts,
    load,
    off,
    quiet,
    rolled,
)


@pytest.fixture(autouse=True)
def styled():
    with plot_style():
        yield


@pytest.fixture
def saved(monkeypatch):
    """The figures that the plots save, so that a test can read what is on them."""
    figures = []

    def keep(figure, *args, **options):
        figures.append(figure)
        return save(figure, *args, **options)

    for module in (pictures, charts):
        monkeypatch.setattr(module, "save", keep)
    return figures


def visible_labels(axis):
    low, high = axis.get_view_interval()
    pairs = zip(axis.get_majorticklocs(), axis.get_majorticklabels(), strict=True)
    return {place: label.get_text() for place, label in pairs if low <= place <= high}


def colours_in(plot):
    return {colour for _, colour in Image.open(BytesIO(plot.png)).convert("RGB").getcolors()}


def coupon_of(day, symbol=FIVE_AND_A_HALFS):
    return next(c for stack in day.stacks for c in stack.coupons if c.symbol == symbol)


def test_wild_and_special_prints_neither_flatten_the_axis_nor_bend_the_fair_price(database):
    wild = [
        TradeReport(FIVE_AND_A_HALFS, at(t), p) for t, p in (("09:02", 1012.5), ("11:02", 10.1))
    ]
    roll = off("ROLL", -10, "12:02:00", conditions=frozenset({Condition.DOLLAR_ROLL}))
    load(database, [*quiet(), *wild, roll, off("NEAR", 6, "14:02:00")])
    coupon = coupon_of(facts(database))
    _, axes = chart(5, 2)
    price_axis(axes, price_limits(coupon.prints, coupon.curve, reach_ticks=12))

    low, high = (np.array(axes.get_ylim()) - 101.25) / TICK
    assert -3 < low < 0
    assert 6 < high < 9
    assert visible_labels(axes.yaxis)[101.25] == "101-08"
    assert np.abs(coupon.curve.price - 101.25).max() < 0.3 * TICK


def test_the_time_axis_is_new_yorks():
    _, axes = chart(5, 2)
    time_axis([axes], (at("07:54").timestamp(), at("11:10").timestamp()), most_lines=4)
    labels = visible_labels(axes.xaxis)
    assert labels[at("08:00").timestamp()] == "08:00"
    assert list(labels.values()) == ["08:00", "09:00", "10:00", "11:00"]


def test_a_run_of_flags_shares_one_close_up(database):
    run = [off(f"RUN{n}", 12 - n, f"10:02:{10 * n:02}") for n in range(3)]
    load(database, [*quiet(), *run, off("LATER", 5, "15:02:00"), off("LAST", 4, "12:30:00")])
    plots = plot_close_ups(facts(database), most=2)
    assert [flag.trade.trade_id for flag, _ in plots] == ["RUN0", "LATER"]


def test_a_close_up_shows_the_episodes_prints_in_another_stack(database, saved):
    back = "FNCL 5.5 2025-11"
    leg = TradeReport(back, at("10:02:02"), 101.125 - 5 * TICK)
    load(database, [*quiet(), *quiet({back: 101.125}), off("FRONT", 8, "10:02:00"), leg])
    day = facts(database)
    first, second = day.episodes
    day = replace(day, episodes=[replace(first, prints=first.prints + second.prints)])
    plot_close_ups(day, most=1)

    below = saved[0].axes[1]
    names = [text.get_text() for text in below.get_legend().get_texts()]
    assert names == ["FNCL 5.5 Nov", "FNCL 5", "FNCL 6"]
    (marked,) = (xy for line in below.lines if line.get_marker() == "o" for xy in line.get_xydata())
    assert marked == pytest.approx([at("10:02:02").timestamp(), -5], abs=0.3, rel=0)


def test_a_thin_coupons_close_up_shows_the_liquid_coupon_at_its_own_level(database, saved):
    board = Board(tickers=("FNCL",), months=2, coupons=(5.5,), lead_trades=600, other_trades=30)
    tape = replace(board, bad_prints=0, bad_thin_prints=1, rolls=0).simulate_day(DAY)
    load(database, tape.reports)
    ((episode, _),) = plot_close_ups(facts(database), most=1)
    assert episode.trade.symbol == tape.bad_thin_prints[0].symbol

    above = saved[0].axes[0]
    assert above.get_legend().get_texts()[0].get_text() == "FNCL 5.5 2025-09, scaled and shifted"
    fair, lead = above.lines[0].get_xydata(), above.lines[-1].get_xydata()
    assert len(lead) > 30
    assert np.median(np.abs(lead[:, 1] - np.interp(lead[:, 0], *fair.T))) < TICK / 2


def test_a_rolls_close_up_shows_the_days_drops(database, saved):
    load(database, rolled())
    plot_close_ups(facts(database), most=1)
    (axes,) = saved[0].axes
    ordinary, flagged = (line.get_ydata() for line in axes.lines if line.get_marker() == "o")
    assert (list(ordinary), list(flagged)) == ([2.25] * 7, [6.25])


def test_two_bad_rolls_of_a_coupon_share_one_close_up(database, saved):
    reports = [
        report._replace(price=report.price - 3 * TICK) if report.source_id == "BACK15" else report
        for report in rolled()
    ]
    load(database, reports)
    plots = plot_close_ups(facts(database), most=6)
    assert [episode.trade.trade_id for episode, _ in plots] == ["BACK12", "THIN"]
    assert [text.get_text() for text in saved[0].axes[0].texts] == ["1 roll", "2 roll"]


def test_the_thresholds_of_a_thin_coupon_are_those_of_its_outright_trades(database):
    load(database, rolled())
    coupon = coupon_of(facts(database), BACK_MONTH)
    assert coupon.prints.paired.sum() == 8
    assert list(coupon.thresholds[:, 0]) == list(coupon.prints.seconds[~coupon.prints.paired])

    only_rolls = replace(coupon, prints=coupon.prints[coupon.prints.paired])
    assert len(only_rolls.thresholds) == 8


def test_another_coupons_jump_just_before_a_flag_is_drawn_as_a_rise_from_zero(database, saved):
    jump = at("10:01:59")
    reports = [
        report._replace(price=report.price + 10 * TICK) if report.executed_at > jump else report
        for report in quiet()
    ]
    first = TradeReport(FIVES, jump, LEVELS[FIVES] + 10 * TICK)
    load(database, [*reports, first, off("RICH", 18, "10:02:00")])
    plot_close_ups(facts(database), most=1)
    fives = next(line for line in saved[0].axes[1].lines if line.get_marker() == ".")
    assert fives.get_ydata()[[0, -1]] == pytest.approx([0, 10], abs=1)


def test_part_of_a_curve_reaches_both_ends_but_not_beyond_the_whole():
    curve = Curve(np.array([0.0, 60, 120]), np.array([100.0, 101, 103]), np.ones(3))
    assert list(curve.between(30, 90).price) == [100.5, 101, 102]
    assert list(curve.between(90, 500).seconds) == [90, 120]
    assert not len(curve.between(200, 500).seconds)


def test_a_flag_beyond_the_scale_of_ticks_has_its_figure(database, saved):
    load(database, [*quiet({FIVE_AND_A_HALFS: 101.25}), off("FAR", -9, "10:02:00")])
    plot_coupons(facts(database))
    assert [text.get_text() for text in saved[0].axes[1].texts] == ["-9.0"]


def test_nothing_of_one_coupons_plot_is_left_in_the_next(database):
    load(database, [*quiet(), off("RICH", 8, "10:02:00")])
    day = facts(database)
    (stack,) = day.stacks
    alone = replace(day, stacks=[replace(stack, coupons=stack.coupons[-1:])])
    ((symbol, plot),) = plot_coupons(alone).items()
    assert plot_coupons(day)[symbol] == plot


def test_crowded_flag_numbers_stay_inside_the_panel_and_never_overlap():
    figure, (axes,) = time_panels(10, {"Price": 1.8})
    axes.set(xlim=(0, 100), ylim=(0, 10))
    labels = [Label(str(90 + n), 1 + n / 20, 9.5, upward=True) for n in range(60)]
    placed = place_labels(axes, labels, np.empty((0, 2)), most=60)
    save(figure, "a.png", "", "", simulated=False)

    boxes = [text.get_bbox_patch().get_window_extent() for text in axes.texts]
    assert 5 <= placed == len(boxes) < 60
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert all(axes.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_users_text_is_drawn_as_it_is_written():
    figure, axes = chart(5, 3)
    names = [plain_text(text) for text in [*AWKWARD, "_desk", r"$\frac$", "$1 and $2"]]
    axes.legend(axes.barh(names, range(len(names))), names)
    save(figure, "a.png", "$a^$" + "W" * 200, "a remark", simulated=True)

    assert [text.get_text() for text in axes.get_legend().get_texts()] == names
    # As a formula, the dollar signs and the spaces between them would vanish.
    widths = [axes.text(0, 0, text).get_window_extent().width for text in ("$1$", "$1", "1")]
    assert widths[0] > widths[1] > widths[2]
    remark, title = figure.texts
    assert title.get_window_extent().x1 < remark.get_window_extent().x0


@pytest.mark.parametrize(("ticks", "marker"), [(6, "s"), (-6, "s"), (3000, "^"), (-3000, "v")])
@pytest.mark.parametrize("prints_nearby", [0, 40])
def test_an_own_price_is_marked_however_far_off_and_however_thin_the_tape(
    saved, ticks, marker, prints_nearby
):
    second = at("15:00").timestamp()
    reports = [TradeReport("A", at(f"14:{20 + n}"), 101.25) for n in range(prints_nearby)]
    prints = Prints.from_reports(reports)
    seconds = close_up_seconds(prints, second)
    fair = Curve(seconds, np.full_like(seconds, 101.25), np.full_like(seconds, TICK / 2))
    own = OwnPrice("A", second, 101.25 + ticks * TICK, "Ours")
    plot = plot_own_price(own, prints, fair, number=1, simulated=False)

    (axes,) = saved[0].axes
    low, high = axes.get_ylim()
    assert 101 - 8 * TICK < low < 101.25 < high < 101.5 + 8 * TICK
    assert axes.lines[-1].get_marker() == marker
    assert axes.lines[-1].get_xdata() == [second]
    assert [text.get_text() for text in axes.texts] == [f"Ours {in_32nds(own.price)}"]
    assert ImageColor.getrgb(colours.BAND) in colours_in(plot)


def test_saving_keeps_each_colour_exact():
    named = [
        value for name, value in vars(colours).items() if name.isupper() and str(value)[0] == "#"
    ]
    figure, axes = chart(5, 1)
    axes.bar(range(len(named)), 1, color=named)
    plot = save(figure, "a.png", "", "", simulated=False)
    assert colours_in(plot) >= {ImageColor.getrgb(colour) for colour in named}
