"""A program that was written against any release still finds all that it uses."""

from pathlib import Path

from tests.offered_names import offered_names


def test_all_that_a_release_offered_is_still_offered():
    released = Path(__file__).with_name("released_names.txt").read_text().splitlines()
    assert {line.split()[0] for line in released} == {
        "column",
        "command",
        "config",
        "python",
        "route",
    }
    assert sorted(set(released) - set(offered_names())) == []
