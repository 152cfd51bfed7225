"""The editor in Chromium. Every wait is for a condition, with time enough for a slow machine."""

import re
import time
import tomllib

import numpy as np
import pytest
from editor_driver import QUIET, chromium

import afdmkit

api = pytest.importorskip("playwright.sync_api", reason="Playwright, for Chromium, is missing")
expect = api.expect
# CI runs these against the installed wheel.
pytestmark = pytest.mark.slow
PATIENCE_MS = 180_000
PLUGIN = """
import os
import numpy as np
import afdmkit

class Origin(afdmkit.Estimator):
    '''Puts <b>every</b> target at the origin.'''
    fault: str = afdmkit.param("none")

    def estimate(self, frames):
        if self.fault == "raise":
            raise ZeroDivisionError("no luck")
        if self.fault == "die":
            os._exit(7)
        return np.zeros((len(frames), self.targets, 4))
"""
SMALL = """description = "<img src=x> stays text"
extends = "link"
include = ["parts/scoring", "parts/crb_known_data"]

[variables]
n = 128
l_max = 3
targets = [[0.8, 0.1, 0.3, 2]]
estimator = "known_data"
scenes = 3
frames = 10
"""
RADIO = """extends = "live"
variables = {{ source = "{}", targets = 1, sample_rate = 15.36e6, carrier = 50e9, patience = inf }}
"""


@pytest.fixture(scope="module")
def browser():
    if not chromium():
        pytest.skip("Chromium is not installed")
    expect.set_options(timeout=PATIENCE_MS)
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium(), args=QUIET)


class Editor:
    def __init__(self, page):
        self.page = page

    def settle(self):
        expect(self.page.locator("body")).to_have_attribute("aria-busy", "false")

    def press(self, keys):
        self.page.locator("#canvas").press(keys)
        self.settle()

    def choose(self, text):
        self.page.locator("dialog[open] input").fill(text)
        self.page.keyboard.press("Enter")
        self.settle()

    def open(self, name):
        self.page.click("#open")
        self.choose(name)

    def add(self, *kinds):
        """Each goes behind the one before it."""
        self.press("Escape")
        for kind in kinds:
            self.press("a")
            self.choose(kind)
            expect(self.block(kind)).to_have_class(re.compile("selected"))

    def block(self, name):
        return self.page.locator(f"[data-block={name}]")

    def select(self, name):
        self.press("Escape")
        self.block(name).locator(".title").click()

    def wire(self, source, output, target, into):
        self.press("Escape")
        start = self.block(source).locator(f"[data-side=outputs][data-port={output}]")
        start.drag_to(self.block(target).locator(f"[data-side=inputs][data-port={into}]"))
        self.settle()

    def click_wire(self, source, output):
        port = self.block(source).locator(f"[data-side=outputs][data-port={output}]").bounding_box()
        self.page.mouse.click(port["x"] + 1.15 * port["width"], port["y"] + port["height"] / 2)

    def enter(self, key, text):
        self.page.locator(f'[data-key="{key}"]').fill(text)
        self.page.keyboard.press("Enter")
        self.settle()

    def pick(self, key, option):
        self.page.select_option(f'[data-key="{key}"]', option)
        self.settle()

    def run(self, until, button="#run"):
        self.page.click(button)
        self.settle()
        self.reach(until)

    def reach(self, state):
        status = self.page.locator("#status")
        expect(status).to_have_attribute("data-state", re.compile(f"{state}|failed|idle"))
        assert status.get_attribute("data-state") == state, self.page.inner_text("#inspector")

    def plot(self, port):
        return self.page.locator(f'[data-plot="{port}"] canvas')


@pytest.fixture
def editor(browser, server, tmp_path):
    (tmp_path / "small.toml").write_text(SMALL)
    page = browser.new_page(viewport={"width": 1600, "height": 900})
    page.set_default_timeout(PATIENCE_MS)
    requests, errors = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("websocket", lambda socket: requests.append(socket.url))
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda line: line.type == "error" and errors.append(line.text))
    page.goto(server.address)
    driver = Editor(page)
    driver.settle()
    yield driver
    page.close()
    assert not errors
    assert {url.split("/")[2] for url in requests} == {f"127.0.0.1:{server.port}"}


