"""The dashboard and the report as a person meets them, in headless Chromium."""

import csv
import re

import pytest

from labctl import Lab
from labctl.core.figures import Axis, Figure, Series
from labctl.core.locks import ProcessLock
from labctl.core.store import Store
from labctl.core.store.events import Event
from labctl.core.table import Table
from labctl.core.token import lab_token
from labctl.pipeline import drain
from labctl.reports import write_figures
from labctl.testing import SimLab
from labctl.web import launch
from tests.labctl.labs import process, protocol_file, row, several, wait_for
from tests.labctl.reports.made_up import add_run
from tests.labctl.web.browser import chromium
from tests.labctl.web.scenes import SPIKE_V, crowded_lab, impostor, long_run

pytestmark = pytest.mark.slow

PATIENCE_MS = 90_000
NASTY = "<script>alert(1)</script>"
PHONE = {"width": 375, "height": 740}


def expect(locator):
    from playwright.sync_api import expect

    expect.set_options(timeout=PATIENCE_MS)
    return expect(locator)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(autouse=True)
def _equal_priority(monkeypatch):
    """A dashboard gives way to a controller, but would then wait on all the other tests too."""
    monkeypatch.setattr("labctl.core.children._BACKGROUND_NICENESS", 0)


@pytest.fixture
def page(browser):
    """Any script error, pop-up or request beyond this computer fails the test."""
    context, faults = browser.new_context(viewport={"width": 1280, "height": 900}), []
    context.set_default_timeout(PATIENCE_MS)
    outside = re.compile(r"^https?://(?!127\.0\.0\.1:)")
    context.route(outside, lambda route: (faults.append(route.request.url), route.abort()))
    page = context.new_page()
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    yield page
    context.close()
    assert not faults


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def plotted(page, condition=lambda line: True):
    """The voltage line, its time axis and its place on the page, all at one moment of rest."""
    script = """() => {
        const plot = document.querySelector('[data-key="samples"][aria-busy="false"] .plot');
        if (!plot) return null;
        const {x, y} = plot.data[0], box = plot.querySelector(".nsewdrag").getBoundingClientRect();
        return {x, y, range: plot.layout.xaxis.range, box: box.toJSON()};
    }"""
    return wait_for(
        lambda: (line := page.evaluate(script)) and condition(line) and line, PATIENCE_MS / 1000
    )


def drag_around(page, line, time_s, meanwhile=lambda: None):
    (start, end), box = line["range"], line["box"]
    x = box["x"] + box["width"] * (time_s - start) / (end - start)
    page.mouse.move(x - 25, box["y"] + 50)
    page.mouse.down()
    page.mouse.move(x + 25, box["y"] + 50, steps=3)
    meanwhile()
    page.mouse.up()


def fetched_again(page, before):
    return plotted(page, lambda line: line["x"] != before["x"])


def hold_back(page, pattern):
    """Returns a function that waits until such a request is made, and then lets all through."""
    held = []
    page.route(pattern, lambda route: held.append(route))

    def release():
        wait_for(lambda: page.evaluate("true") and held)  # Playwright listens only when called
        page.route(pattern, lambda route: route.continue_())
        for route in held:
            route.continue_()

    return release


def next_frames(page):
    """By then, whatever watches sizes has been told."""
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")


def state_badge(page):
    return page.locator("h1 .badge").last  # on a slow computer, "stale" can stand before it


def fits_the_width(page):
    return page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def test_submit_watch_pause_trip_and_switch_off(page, tmp_path):
    sim = several(SimLab(tmp_path / "lab"), 2, chambers=())
    sim.configure(cells={"c1": None, NASTY: {"type": "INR18650-29E", "channel": "ch1"}})
    lab = sim.lab
    protocol_file(lab, ["Discharge at 0.1 A for 2 hours", "Rest for 1 hour"], "slow.yaml")
    with lab.simulators(speed=3), process(lab.folder, "serve", "--port", 0):
        port = wait_for(lambda: (lab.status().summary["controller"] or {}).get("port"))
        page.goto(f"http://127.0.0.1:{port}/#token={lab_token(lab.folder)}")
        expect(page.locator("#pulse")).to_have_text("Live")
        assert "token" not in page.url

        page.get_by_role("link", name="New run").click()
        page.get_by_label(NASTY).check()
        page.locator("select").select_option(label="Write my own…")
        page.locator("textarea").fill("steps:\n  - Discharge at 500 A for 1 hour\n")
        press(page, "Check")
        expect(page.locator(".preview")).to_contain_text("protocol:2")
        expect(page.get_by_role("button", name="Start on")).to_have_count(0)
        page.locator("select").select_option("slow.yaml")
        press(page, "Check")
        expect(page.locator(".preview")).to_contain_text("3 h 00 min")
        press(page, "Start on 1 cell")

        expect(page.locator("h1")).to_contain_text(NASTY)
        expect(page.locator('[data-name="Current"]')).to_have_text("−0.100 A")
        expect(page.locator(".outline [aria-current]")).to_contain_text("Discharge")
        seen_s = plotted(page)["x"][-1]
        plotted(page, lambda line: line["x"][-1] > seen_s)

        press(page, "Pause")
        expect(state_badge(page)).to_have_text("paused")
        assert row(lab)["state"] == "paused"
        press(page, "Resume")
        press(page, "Resume run")
        expect(state_badge(page)).to_have_text("running")

        page.get_by_role("link", name="Lab", exact=True).click()
        lab.submit("slow.yaml", "c2")
        lab.inject(NASTY, "overheating", c_per_min=60)
        expect(page.locator("#alarms .notice")).to_contain_text(NASTY)
        expect(page.locator(".channels tr.alarm")).to_contain_text("paused")
        assert page.title().startswith("(1 alarm)")
        press(page, "Acknowledge")
        expect(page.locator("#alarms .notice")).to_have_count(0)

        expect(page.locator(".channels tr.running")).to_contain_text("−0.100 A")
        press(page, "All outputs off")
        press(page, "Switch off")
        expect(page.locator("#toasts")).to_contain_text("All outputs are off.")
        assert lab.truth("c2")["current_a"] == 0
    # The controller has been killed, and its dashboard has gone with it.
    expect(page.locator("#trouble")).to_contain_text("The lab does not answer. What you see is")
    expect(page.locator("body")).to_have_class("offline")


