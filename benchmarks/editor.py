"""The editor in Chromium: how often it redraws, what watching costs, and how fast it opens."""

import asyncio
import shutil
import threading
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from benchmarks.measuring import Row, alternate, seconds

if TYPE_CHECKING:
    from playwright.sync_api import Page

# A redraw counts only if it shows later items than the one before it.
_NOTE_REDRAWS = """async () => {
    const shown = {};
    (await import("./shared.js")).on("painted", ({ port, at }) => {
        if (at > shown[port]) (window.redraws[port] ??= []).push(performance.now() / 1000);
        shown[port] = at ?? 0;
    });
}"""
_STUDY = 'extends = "link"\ninclude = ["parts/scoring"]\nsignals = []\nvariables.scenes = 150\n'


def measure() -> Iterator[Row]:
    if not (chromium := shutil.which("chromium")):
        yield Row("The editor", None, "", "Chromium is not installed")
        return
    from playwright.sync_api import sync_playwright

    from afdmkit.editor._server import Server

    with TemporaryDirectory() as folder, sync_playwright() as playwright:
        Path(folder, "study.toml").write_text(_STUDY)
        Path(folder, "long.toml").write_text(_long_graph(100))
        server = Server(Path(folder), workers=1)
        threading.Thread(target=asyncio.run, args=(server.serve(),), daemon=True).start()
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.set_default_timeout(300_000)

        def open_long() -> None:
            server.workbench.do_open("long.toml")
            page.goto(server.address)
            page.locator(".block").nth(99).wait_for()

        try:
            yield Row("The editor opens 100 blocks", seconds(open_long), "s", at_most=3)
            _ask(page, "open", name="study.toml")
            yield from _watching(page, Path(folder))
        finally:
            server.close()


def _watching(page: "Page", folder: Path) -> Iterator[Row]:
    ports = ["demodulator.out", "errors.mse", "noise.out"]

    rates: dict[str, list[float]] = {port: [] for port in ports}
    page.evaluate("window.redraws = {}")
    page.evaluate(_NOTE_REDRAWS)

    def run(*, watched: bool) -> None:
        _ask(page, "run")
        page.evaluate("window.redraws = {}")
        for port in ports:
            _ask(page, "watch" if watched else "unwatch", port=port)
        page.wait_for_selector("#status[data-state=done]")
        for port, times in page.evaluate("window.redraws").items() if watched else ():
            rates[port].append((len(times) - 1) / (times[-1] - times[0]))
        for capture in sorted(folder.glob("*.h5"), key=lambda path: path.stat().st_mtime)[:-1]:
            capture.unlink()

    alone, watched = alternate(lambda: run(watched=False), lambda: run(watched=True), rounds=3)
    detail = f"{watched:.1f} and {alone:.1f} s on one worker; a surface, a metric and a spectrum"
    yield Row("A run with three plots", watched / alone, "x one with none", detail, at_most=1.1)

    typical = {port: median(rates[port][1:]) for port in ports}
    detail = "in those runs, each with new data: "
    detail += ", ".join(f"{port} {rate:.0f}" for port, rate in typical.items())
    slowest = min(typical.values())
    yield Row("Redraws of the slowest of them", slowest, "a second", detail, at_least=20)


def _ask(page: "Page", request: str, **values: object) -> None:
    answer = page.evaluate(
        "async (sent) => (await import('./shared.js')).ask(...sent)", [request, values]
    )
    if "error" in answer:
        raise RuntimeError(answer["error"])


def _long_graph(blocks: int) -> str:
    """The link's ten blocks, and a chain of quantisers."""
    names = [f"quantiser_{number}" for number in range(blocks - 10)]
    chain = " -> ".join(["channel", *names, "noise"])
    tables = "".join(f'{name} = {{ type = "quantiser" }}\n' for name in names)
    return f'extends = "link"\nconnect = ["{chain}"]\n[blocks]\n{tables}'