def test_a_link_from_nothing_runs_as_on_the_command_line_and_undoes(editor, tmp_path, cli):
    page = editor.page
    editor.add("afdm", "zadoff_chu")
    editor.add("bits", "mapper", "framer", "modulator", "channel", "noise", "demodulator", "joint")
    editor.enter("joint>out", "estimates")
    editor.add("targets", "repeat")
    editor.enter("repeat.times", "3")
    editor.wire("zadoff_chu", "out", "framer", "layout")
    editor.wire("afdm", "out", "targets", "in")
    editor.wire("repeat", "out", "channel", "targets")
    expect(page.locator("#status")).to_have_text("Ready")

    editor.wire("noise", "out", "joint", "in")
    editor.block("joint").locator(".badge").click()
    expect(page.locator("#inspector")).to_contain_text("A demodulator block converts")
    page.click("#run")
    expect(page.locator("#toast")).to_contain_text("Cannot run yet: cannot connect noise.out")
    editor.press("Control+z")

    page.reload()
    editor.settle()
    editor.run("done")
    page.click("#save")
    editor.choose("drawn")
    cli("run drawn.toml -o typed.h5 --workers 1")
    with afdmkit.Capture("untitled.h5") as drawn, afdmkit.Capture("typed.h5") as typed:
        assert drawn["estimates"].shape == (30, 3, 4)
        np.testing.assert_array_equal(drawn["estimates"], typed["estimates"])

    while page.is_enabled("#undo"):
        editor.press("Control+z")
    expect(page.locator("#welcome")).to_be_visible()


def test_the_error_follows_the_slider_and_a_capture_replays(editor, tmp_path):
    page = editor.page
    editor.open("small.toml")
    expect(page.locator("#inspector")).to_contain_text("<img src=x> stays text")
    editor.run("live", "#live")
    mse = editor.plot("errors.mse")

    def mean_error(least_bound):
        """The MSE and its bound, once they rest on ten scenes or more."""
        while True:
            title = mse.get_attribute("title") or ""
            found = re.search(r"mse (\S+), crb_known_data (\S+); mean of \d\d", title)
            if found and float(found[2]) > least_bound:
                return float(found[1]), float(found[2])
            assert time.monotonic() < deadline, title
            expect(mse).not_to_have_attribute("title", title)

    deadline = time.monotonic() + 2 * PATIENCE_MS / 1000
    quiet, bound = mean_error(0)
    page.locator("#sliders").get_by_label("snr_db").fill("0")
    noisy, _ = mean_error(90 * bound)
    assert 30 < noisy / quiet < 300
    editor.click_wire("noise", "out")
    expect(page.locator('[data-plot="noise.out"] select')).to_have_value("spectrum")
    page.click("#stop")
    editor.reach("done")
    editor.press("Control+z")
    expect(page.locator("#name")).to_have_text("small.toml")

    afdmkit.run("small.toml", output="earlier.h5", workers=1).close()
    editor.open("earlier.h5")
    editor.reach("done")
    page.get_by_role("slider", name="frame").fill("12")
    expect(editor.plot("demodulator.out")).to_have_attribute("title", "frame 12")
    page.select_option("[data-replay=estimator]", "joint")
    expect(editor.plot("errors.mse")).to_have_count(2)
    with afdmkit.Capture("earlier-joint.h5") as shown:
        again = afdmkit.replay("earlier.h5", {"estimator": "joint"}, workers=1)
        np.testing.assert_array_equal(shown["estimates"], again["estimates"])


def test_a_loose_plugin_swaps_in_and_its_crashes_leave_the_editor_alive(editor, tmp_path):
    page = editor.page
    (tmp_path / "mine.py").write_text(PLUGIN)
    editor.open("small.toml")
    editor.open("mine.py")
    editor.select("estimator")
    page.select_option('[data-key="estimator.type"]', "origin")
    expect(page.locator("#inspector")).to_contain_text("Puts <b>every</b> target")
    editor.enter("estimator.fault", "raise")
    editor.run("failed")
    expect(editor.block("estimator").locator(".badge")).to_be_visible()
    expect(page.locator("#inspector")).to_contain_text("ZeroDivisionError: no luck (mine.py")
    editor.select("estimator")
    editor.enter("estimator.fault", "die")
    editor.run("failed")
    expect(page.locator("#inspector")).to_contain_text("exit status 7). It was in estimator")
    expect(editor.block("estimator").locator(".badge")).to_be_visible()
    editor.press("Control+z")
    editor.press("Control+z")
    editor.run("done")
    with afdmkit.Capture(page.inner_text("#status")) as capture:
        assert capture["estimates"].shape == (30, 1, 4) and not capture["estimates"].any()


