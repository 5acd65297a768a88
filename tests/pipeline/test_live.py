import pytest
from sqlalchemy import event

from monitor.config import Config
from monitor.market.trade import Action
from monitor.pipeline import Pipeline, Rows
from monitor.scoring import model, stack_model
from monitor.scoring.model import FitError
from monitor.store import scored_days
from monitor.store.engines import DatabaseUnavailableError, reading
from monitor.store.state import read_state
from monitor.store.tables import fits
from tests.pipeline.tapes import (
    DAYS,
    MINUTE,
    current_scores,
    cycle,
    first_scores,
    load,
    off_market,
    stored_bars,
    tape,
)
from tests.store.samples import clear, query, store

NOW = tape()[-1].executed_at + MINUTE


@pytest.fixture
def pipeline(engine):
    return Pipeline(engine, Config())


def stored_fits(engine):
    with reading(engine) as connection:
        return connection.execute(fits.select().order_by(fits.c.id)).all()


def test_the_first_score_stays_while_the_current_one_is_revised(engine, pipeline):
    def scores_of_the_jump():
        sql = "SELECT first_z, first_is_anomaly, z, is_anomaly FROM anomaly_scores"
        return query(engine, f"{sql} WHERE trade_id = 'bad'")[0]

    cycle(pipeline, [*tape()[:80], off_market(tape()[80])])
    first_z, *rest = scores_of_the_jump()
    assert rest == [1, first_z, 1]

    cycle(pipeline, [row._replace(price=row.price + 0.5) for row in tape()[81:]])
    *first, z, is_anomaly = scores_of_the_jump()
    assert (first, is_anomaly) == ([first_z, 1], 0)
    assert z < first_z


