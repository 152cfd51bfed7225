"""The editor in Chromium: how often it redraws, what watching costs, and how fast it opens."""

import asyncio
import shutil
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from benchmarks.measuring import Row, alternate, seconds

if TYPE_CHECKING:
    from playwright.sync_api import Page

WATCHED_SECONDS = 5
_COUNT_REDRAWS = """async (seconds) => {
    const counts = {};
    (await import("./shared.js")).on("painted", (port) => (counts[port] = (counts[port] ?? 0) + 1));
    await new Promise((resolve) => setTimeout(resolve, 1000 * seconds));
    return counts;
}"""
_STUDY = 'extends = "link"\ninclude = ["parts/scoring"]\nsignals = []\nvariables.scenes = 400\n'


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

    def run(*, watched: bool) -> None:
        _ask(page, "run")
        for port in ports:
            _ask(page, "watch" if watched else "unwatch", port=port)
        page.wait_for_selector("#status[data-state=done]")
        for capture in sorted(folder.glob("*.h5"), key=lambda path: path.stat().st_mtime)[:-1]:
            capture.unlink()

    alone, watched = alternate(lambda: run(watched=False), lambda: run(watched=True), rounds=3)
    detail = f"{watched:.1f} and {alone:.1f} s on one worker; a surface, a metric and a spectrum"
    yield Row("A run with three plots", watched / alone, "x one with none", detail, at_most=1.1)

    _ask(page, "run", live=True)
    page.wait_for_selector("#status[data-state=live]")
    time.sleep(1)
    counts = page.evaluate(_COUNT_REDRAWS, WATCHED_SECONDS)
    rates = {port: counts.get(port, 0) / WATCHED_SECONDS for port in ports}
    detail = ", ".join(f"{port} {rate:.0f}" for port, rate in rates.items())
    yield Row(
        "Redraws of the slowest of them", min(rates.values()), "a second", detail, at_least=20
    )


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
