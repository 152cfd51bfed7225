"""The web server: on loopback, behind a token, and deaf to other sites."""

import asyncio
import json
import logging
import secrets
import socket
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from tornado import web, websocket
from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets

from afdmkit import InputError, RunError
from afdmkit.editor._panels import Json
from afdmkit.editor._workbench import Workbench

_STATIC = Path(__file__).parent / "static"
_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
}
_POLICY = "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
_MOST_MESSAGE_BYTES = 2**24
_LOG = logging.getLogger(__name__)


class Server:
    """It holds its port from the start, and answers once `serve` is awaited."""

    def __init__(
        self, root: Path, port: int = 0, allow: Sequence[str] = (), workers: int | None = None
    ) -> None:
        try:
            self._sockets = bind_sockets(port, "127.0.0.1", socket.AF_INET)
        except (OSError, OverflowError) as error:
            raise InputError(f"cannot listen on port {port}: {error}. Choose another.") from None
        self.port: int = self._sockets[0].getsockname()[1]
        self.token = secrets.token_urlsafe(24)
        self.pages: set[_Socket] = set()
        self.workbench = Workbench(root, self._publish, allow, workers)
        self.requests = ThreadPoolExecutor(1)
        self._loop: asyncio.AbstractEventLoop | None = None
        self._ended = asyncio.Event()

    @property
    def address(self) -> str:
        return f"http://127.0.0.1:{self.port}/?token={self.token}"

    async def serve(self) -> None:
        self._loop = asyncio.get_running_loop()
        routes = [("/socket", _Socket), (r"/(.*)", _File)]
        application = web.Application(
            list(routes),
            editor=self,
            websocket_max_message_size=_MOST_MESSAGE_BYTES,
            # Tornado's own log would print the token.
            log_function=lambda handler: None,
        )
        listener = HTTPServer(application, max_body_size=0)
        listener.add_sockets(self._sockets)
        try:
            await self._ended.wait()
        finally:
            listener.stop()
            for page in list(self.pages):
                page.close()
            await listener.close_all_connections()

    def close(self) -> None:
        """Any thread may call this. A run that is under way ends in good order."""
        if self._loop and not self._loop.is_closed():
            self._loop.call_soon_threadsafe(self._ended.set)
        self.requests.shutdown(cancel_futures=True)
        self.workbench.runner.close()
        if self._loop is None:
            self._sockets[0].close()

    def _publish(self, message: Json) -> None:
        def send(text: str) -> None:
            for page in self.pages:
                page.send(text, droppable=message.get("run", {}).get("state") == "live")

        if self._loop:
            with suppress(RuntimeError):
                self._loop.call_soon_threadsafe(send, json.dumps(message))


class _Guarded(web.RequestHandler):
    @property
    def editor(self) -> Server:
        server: Server = self.settings["editor"]
        return server

    def set_default_headers(self) -> None:
        self.set_header("Content-Security-Policy", _POLICY)
        self.set_header("X-Content-Type-Options", "nosniff")
        self.set_header("Referrer-Policy", "no-referrer")
        self.set_header("Cache-Control", "no-store")

    def prepare(self) -> None:
        """The token in the address is exchanged for a cookie that scripts cannot read."""
        headers, cookie = self.request.headers, f"afdmkit-{self.editor.port}"
        host, origin = headers.get("Host", ""), headers.get("Origin")
        # The port may differ behind an SSH tunnel. The name may not: that is DNS rebinding.
        local = host.partition(":")[0] in ("127.0.0.1", "localhost")
        # Browsers always name the origin of a WebSocket, and send cookies to any local port.
        own = origin == f"http://{host}" or (origin is None and not isinstance(self, _Socket))
        given = self.get_query_argument("token", None)
        token = given or self.get_cookie(cookie) or ""
        if not (
            local and own and secrets.compare_digest(token.encode(), self.editor.token.encode())
        ):
            self.set_status(403)
            self.set_header("Content-Type", "text/plain")
            self.finish("Open the address that `afdmkit edit` printed, with its token.\n")
        elif given and not isinstance(self, _Socket):
            self.set_cookie(cookie, given, httponly=True, samesite="Lax")
            self.redirect("/")


class _File(_Guarded):
    def get(self, name: str) -> None:
        files = {path.name: path for path in _STATIC.iterdir() if path.suffix in _TYPES}
        path = files.get(name or "index.html")
        if path is None:
            raise web.HTTPError(404)
        self.set_header("Content-Type", f"{_TYPES[path.suffix]}; charset=utf-8")
        self.write(path.read_bytes())


class _Socket(_Guarded, websocket.WebSocketHandler):
    _MOST_UNSENT = 64
    _unsent = 0

    def open(self, *_: str, **__: str) -> None:
        self.set_nodelay(True)
        self.editor.pages.add(self)

    def on_close(self) -> None:
        self.editor.pages.discard(self)

    def send(self, text: str, *, droppable: bool = False) -> None:
        """A page that has stopped reading must not fill the memory with plots."""

        def sent(future: "asyncio.Future[None]") -> None:
            self._unsent -= 1
            if not future.cancelled():
                future.exception()

        if not (droppable and self._unsent > self._MOST_UNSENT):
            with suppress(websocket.WebSocketClosedError):
                self.write_message(text).add_done_callback(sent)
                self._unsent += 1

    async def on_message(self, message: str | bytes) -> None:
        with suppress(RuntimeError):
            work = self.editor.requests.submit(self._answer, message)
            self.send(json.dumps(await asyncio.wrap_future(work)))

    def _answer(self, message: str | bytes) -> Json:
        answer: dict[str, Any] = {}
        try:
            answer["reply"], request, arguments = json.loads(message)
            return answer | self.editor.workbench.ask(request, arguments)
        except (InputError, RunError) as error:
            return answer | {"error": str(error)}
        except Exception as error:
            _LOG.exception("The editor could not serve a request.")
            return answer | {"error": f"the editor could not do that ({error!r}). Nothing is lost."}