def test_a_day_that_another_process_keeps_changing_is_not_called_scored(pipeline, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(scored_days, "claim_rewrite", lambda *arguments: False)
        result = cycle(pipeline, tape())
    [failure] = result.failures
    assert result.scored == []
    assert "another process" in failure.reason
    assert pipeline.score_pending(NOW).scored == [(failure.stack, failure.day)]


def test_a_first_scoring_that_cannot_judge_leaves_the_first_score_null(engine, pipeline):
    cycle(pipeline, [tape()[0]._replace(source_id="early")])
    cycle(pipeline, tape()[1:])
    sql = "SELECT first_z, first_scored_at IS NOT NULL, z IS NOT NULL FROM anomaly_scores"
    assert query(engine, f"{sql} WHERE trade_id = 'early'") == [(None, True, True)]


def test_a_first_score_is_never_dated_before_a_trade_that_it_used(engine, pipeline):
    store(engine, tape(), received_at=NOW)
    pipeline.score_pending(NOW - 10 * MINUTE)
    sql = (
        "SELECT count(*) FROM scores JOIN trades ON id = trade WHERE first_scored_at = received_at"
    )
    assert query(engine, sql) == [(len(tape()),)]


def test_history_gets_no_first_score_from_a_live_cycle(engine, pipeline):
    store(engine, [*tape()[:100], off_market(tape()[50])])
    cycle(pipeline, tape()[100:])
    sql = "SELECT count(z), count(first_scored_at), count(first_flagged_at) FROM scores"
    assert query(engine, sql) == [(121, 20, 0)]


def test_a_cycle_writes_only_what_changed_and_a_repeated_poll_nothing(engine, pipeline):
    cycle(pipeline, tape()[:-1], NOW)
    assert 1 <= cycle(pipeline, tape(), NOW).written < len(tape()) / 2
    assert cycle(pipeline, tape(), NOW + MINUTE).scored == []


def test_a_refit_comes_with_time_growth_a_new_symbol_or_new_settings(engine, pipeline):
    def refits(rows, now, pipeline=pipeline):
        before = len(stored_fits(engine))
        cycle(pipeline, rows, now)
        return len(stored_fits(engine)) > before

    assert refits(tape()[:40], NOW)
    assert not refits(tape()[:59], NOW)
    assert refits(tape()[:60], NOW)
    assert not refits(tape()[:61], NOW + 14 * MINUTE, Pipeline(engine, Config()))
    assert refits(tape()[:62], NOW + 15 * MINUTE)
    assert refits([tape()[0]._replace(symbol="FNCL 7 2025-10")], NOW + 15 * MINUTE)
    assert refits(tape()[:63], NOW + 15 * MINUTE, Pipeline(engine, Config(model={"flag_z": 5})))


def test_a_failed_fit_keeps_the_last_good_one_and_says_so(engine, pipeline, monkeypatch, caplog):
    def fail(*_):
        raise FitError("no convergence")

    cycle(pipeline, tape()[:60])
    monkeypatch.setattr(model, "fit_window", fail)
    assert cycle(pipeline, tape()).failures == []
    pipeline.settle(DAYS[0])

    good, kept, built_in = stored_fits(engine)
    assert kept.hyperparameters == good.hyperparameters != built_in.hyperparameters
    assert (good.note, "last good" in kept.note, "built-in" in built_in.note) == (None, True, True)
    assert "no convergence" in caplog.text
    assert query(engine, "SELECT count(z) FROM anomaly_scores") == [(len(tape()),)]


def test_one_failing_stack_does_not_stop_the_others_and_is_tried_again(
    engine, pipeline, monkeypatch
):
    def fail_for_october(window, *others):
        if "2025-10" in window.symbols[0]:
            raise MemoryError
        return condition(window, *others)

    condition = stack_model.condition
    monkeypatch.setattr(stack_model, "condition", fail_for_october)
    result = cycle(pipeline, tape(months=2), NOW)

    assert result.failures == [("FNCL 2025-10", DAYS[0], "MemoryError")]
    sql = "SELECT DISTINCT stack, unscored_reason, first_z IS NULL FROM anomaly_scores ORDER BY 1"
    assert query(engine, sql) == [
        ("FNCL 2025-10", "scoring failed: MemoryError", True),
        ("FNCL 2025-11", None, False),
    ]
    monkeypatch.undo()
    pipeline.score_pending(NOW)
    assert query(engine, "SELECT count(first_z) FROM anomaly_scores") == [(120,)]


def test_a_resume_point_is_saved_with_its_trades_or_not_at_all(engine, pipeline):
    def broken():
        yield Rows(list(tape()[5:]), [])
        raise OSError("cut short")

    pipeline.store([Rows(list(tape()[:5]), [])], source="a", received_at=NOW, state={"at": 1})
    with pytest.raises(OSError, match="cut short"):
        pipeline.store(broken(), source="a", received_at=NOW, state={"at": 2})

    with reading(engine) as connection:
        assert read_state(connection, "at") == 1
    assert query(engine, "SELECT unscored_reason FROM anomaly_scores") == [("not scored yet",)] * 5


def outcome(engine):
    return current_scores(engine), first_scores(engine), stored_bars(engine)


def test_memory_between_cycles_changes_nothing_whatever_another_process_writes(engine):
    cancels = [row._replace(action=Action.CANCEL) for row in tape()[30:33]]

    def play(pipeline):
        clear(engine)
        cycle(pipeline(), tape()[:60], NOW)
        store(engine, tape()[60:70])
        cycle(pipeline(), tape()[:75], NOW)
        # As many trades are withdrawn as are added, so the change cannot be seen from the count.
        store(engine, [*cancels, *tape()[75:78]])
        pipeline().score_pending(NOW)
        load(engine, tape(DAYS[0])[78:80])
        cycle(pipeline(), tape()[:85], NOW)
        return outcome(engine)

    lasting = Pipeline(engine, Config())
    assert play(lambda: lasting) == play(lambda: Pipeline(engine, Config()))


@pytest.mark.parametrize("action", [Action.TRADE, Action.CANCEL])
def test_a_write_in_the_middle_of_scoring_is_not_missed(engine, pipeline, monkeypatch, action):
    def interrupted(*arguments):
        monkeypatch.undo()
        store(engine, [row])
        return stack_model.condition(*arguments)

    row = tape()[60 if action is Action.TRADE else 30]._replace(action=action)
    monkeypatch.setattr(stack_model, "condition", interrupted)
    load(engine, tape()[:60])
    pipeline.score_pending(None)
    raced = outcome(engine)

    clear(engine)
    load(engine, [*tape()[:60], row])
    assert raced == outcome(engine)


def test_an_import_that_overtakes_the_daemon_leaves_it_the_first_scores(engine, pipeline):
    store(engine, [*tape(), off_market(tape()[60])], received_at=NOW)
    load(engine, [])
    pipeline.score_pending(NOW)
    assert query(engine, "SELECT count(first_z), count(first_flagged_at) FROM scores") == [(121, 1)]


def test_a_cycle_whose_commit_fails_can_simply_be_repeated(engine):
    def play(failing_commit):
        clear(engine)
        pipeline, commits = Pipeline(engine, Config()), []

        def commit(connection):
            commits.append(None)
            if len(commits) == failing_commit:
                connection.connection.rollback()
                raise DatabaseUnavailableError

        event.listen(engine, "commit", commit)
        for end in (50, 60):
            try:
                cycle(pipeline, tape()[:end])
            except DatabaseUnavailableError:
                cycle(pipeline, tape()[:end])
        event.remove(engine, "commit", commit)
        return outcome(engine), len(commits)

    expected, count = play(None)
    outcomes, counts = zip(*(play(failing) for failing in range(1, count + 1)), strict=True)
    assert outcomes == (expected,) * 4
    # A cycle commits twice, to store and to score. If the second fails, both are repeated.
    assert counts == (5, 6, 5, 6)