def test_zooming_ends_at_single_samples_and_never_loses_the_spike(page, tmp_path):
    run, spike_s = long_run(tmp_path, 1_200_000, spike_row=765_432)
    with launch(tmp_path) as dashboard:
        page.goto(f"{dashboard.address}/#/run/{run}")
        line = plotted(page)
        for _ in range(4):
            assert line["x"][line["y"].index(SPIKE_V)] == spike_s
            drag_around(page, line, spike_s)
            line = fetched_again(page, line)
        expect(page.locator("figcaption")).to_contain_text("samples in view are shown")
        assert SPIKE_V in line["y"]
        assert {b - a for a, b in zip(line["x"], line["x"][1:], strict=False)} == {1.5}
        press(page, "All")
        plotted(page, lambda line: line["x"][0] == 0)


def test_late_answers_do_not_move_the_chart_or_spoil_a_drag(page, tmp_path):
    run, spike_s = long_run(tmp_path, 50_000, spike_row=31_234)
    with Store.open(tmp_path) as store:
        store.events.add(Event("late", "warning", "Something to attend to.", run))
    release_analyses = hold_back(page, "**/view/analysis?*")
    with launch(tmp_path) as dashboard:
        page.goto(f"{dashboard.address}/#/run/{run}")
        line = plotted(page)
        assert page.locator("#trouble .notice").count() == 1
        release_analyses()
        expect(page.locator("#page")).to_contain_text("Needs attention")
        next_frames(page)
        # Well under a line of text, whatever the font: a slow server changes the banner's words.
        assert plotted(page)["box"] == pytest.approx(line["box"], abs=10)

        def narrow_the_chart():
            page.locator(".traces").evaluate("node => (node.style.maxWidth = '500px')")
            next_frames(page)

        drag_around(page, line, spike_s, narrow_the_chart)
        zoomed = fetched_again(page, line)
        assert sum(zoomed["range"]) / 2 == pytest.approx(spike_s, rel=0.005)
        assert zoomed["box"]["width"] < 500

        press(page, "All")
        line = plotted(page, lambda line: line["x"][0] == 0)
        release_samples = hold_back(page, "**/view/samples?*")
        drag_around(page, line, spike_s)
        plotted(page, lambda now: now["range"] != line["range"])
        press(page, "All")
        release_samples()
        plotted(page, lambda now: (now["range"], now["x"]) == (line["range"], line["x"]))


def test_runs_are_overlaid_and_every_page_fits_a_phone(page, tmp_path):
    folder = Lab.init(tmp_path / "lab").folder
    with Store.open(folder) as store:
        add_run(store, NASTY, cycles=5)
        add_run(store, "other", cycles=5, fade=0.01)
    drain(folder)
    page.set_viewport_size(PHONE)
    with launch(folder) as dashboard:
        page.goto(f"{dashboard.address}/#/runs")
        for run in (1, 2):
            page.get_by_label(f"Pick run {run}").check()
        assert fits_the_width(page)
        page.get_by_role("link", name="Compare").click()
        expect(page.locator('[data-key="samples"] .legendtext')).to_have_text([NASTY, "other"])
        expect(page.locator(".comparison thead")).to_contain_text(NASTY)
        page.locator("section .chart").first.scroll_into_view_if_needed()
        expect(page.locator("section .chart .legendtext").first).to_have_text(NASTY)
        assert fits_the_width(page)
        with page.expect_download() as download:
            press(page, "Report")
        download.value.save_as(tmp_path / "report.html")
        for address, text in (("run/1", "Provenance"), ("", "Channels"), ("submit", "Cells")):
            page.goto(f"{dashboard.address}/#/{address}")
            expect(page.locator("#page")).to_contain_text(text)
            assert fits_the_width(page)
        visit_a_cell_by_its_label(page, folder)
    page.goto((tmp_path / "report.html").as_uri())
    page.locator(".chart").first.scroll_into_view_if_needed()
    expect(page.locator(".chart .legendtext").first).to_have_text(NASTY)
    assert fits_the_width(page)


