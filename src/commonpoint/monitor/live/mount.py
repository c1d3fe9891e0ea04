"""Puts the page in Dask's own dashboard. Every use of Dask's undocumented names is here."""

import asyncio
import ipaddress
from concurrent.futures import Future
from typing import Any
from urllib.parse import urlsplit

from distributed import Client, SchedulerPlugin
from distributed.utils import format_dashboard_link

from commonpoint.monitor.live.board import PROTOCOL, Board
from commonpoint.monitor.live.panels import COMPACT

Place = tuple[str, int, str]  # the dashboard's host, port and URL prefix
_PAGE = "commonpoint"

# Dask's bar floats over the page, and covers its top once the entries wrap.
_TEMPLATE = f"""
{{% extends "simple.html" %}}
{{% block extra_resources %}}<style>
body {{ display: flex; flex-direction: column; padding-top: 0; }}
.navbar {{ position: static; margin: 0 -10px; }}
.content {{ flex: 1; min-height: 0; }}
@media {COMPACT} {{ .navbar {{ display: none; }} body {{ padding: 0 0 4px; }} }}
</style>{{% endblock %}}
"""


def request(client: Client) -> "Future[Place | None]":
    """Have the page mounted unless it is there. The answer is None if there is no dashboard."""

    async def ask() -> Any:
        return await client.run_on_scheduler(_mount_here, PROTOCOL, asynchronous=True)

    loop: Any = client.loop
    return asyncio.run_coroutine_threadsafe(ask(), loop.asyncio_loop)


def link(client: Client, place: Place) -> str:
    host, port, prefix = place
    # Dask's link names the scheduler's host even when the dashboard listens only on loopback.
    if ipaddress.ip_address(host).is_loopback:
        status = urlsplit(format_dashboard_link(f"[{host}]" if ":" in host else host, port))
    else:
        status = urlsplit(client.dashboard_link)
    folder, _, last = status.path.rpartition("/")
    folder = status.path if str(port) in last else folder  # a template need not name a page
    # The link leaves out the URL prefix, unless the user's template has it.
    return status._replace(path=f"{folder.removesuffix(prefix)}{prefix}/{_PAGE}").geturl()


def send(client: Client, news: str) -> None:
    """Post to the mounted board. Not through `log_event`, which keeps a thousand messages."""
    scheduler: Any = client.scheduler
    if scheduler is not None:  # a closed client has none, and nobody is left to tell
        client.sync(scheduler.commonpoint_post, news=news)


def _mount_here(protocol: int, dask_scheduler: Any) -> Place | None:
    """Runs on the scheduler. Routes cannot be replaced, so all clients share the first page."""
    applications = dask_scheduler.http_application.applications
    main = next((app for app in applications if hasattr(app, "app_paths")), None)
    if main is None or protocol != PROTOCOL:
        return None
    if _Host.name not in dask_scheduler.plugins:
        dask_scheduler.add_plugin(_Host(dask_scheduler, main.prefix))
    server = dask_scheduler.http_server
    return server.address, server.port, main.prefix.rstrip("/")


class _Host(SchedulerPlugin):
    """Keeps the board on the scheduler and serves its page."""

    name = "commonpoint-dashboard"

    def __init__(self, scheduler: Any, prefix: str) -> None:
        from distributed.dashboard.components.scheduler import env
        from distributed.dashboard.core import BokehApplication
        from distributed.dashboard.scheduler import template_variables
        from tornado.ioloop import IOLoop

        from commonpoint.monitor.live.page import Page

        self.board = Board()
        template, variables = env.from_string(_TEMPLATE), template_variables(scheduler)

        def serve(_: object, extra: dict[str, Any], document: Any) -> None:
            document.template = template
            document.template_variables.update(extra)
            Page(self.board).attach(document)

        self._app = BokehApplication({f"/{_PAGE}": serve}, scheduler, prefix, variables)
        self._app.initialize(IOLoop.current())
        self._app.start()
        scheduler.http_application.add_application(self._app)
        scheduler.handlers["commonpoint_post"] = self.board.post
        variables["pages"].append(_PAGE)  # Dask's pages build their navigation bar from this list

    def remove_client(self, scheduler: Any, client: str) -> None:
        self.board.abandon(client)

    async def close(self) -> None:
        self._app.stop()
