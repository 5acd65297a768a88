import json
from dataclasses import replace

import numpy as np
import pytest

from monitor.config.detection import ModelSettings
from monitor.market.prices import TICK
from monitor.scoring.model import (
    NOTHING_TO_COMPARE,
    Fit,
    fair_curve,
    fallback_fit,
    fit_window,
    score_window,
)
from tests.scoring.stacks import OPEN, SETTINGS, calm_stack, judge, moved, rows, window_of


@pytest.fixture(params=["default", "paper", "mogp"])
def settings(request):
    return ModelSettings(preset=request.param)


def test_a_bad_print_ranks_first_under_every_preset(settings):
    scores = judge(moved(calm_stack(0, 200), 100, 16 * TICK), settings)
    assert np.abs(scores.z).argmax() == scores.probability.argmax() == 100
    assert ((scores.weight > 0) & (scores.weight <= 1)).all()


@pytest.mark.parametrize("order", ["newest first", "by coupon"])
def test_row_order_does_not_change_a_score(settings, order):
    window = moved(calm_stack(0, 150), 100, 4 * TICK)
    window = replace(window, seconds=window.seconds // 300 * 300)
    at = np.arange(150)[::-1] if order == "newest first" else np.argsort(window.series)
    assert np.array_equal(judge(rows(window, at), settings).z, judge(window, settings).z[at])


def test_a_stored_fit_gives_the_same_scores(settings):
    window = calm_stack(0, 150)
    fit = fit_window(window, settings)
    stored = Fit.from_dict(json.loads(json.dumps(fit.to_dict())))
    assert np.array_equal(*(score_window(window, f, settings).z for f in (fit, stored)))


@pytest.mark.parametrize("configured", ["default", "paper", "mogp"])
def test_a_fit_is_used_under_the_preset_that_made_it(settings, configured):
    window = moved(calm_stack(0, 150), 100, 16 * TICK)
    fit = fit_window(window, settings)
    expected = score_window(window, fit, settings)
    found = score_window(window, fit, ModelSettings(preset=configured))
    assert np.array_equal(found.z, expected.z)
    assert np.array_equal(found.weight, expected.weight)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("special", [False, True])
@pytest.mark.parametrize("price", [1e308, -1e308])
def test_an_absurd_price_is_scored_without_overflow(price, special):
    calm = calm_stack(0, 150)
    is_absurd = np.arange(150) == 100
    window = replace(
        calm, prices=np.where(is_absurd, price, calm.prices), special=is_absurd & special
    )
    scores = judge(window, ModelSettings(flag_special_conditions=True))
    assert np.flatnonzero(scores.is_anomaly).tolist() == [100]
    assert scores.probability[100] == pytest.approx(1)


@pytest.mark.parametrize("copies", [1, 2])
def test_a_coupon_with_one_print_gets_a_reason_and_no_score(settings, copies):
    calm = calm_stack(0, 150)
    window = window_of(
        np.r_[calm.series, [4] * copies],
        np.r_[calm.seconds, [OPEN + 999] * copies],
        np.r_[calm.prices, [104.0] * copies],
    )
    scores = judge(window, settings)
    assert np.isnan([scores.z[150:], scores.fair_price[150:], scores.weight[150:]]).all()
    assert all(scores.unscored_reason[150:])
    assert not scores.is_anomaly[150:].any()
    assert not any(scores.unscored_reason[:150])


@pytest.mark.parametrize("special", [False, True])
def test_a_window_of_one_trade_gets_a_reason(settings, special):
    scores = judge(window_of([0], [OPEN], [100.0], [special]), settings)
    assert scores.unscored_reason.tolist() == [NOTHING_TO_COMPARE]


def test_a_new_coupon_is_scored_by_a_fit_that_has_not_seen_it():
    calm = calm_stack(0)
    before = replace(rows(calm, calm.series < 3), symbols=calm.symbols[:3])
    window = rows(calm, (calm.series < 3) | (np.arange(900) > 600))
    bad = np.flatnonzero(window.series == 3)[10]
    scores = score_window(moved(window, bad, 5 * TICK), fit_window(before, SETTINGS), SETTINGS)
    assert np.isfinite(scores.z).all()
    assert np.flatnonzero(scores.is_anomaly).tolist() == [bad]


def test_the_fair_price_is_surer_than_a_trade_and_less_sure_after_a_pause(settings):
    window = calm_stack(0, 150)
    times = window.seconds[-1] + np.array([0, 7200])
    curve = fair_curve(window, fit_window(window, settings), settings, times)
    assert (curve.price_sd < curve.sd).all()
    assert (curve.price_sd[0] < curve.price_sd[1]).all()


def test_the_built_in_values_are_good_enough_to_stand_in():
    window = moved(calm_stack(0), 450, 4 * TICK)
    scores = score_window(window, fallback_fit(window, SETTINGS), SETTINGS)
    assert np.flatnonzero(scores.is_anomaly).tolist() == [450]


@pytest.mark.parametrize(("preset", "cap", "reached"), [("default", 0.4, 0.4), ("paper", 1, 0.25)])
def test_the_noise_stops_at_its_cap(preset, cap, reached):
    settings = ModelSettings(preset=preset, noise_cap_ticks=cap)
    fit = fit_window(calm_stack(0, 300, noise_ticks=1.0), settings)
    assert fit.noise_sd.max() == pytest.approx(reached * TICK)
    assert fit.noise_cap == reached * TICK


def test_the_fit_finds_the_noise_and_that_coupons_move_together():
    fit = fit_window(calm_stack(0, 3000, noise_ticks=0.3), SETTINGS)
    assert fit.noise_sd[1:3] / TICK == pytest.approx([0.3, 0.3], rel=0.1)
    assert fit.correlation.min() > 0.8


def test_the_fair_curve_does_not_bend_toward_a_bad_print():
    calm = calm_stack(0)
    around = calm.seconds[450] + np.arange(-300, 301, 30)
    spoilt, clean = (
        fair_curve(window, fit_window(window, SETTINGS), SETTINGS, around).price
        for window in (moved(calm, 450, 5 * TICK), rows(calm, np.arange(900) != 450))
    )
    assert np.abs(spoilt - clean).max() < 0.05 * TICK


@pytest.mark.filterwarnings("error")
def test_any_tape_however_wild_gets_a_score_or_a_reason_for_each_trade():
    rng = np.random.default_rng(0)
    prices = [100, 100, 100, 100 + 1 / 256, 100.02, 101, 10, 1e-6, 1000, 1e9, -100, 1e200]
    for _ in range(150):
        count, span = rng.choice([2, 3, 8, 40, 150]), rng.choice([1, 60, 86_400, 2_000_000])
        window = window_of(
            rng.integers(rng.integers(1, 5), size=count),
            OPEN + rng.uniform(0, span, count).round(rng.choice([0, 6])),
            rng.choice(prices[: rng.integers(1, 13)], count),
            rng.random(count) < rng.choice([0, 0.5]),
        )
        scores = judge(window)
        judged = ~scores.unscored_reason.astype(bool)
        assert np.array_equal(np.isfinite(scores.z), judged)
        assert ((scores.probability[judged] >= 0) & (scores.probability[judged] <= 1)).all()
        assert np.array_equal(scores.episode.astype(bool), scores.is_anomaly)
        assert ((scores.weight[judged] > 0) & (scores.weight[judged] <= 1)).all()
