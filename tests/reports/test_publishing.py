import errno
import os
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import pytest

from monitor.errors import InputError, MonitorError
from monitor.reports import publishing
from tests.reports.tapes import DAY, Page


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_index_lists_the_days_newest_first(database, publish):
    for day in (date(2025, 9, 5), DAY, date(2025, 9, 1)):
        index = publish(database, day).parents[1] / "index.html"
    page = Page(index)
    assert [tag["href"] for name, tag in page.tags if name == "a"] == [
        f"2025-09-0{day}/index.html" for day in (8, 5, 1)
    ]
    assert page["body"].count("No data") == 2
    assert "The market was closed" in page["body"]


def test_a_new_report_drops_its_old_plots_and_keeps_the_users_files(tmp_path):
    publishing.publish({"index.html": b"old", "flag-9.png": b"old"}, DAY, tmp_path)
    (tmp_path / str(DAY) / "mine.png").write_bytes(b"mine")
    page = publishing.publish({"index.html": b"new", "flag-1.png": b"new"}, DAY, tmp_path)
    assert contents(page.parent) == {
        "index.html": b"new",
        "flag-1.png": b"new",
        "mine.png": b"mine",
    }


def test_a_full_disk_leaves_the_earlier_report_whole(tmp_path, monkeypatch):
    old = {"index.html": b"old", "flags.csv": b"old"}
    page = publishing.publish(old, DAY, tmp_path)
    room = iter([True, False])

    def sync_until_full(descriptor):
        if not next(room):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", sync_until_full)
    with pytest.raises(MonitorError, match="No space left"):
        publishing.publish(dict.fromkeys(old, b"new"), DAY, tmp_path)
    assert contents(page.parent) == old


def test_writers_at_the_same_time_leave_one_whole_report(tmp_path):
    reports = [dict.fromkeys(["index.html", "flags.csv"], bytes([n]) * 99_999) for n in range(6)]
    with ThreadPoolExecutor(6) as pool:
        (page,) = set(pool.map(lambda files: publishing.publish(files, DAY, tmp_path), reports))
    assert contents(page.parent) in reports


def test_an_index_of_the_users_own_is_left_alone(tmp_path, caplog):
    (tmp_path / "index.html").write_text("my site")
    publishing.publish({"index.html": b""}, DAY, tmp_path)
    assert (tmp_path / "index.html").read_text() == "my site"
    assert "left alone" in caplog.text


def test_a_damaged_summary_does_not_stop_later_reports(database, publish, caplog):
    publish(database, date(2025, 9, 5)).with_name("summary.json").write_text("{")
    assert "8 September" in Page(publish(database).parents[1] / "index.html")["body"]
    assert "2025-09-05" in caplog.text


def test_a_file_in_place_of_the_folder_is_named(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(InputError, match="a file is in the way"):
        publishing.publish({"index.html": b""}, DAY, tmp_path / "out")