def test_the_forms_rename_a_block_and_set_a_stop_rule_and_a_figure(editor, server, cli):
    page = editor.page
    editor.open("small.toml")
    editor.select("errors")
    editor.press("F2")
    page.keyboard.type("score\n")
    expect(editor.block("score")).to_have_class(re.compile("selected"))
    editor.press("Escape")
    editor.enter("$scenes", "50")
    editor.enter("new sweep", "20, 30")
    editor.pick("stop metric", "mse.total")
    editor.enter("stop confidence", "1")
    editor.pick("add plots", "mse.total")
    editor.pick("add plots mse panels 0", "crb_known_data.total")
    editor.enter("label plots mse panels 0 mse.total", "MSE")
    editor.enter("plots mse panels 0 y_label", "Error")
    editor.pick("add plots mse panels", "nmse")
    page.get_by_label("Remove panel 2").click()
    editor.press("Control+s")
    assert tomllib.loads(server.workbench.document.body)["plots"]["mse"]["panels"] == [
        {
            "curves": {"MSE": "mse.total", "crb_known_data.total": "crb_known_data.total"},
            "y_label": "Error",
        }
    ]
    editor.run("done")
    expect(editor.plot("score.mse")).to_have_attribute("title", re.compile("2 of 2 points"))
    with afdmkit.Capture("small.h5") as capture:
        assert "known within 100%" in capture.stopped({"snr_db": 30})
    cli("plot small.h5 --kind mse -o figure.png")


def test_a_live_source_shows_its_lock_and_its_counts_and_follows_a_slider(editor, tmp_path):
    live_streams = pytest.importorskip("live_streams", reason="pyzmq is missing")
    page, counters = editor.page, editor.page.locator("#counters")
    afdmkit.run("transmitter", {"sink": tmp_path / "sent.cf32", "frames": 400})
    with live_streams.Sender() as sender:
        (tmp_path / "radio.toml").write_text(RADIO.format(sender.address))
        editor.open("radio.toml")
        editor.run("live", "#live")
        expect(counters).to_contain_text("waiting for samples")
        page.locator("#sliders").get_by_label("pilot_power_db").fill("29")
        deadline = time.monotonic() + PATIENCE_MS / 1000
        while "locked" not in counters.inner_text():
            assert time.monotonic() < deadline
            sender.send((tmp_path / "sent.cf32").read_bytes())
            page.wait_for_timeout(300)
        expect(counters).to_contain_text(re.compile(r"MS/s.*samples[1-9].*gaps"))
        expect(editor.plot("demodulator.out")).to_have_attribute("title", re.compile(r"frame \d"))
        page.click("#stop")
        editor.reach("done")
    expect(counters).to_be_hidden()
    page.click("#status")
    expect(page.locator("#inspector")).to_contain_text("pilot_power_db was changed during the run")


def test_dragging_copying_sweeping_and_a_change_on_disk(editor, server, tmp_path):
    page, canvas = editor.page, editor.page.locator("#canvas")
    editor.open("small.toml")
    editor.enter("new sweep", "0:0.1:0.3")
    expect(page.locator('[data-key="sweep snr_db"]')).to_have_value("0, 0.1, 0.2, 0.3")
    page.fill("#search", "quant")
    page.locator("#palette button").first.drag_to(canvas, target_position={"x": 300, "y": 8})
    expect(editor.block("quantiser")).to_have_class(re.compile("selected"))
    editor.press("Delete")
    expect(editor.block("quantiser")).to_have_count(0)

    before = server.workbench.document.positions["noise"]
    editor.block("noise").locator(".title").drag_to(canvas, target_position={"x": 60, "y": 10})
    editor.settle()
    assert server.workbench.document.positions["noise"][1] < before[1]
    editor.press("Control+c")
    editor.press("Control+v")
    expect(editor.block("noise_2")).to_be_visible()

    (tmp_path / "small.toml").write_text(SMALL.replace("stays text", "from elsewhere"))
    page.click("#reload")
    expect(editor.block("noise_2")).to_have_count(0)
    editor.press("Control+z")
    expect(editor.block("noise_2")).to_be_visible()
