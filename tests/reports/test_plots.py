from io import BytesIO
from itertools import combinations

import numpy as np
import pytest
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import TextPath
from PIL import Image, ImageColor

from monitor.market.prices import TICK
from monitor.market.trade import Condition, TradeReport
from monitor.reports.daily.plots import colours
from monitor.reports.daily.plots.canvas import Canvas, Scale
from monitor.reports.daily.plots.labels import Label, place_labels
from monitor.reports.daily.plots.lettering import POINT, outline
from monitor.reports.daily.plots.pictures import plot_close_ups
from monitor.reports.daily.plots.scales import price_scale, time_scale
from tests.reports.tapes import FIVE_AND_A_HALFS, at, facts, load, off, quiet


def coupon_of(day, symbol=FIVE_AND_A_HALFS):
    return next(c for stack in day.stacks for c in stack.coupons if c.symbol == symbol)


def test_wild_and_special_prints_neither_flatten_the_axis_nor_bend_the_fair_price(database):
    wild = [
        TradeReport(FIVE_AND_A_HALFS, at(t), p) for t, p in (("09:02", 1012.5), ("11:02", 10.1))
    ]
    roll = off("ROLL", -10, "12:02:00", conditions=frozenset({Condition.DOLLAR_ROLL}))
    load(database, [*quiet(), *wild, roll, off("NEAR", 6, "14:02:00")])
    coupon = coupon_of(facts(database))
    scale = price_scale(coupon, reach_ticks=12)

    low, high = (np.array(scale.limits) - 101.25) / TICK
    assert -3 < low < 0
    assert 6 < high < 9
    assert scale.marks[101.25] == "101-08"
    assert np.abs(coupon.curve.price - 101.25).max() < 0.3 * TICK


def test_the_time_axis_is_new_yorks():
    scale = time_scale((at("07:54").timestamp(), at("11:10").timestamp()), most_labels=4)
    assert scale.marks[at("08:00").timestamp()] == "08:00"
    assert list(scale.marks.values()) == ["08:00", "09:00", "10:00", "11:00"]


def test_a_run_of_flags_shares_one_close_up(database):
    run = [off(f"RUN{n}", 12 - n, f"10:02:{10 * n:02}") for n in range(3)]
    load(database, [*quiet(), *run, off("LATER", 5, "15:02:00"), off("LAST", 4, "12:30:00")])
    plots = plot_close_ups(facts(database), most=2)
    assert [flag.trade.trade_id for flag, _ in plots] == ["RUN0", "LATER"]


def test_crowded_flag_numbers_stay_inside_the_panel_and_never_overlap():
    canvas = Canvas(10, {"Price": 1.8}, simulated=False)
    canvas.begin(Scale((0, 100), {}), [Scale((0, 10), {})])
    (axes,) = canvas.panels
    labels = [Label(str(90 + n), 1 + n / 20, 9.5, upward=True) for n in range(60)]
    placed = place_labels(axes, labels, np.empty((0, 2)), most=60)

    pills = axes.collections[-2]
    boxes = [
        path.get_extents().translated(*centre)
        for path, centre in zip(pills.get_paths(), pills.get_offsets(), strict=True)
    ]
    assert 5 <= placed == len(boxes) < 60
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))
    assert all(axes.bbox.contains(*corner) for box in boxes for corner in box.corners())


@pytest.mark.parametrize("text", ["101-09+", "FNCL 5.5", "$a^$"])
def test_lettering_is_what_matplotlib_sets_for_the_literal_text(text):
    literal = text.replace("$", r"\$")
    plain = TextPath((0, 0), literal, size=10 * POINT, prop=FontProperties(family="DejaVu Sans"))
    fast = outline(text, 10)
    assert len(fast) == len(plain)
    assert fast.get_extents().size == pytest.approx(plain.get_extents().size, rel=0.02)


def test_the_palette_keeps_each_colour_exact():
    named = [
        value for name, value in vars(colours).items() if name.isupper() and str(value)[0] == "#"
    ]
    swatches = np.array([[ImageColor.getrgb(colour) for colour in named]], np.uint8)
    kept = Image.open(BytesIO(colours.to_png(Image.fromarray(swatches)))).convert("RGB")
    assert np.array_equal(kept, swatches)
