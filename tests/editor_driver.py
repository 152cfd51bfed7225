"""Starting the editor, and a browser for it."""

import asyncio
import shutil
import threading
from contextlib import contextmanager

from afdmkit.editor._server import Server

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-sync"]


def chromium():
    return next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "chrome"])), None)


@contextmanager
def serving(folder):
    server = Server(folder, workers=1)
    thread = threading.Thread(target=asyncio.run, args=(server.serve(),), daemon=True)
    thread.start()
    try:
        yield server
    finally:
        server.close()
        thread.join(60)
