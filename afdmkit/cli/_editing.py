"""`afdmkit edit`."""

import asyncio
import threading
import webbrowser
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

from afdmkit._errors import InputError
from afdmkit.cli import _console
from afdmkit.engine._document import locate
from afdmkit.engine._registry import registry


def edit(
    flowgraph: str | None,
    port: int,
    browser: bool,
    plugins: list[Path],
    allow: list[str],
    workers: int | None,
) -> None:
    if find_spec("tornado") is None:
        raise InputError('the editor needs an extra. In the clone, run pip install ".[editor]".')
    from afdmkit.editor._server import Server

    server = Server(Path.cwd(), port, allow, workers)
    workbench = server.workbench
    try:
        for plugin in plugins:
            workbench.load(plugin)
        _console.warn(registry().all_problems())
        if flowgraph and (Path(flowgraph).suffix or Path(flowgraph).is_file()):
            workbench.do_open(flowgraph)
        elif flowgraph:
            workbench.do_open(locate(flowgraph).stem, bundled=True)
        print(f"The editor is at {server.address}\nCtrl-C ends it.", flush=True)
        # The process that runs graphs then starts while the page loads.
        workbench.runner.send("refresh")
        if browser:
            # Opening a browser can block, and the server must answer it meanwhile.
            threading.Thread(target=webbrowser.open, args=(server.address,), daemon=True).start()
        with suppress(KeyboardInterrupt):
            asyncio.run(server.serve())
    finally:
        server.close()
    if workbench.document.dirty:
        path = workbench.document.path
        rescue = workbench.folder.free(path.with_stem(f"{path.stem}-unsaved"))
        workbench.document.save(rescue)
        _console.say(f"Your unsaved work is in {workbench.folder.name_of(rescue)}.")
