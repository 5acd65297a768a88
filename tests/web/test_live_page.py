"""The page in Chromium, under its own content security policy."""

import os
import random
import re
import shutil
from datetime import timedelta

import pytest
from playwright.sync_api import expect, sync_playwright

from monitor.config import Config
from monitor.daemon.daemon import Daemon
from monitor.market import wording
from monitor.market.clock import FastClock
from monitor.market.trade import TradeReport
from monitor.store.database import open_database
from tests.reports.tapes import DAY, FIVES, at, load, off, quiet
from tests.web.sites import TOKEN

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-gpu"]
PATIENCE = 120_000  # milliseconds, for a loaded machine

# The place on the screen of each flag that the price pane has been given to draw.
FLAGS_DRAWN = """() => [...Bokeh.index.all_views()]
  .filter(view => view.model.type === "Figure").slice(0, 1)
  .flatMap(({el, frame, model}) => {
    const {x, y, fill} = model.renderers.map(r => r.data_source.data).find(data => data.fill);
    const {left, top} = el.getBoundingClientRect();
    return x.map((_, n) => [left + frame.x_scale.compute(x[n]), top + frame.y_scale.compute(y[n])])
      .filter((_, n) => fill[n] === "#c4231b");
  })"""


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        missing = pytest.fail if os.environ.get("TBA_REQUIRE_ALL_TESTS") else pytest.skip
        missing("no chromium on PATH")
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        opened = playwright.chromium.launch(executable_path=chromium, args=QUIET)
        yield opened
        opened.close()


@pytest.fixture
def tab(browser):
    """It is in Tokyo, and keeps its `requests` and its `complaints`."""
    page = browser.new_page(viewport={"width": 1440, "height": 900}, timezone_id="Asia/Tokyo")
    page.set_default_timeout(PATIENCE)
    page.requests, page.complaints = [], []
    page.on("request", lambda request: page.requests.append(request))
    page.on("console", lambda message: page.complaints.append(message.text))
    page.on("pageerror", lambda error: page.complaints.append(error))
    yield page
    page.close()


