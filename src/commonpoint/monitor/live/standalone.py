"""The page on a loopback server in this process, for a scheduler that cannot host it."""

import asyncio
import atexit
import os
import threading
from concurrent.futures import Future
from functools import cache

from bokeh.application import Application
from bokeh.application.handlers.function import FunctionHandler
from bokeh.core.templates import get_env
from bokeh.document import Document
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets

from commonpoint.monitor.live.board import Board

_HOST = "127.0.0.1"


class Server:
    """Serves one board from a daemon thread, which can never keep the process alive."""

    def __init__(self) -> None:
        self.board = Board()
        self._stopping = asyncio.Event()
        started: Future[tuple[asyncio.AbstractEventLoop, int]] = Future()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._serve(started)), name="commonpoint-page", daemon=True
        )
        self._thread.start()
        self._loop, port = started.result(timeout=10)
        self.link = f"http://{_HOST}:{port}/"

    def send(self, news: str) -> None:
        self._loop.call_soon_threadsafe(self.board.post, news)

    def stop(self) -> None:
        if self._thread.is_alive():
            self._loop.call_soon_threadsafe(self._stopping.set)
            self._thread.join(timeout=1)

    async def _serve(self, started: Future[tuple[asyncio.AbstractEventLoop, int]]) -> None:
        try:
            sockets = bind_sockets(0, _HOST)
            port = sockets[0].getsockname()[1]
            application = BokehTornado(
                {"/": Application(FunctionHandler(self._draw))},
                # Any other origin is some other site, reading the page through the user's browser.
                extra_websocket_origins=[f"{_HOST}:{port}", f"localhost:{port}"],
            )
            http = HTTPServer(application)
            http.add_sockets(sockets)
            server = BaseServer(IOLoop.current(), application, http)
            server.start()
        except Exception as error:
            started.set_exception(error)
            return
        started.set_result((asyncio.get_running_loop(), port))
        await self._stopping.wait()
        server.stop(wait=False)

    def _draw(self, document: Document) -> None:
        from commonpoint.monitor.live.page import Page  # most runs are never looked at

        document.template = get_env().from_string(_TEMPLATE)
        Page(self.board).attach(document)


# The empty icon saves the browser a request that would fail, and be logged in the user's terminal.
_TEMPLATE = """
{% extends base %}
{% block postamble %}
<link rel="icon" href="data:,">
<style>html body { background: #fafafa; padding: 4px 10px 16px; }</style>
{% endblock %}
"""


def shared_server() -> Server:
    """This process's server, started on first use and stopped at exit."""
    return _server_of(os.getpid())  # a forked child has its parent's object but not its thread


@cache
def _server_of(process: int) -> Server:
    server = Server()
    atexit.register(server.stop)
    return server