def visit_a_cell_by_its_label(page, folder):
    name = f"{NASTY}&run=2 #?"
    with Store.open(folder) as store:
        for _ in range(2):
            run = add_run(store, name, cycles=1, rows=5, cell_is={"labels": {"<i>": "a=b&c"}})
        store.events.add(Event("finding", "warning", "It leaks.", run))
    page.get_by_role("link", name="Cells").click()
    page.get_by_label("Label <i>").select_option("a=b&c")
    expect(page.locator(".cell-list .lead a")).to_have_text([name])
    assert fits_the_width(page)
    page.get_by_role("link", name=name).click()
    expect(page.locator("h1")).to_have_text(name)
    expect(page.locator('td[data-label="Cycles"]')).to_have_text(["1", "2"])
    expect(page.locator("#page .notice.warning")).to_contain_text("It leaks.")
    expect(page.locator('[data-key="fade"]')).to_have_count(1)
    assert fits_the_width(page)


def test_five_hundred_channels_on_two_benches(page, tmp_path):
    big, small = tmp_path / "big", tmp_path / "small"
    crowded_lab(big, 500)
    with launch(big) as far:
        near = SimLab(small)
        near.configure(benches={"annexe": {"url": far.address, "token": far.token}})
        with launch(small) as dashboard:
            with ProcessLock(big, "controller").held():
                page.goto(dashboard.address)
                expect(page.locator(".map > *")).to_have_count(501)
                expect(page.locator(".channels tbody tr").first).to_contain_text("annexe / ch500")
                expect(page.locator("#alarms")).to_contain_text("Too hot.")
                page.get_by_label("Filter").fill("cell317")
                expect(page.locator(".channels tbody tr")).to_have_text([re.compile("3.517 V")])
                expect(page.locator(".channels tr.stale")).to_have_count(0)
            expect(page.locator(".channels tr.stale")).to_have_count(1)


def test_only_the_dashboard_with_the_token_can_command(page, tmp_path):
    lab = Lab.init(tmp_path / "lab")
    lab.submit("first.yaml", "cell1")
    with launch(lab.folder) as dashboard, impostor(200, b"<html>") as (other, _):
        page.goto(other)  # another page on this computer, which even knows the token
        page.evaluate(
            """([url, token]) => Promise.allSettled([
                fetch(url, {method: "POST", mode: "no-cors"}),
                fetch(url, {method: "POST", headers: {Authorization: `Bearer ${token}`}}),
            ])""",
            [f"{dashboard.address}/api/runs/1/stop", dashboard.token],
        )
        assert row(lab)["state"] == "queued"

        page.goto(f"{dashboard.address}/#/run/1")
        press(page, "Stop")
        press(page, "Stop run")
        page.get_by_label("Token", exact=True).fill(dashboard.token)
        press(page, "Unlock")
        expect(state_badge(page)).to_have_text("stopped")

        # An answer that breaks off is no answer, and no script error either.
        expect(page.locator("#pulse")).to_have_text("No controller")
        page.route("**/api/overview", lambda route: route.fulfill(body='{"name": "la'))
        expect(page.locator("#pulse")).to_have_text("Offline")


def test_a_figure_is_saved_as_svg_png_and_its_data(page, tmp_path):
    series = [
        Series("=1+1, <b>", [1, 2, 3], [2.5, None, 2.25], band=([2, 2, 2], [3, 3, 3])),
        Series("Heat", [1], [25.5], right=True),
    ]
    axes = (Axis("Cycle"), Axis("Capacity (Ah)"))
    figure = Figure("fade", "Fade", *axes, series, right=Axis("Temperature (°C)"))
    write_figures(Table({"simulated": True}, figures=[figure]), tmp_path / "plot.html")
    page.goto((tmp_path / "plot.html").as_uri())
    saved = {}
    for kind in ("SVG", "PNG", "CSV"):
        with page.expect_download() as download:
            press(page, kind)
        assert download.value.suggested_filename == f"fade.{kind.lower()}"
        saved[kind] = download.value.path().read_bytes()
    assert saved["PNG"].startswith(b"\x89PNG")
    assert re.search(rb"^<svg.*Capacity \(Ah\).*Simulated data", saved["SVG"], re.DOTALL)
    assert list(csv.reader(saved["CSV"].decode("utf-8-sig").splitlines())) == [
        ["Series", "Cycle", "Capacity (Ah)", "Temperature (°C)", "Lower", "Upper"],
        ["'=1+1, <b>", "1", "2.5", "", "2", "3"],
        ["'=1+1, <b>", "3", "2.25", "", "2", "3"],
        ["Heat", "1", "", "25.5", "", ""],
    ]