def drawn_flags(tab, count):
    tab.wait_for_selector("[data-drawn]")
    for _ in range(PATIENCE // 50):
        if len(flags := tab.evaluate(FLAGS_DRAWN)) == count:
            return flags
        tab.wait_for_timeout(50)
    pytest.fail(f"{len(flags)} flags are drawn, not {count}")


def test_a_new_flag_appears_and_is_reviewed_by_keyboard_until_all_dies(open_site, tab, tmp_path):
    def deliver(until, *bad):
        """A file of the day so far, and a cycle of the daemon."""
        clock.advance_to(at(until))
        reports = [r for r in [*quiet(), *bad] if r.executed_at < clock.now()]
        rows = (
            f"{r.source_id or ''},{r.executed_at.isoformat()},{r.symbol},{r.price}\n"
            for r in reports
        )
        (inbox / f"{until[:2]}{until[3:]}.csv").write_text(
            "trade_id,timestamp,symbol,price\n" + "".join(rows)
        )
        for job in daemon.jobs():
            job()

    inbox, clock = tmp_path / "inbox", FastClock(at("12:00"))
    inbox.mkdir()
    engine = open_database(str(tmp_path / "live.db"))
    config = Config.model_validate({"folder": {"path": inbox}, "reports": {"folder": tmp_path}})
    with Daemon(engine, config, clock) as daemon:
        deliver("12:00")
        site = open_site(engine, clock)
        tab.goto(site.url)
        expect(tab.locator("#summary h2")).to_have_text("No flags")
        expect(tab.locator("#state")).to_have_text("Live")
        expect(tab.locator("#alarm")).to_be_hidden()
        drawn_flags(tab, 0)

        deliver("12:13", off("NEW", 9, "12:00:20", FIVES), off("LESS", -5, "12:02:50"))
        expect(tab.locator(".episode")).to_have_text(
            [re.compile(r"FNCL 5 2025-10 new.* rich12:00:20 · 99-25"), re.compile("cheap")]
        )
        assert tab.title().startswith("(2) ")
        drawn_flags(tab, 1)

        tab.keyboard.press("j")
        expect(tab.locator("#subject")).to_contain_text("at 99-25. Flagged")
        tab.fill("#reviewer", "")
        tab.keyboard.press("Enter")
        tab.keyboard.press("1")
        expect(tab.locator("#refusal")).to_contain_text("Give your name")
        tab.keyboard.type("desk 1\nncalled, 2 times\n1")
        expect(tab.locator("#subject")).to_contain_text("FNCL 5.5")
        assert site.verdicts() == {"NEW": ("confirmed", "desk 1", "called, 2 times")}
        tab.keyboard.press("2")
        expect(tab.locator("#summary h2")).to_have_text("All reviewed")
        assert site.verdicts()["LESS"] == ("dismissed", "desk 1", None)
        assert site.review_count() == 2

    expect(tab.locator("#alarm")).to_contain_text("The daemon is not running.")
    assert tab.complaints == []
    assert [r.url for r in tab.requests if r.is_navigation_request()] == [site.url]
    assert all(request.url.startswith(site.url) for request in tab.requests)

    site.close()
    expect(tab.locator("#alarm")).to_contain_text("This page has not updated since 12:13:00.")
    assert "Not updating" in tab.title()
    open_site(engine, clock, port=site.port)
    expect(tab.locator("#state")).to_have_text("Daemon stopped")
    engine.dispose()


def test_the_chart_hovers_zooms_and_explains_and_its_url_brings_it_back(open_site, database, tab):
    site = open_site(database, token=TOKEN)
    tab.goto(f"{site.url}day/{DAY}?symbol=FNCL+6+2025-10")
    tab.get_by_label("Token").fill(TOKEN)
    tab.keyboard.press("Enter")
    (x, y), _ = drawn_flags(tab, 2)
    assert [text for text in tab.complaints if "401" not in text] == []
    tab.complaints.clear()

    tab.mouse.move(x, y)
    expect(tab.locator("#tip")).to_contain_text(re.compile("at 102-2012:02:00 · [13]MM · flagged"))
    tab.mouse.move(x - 100, y + 50)
    tab.mouse.down()
    tab.mouse.move(x + 100, y + 50, steps=3)
    tab.mouse.up()
    expect(tab).to_have_url(re.compile(r"from=1[01]:\d\d:\d\d&to=1[23]:\d\d:\d\d"))
    tab.mouse.click(*drawn_flags(tab, 2)[0])
    expect(tab.locator("#explanation")).to_contain_text("Trade TWIN")
    expect(tab).to_have_url(re.compile(r"trade=\w+&only=1&from=1[01]:"))

    view = tab.url
    tab.reload()
    expect(tab.locator("#scope [aria-pressed=true]")).to_contain_text("alone")
    drawn_flags(tab, 2)
    assert tab.url == view
    tab.fill("#reviewer", "desk 2")
    tab.get_by_role("button", name="all 2 prints").click()
    expect(tab.locator("#subject")).to_contain_text("2 prints of FNCL 6")
    tab.get_by_role("button", name="follow-up").click()
    expect(tab.locator("#summary h2")).to_have_text("2 episodes to review")
    assert site.verdicts() == dict.fromkeys(["TWIN1", "TWIN2"], ("follow-up", "desk 2", None))
    assert tab.complaints == []


def test_users_text_stays_text_and_the_page_writes_figures_as_the_report_does(
    open_site, database, tab
):
    symbol, day = "<img src=x>$$a^$$</script>\u202e", DAY + timedelta(days=1)
    shown = symbol.replace("\u202e", "\\u202e")
    wild = TradeReport(symbol, at("10:02:00", day), 1e9, source_id="<b>id</b>")
    load(database, [*quiet({symbol: 100}, day), wild])
    site = open_site(database, verdicts=["<i>v</i>"])
    tab.goto(f"{site.url}day/{day}")
    tab.mouse.move(*drawn_flags(tab, 1)[0])
    expect(tab.locator("#tip")).to_contain_text(shown)
    tab.click(".episode")
    expect(tab.locator("#explanation")).to_contain_text("<b>id</b>")
    tab.fill("#reviewer", "<u>me</u>")
    tab.fill("#note", "<s>note</s>")
    tab.click("#verdicts button")
    tab.click("#toast button")
    expect(tab.locator("#explanation")).to_contain_text("<s>note</s>")
    expect(tab.locator("#subject")).to_contain_text("Reviewed by <u>me</u>: <i>v</i>")
    for place in (".episode", ".stack .chips", "#subject"):
        expect(tab.locator(place)).to_contain_text(shown)
    assert tab.evaluate("document.querySelectorAll('img, u, s, i:not([class])').length") == 0
    for width in (1024, 390):
        tab.set_viewport_size({"width": width, "height": 800})
        assert tab.evaluate("document.documentElement.scrollWidth") <= width

    dice = random.Random(0)
    prices = [n / 512 for n in range(51_100, 51_300)] + [dice.uniform(1, 200) for _ in range(200)]
    prices += [-101.4375, -99.5078125, -1]
    ticks = [0, 0.04, 0.25, 99.96, 1234.5] + [dice.gauss(0, 5) ** 3 for _ in range(200)]
    sizes = [1, 250_000, 1e6, 1_234_567, 25e6, 2e9]
    written = tab.evaluate(
        """async ([prices, ticks, sizes]) => {
          const {in32nds, richOrCheap, face} = await import("/static/common.js");
          return [prices.map(in32nds), ticks.map(richOrCheap), sizes.map(size => face(size, true))];
        }""",
        [prices, ticks, sizes],
    )
    assert written == [
        list(map(wording.in_32nds, prices)),
        [wording.rich_or_cheap(each, " ticks") for each in ticks],
        [wording.face(size, capped=True) for size in sizes],
    ]
    assert tab.complaints == []
