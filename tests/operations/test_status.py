from monitor.config import Config
from monitor.market.clock import FastClock
from monitor.operations.check import run_checks
from monitor.operations.status import read_status
from tests.sources.finra.faults import at, replies


def status_at(desk, time):
    findings = list(read_status(desk.engine, at(time)).findings())
    return {f.name: f.text for f in findings}, [f.name for f in findings if not f.is_sound]


def test_status_follows_the_daemon_from_never_run_through_failing_to_stalled(open_desk, location):
    desk = open_desk(at("10:00"), location=location)
    assert status_at(desk, "10:00")[1] == ["Daemon"]

    desk.cycle("10:00")
    said, unsound = status_at(desk, "10:01")
    assert unsound == []
    assert said["Source finra"] == "last good poll 2025-09-09 10:00 ET (60 s ago)"
    assert "from execution to arrival" in said["Lag"]

    desk.server.fault = replies(204)
    desk.cycle("10:01")
    said, unsound = status_at(desk, "10:02")
    assert unsound == ["Problem"]
    assert "HTTP 204" in said["Last error"]

    desk.server.fault = None
    desk.cycle("10:02")
    said, unsound = status_at(desk, "10:30")
    assert (unsound, said["Daemon"].split(";")[0]) == (["Daemon"], "stalled")
    assert "HTTP 204" in said["Last error"]


def test_status_says_how_long_a_cycle_took_unless_it_was_idle(open_desk):
    desk = open_desk(at("07:00"))
    desk.cycle("07:00", "07:01")
    said, _ = status_at(desk, "07:02")
    assert said["Daemon"] == "running; last cycle 2025-09-09 07:01 ET (60 s ago)"

    desk.clock.advance_to(at("07:02"))
    first_step, *other_steps = desk.daemon.jobs()
    first_step()
    desk.clock.sleep(2.5)
    for step in other_steps:
        step()
    said, _ = status_at(desk, "07:03")
    assert said["Daemon"].endswith("(60 s ago), in 2.5 s")


def test_check_is_not_ready_while_the_only_files_lie_in_subfolders(tmp_path, inbox):
    def folder_findings():
        config = Config(database=str(tmp_path / "a.db"), folder={"path": inbox})
        findings = run_checks(config, FastClock(at("10:00")), send_alert=False)
        return [each for each in findings if each.name == "Folder"]

    tape = "timestamp,symbol,price\n2025-09-09 10:00:00,FNCL 5 9 25,100\n"
    (inbox / "2025-09-09").mkdir()
    (inbox / "2025-09-09" / "a.csv").write_text(tape)
    hint = folder_findings()[-1]
    assert ("**/" in hint.text, hint.is_sound) == (True, False)
    (inbox / "b.csv").write_text(tape)
    hint = folder_findings()[-1]
    assert ("**/" in hint.text, hint.is_sound) == (True, True)
