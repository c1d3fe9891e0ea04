"""Puts the page in Dask's own dashboard. Every use of Dask's undocumented names is here."""

import ipaddress
from typing import Any
from urllib.parse import urljoin

from distributed import Client, SchedulerPlugin
from distributed.utils import format_dashboard_link

from commonpoint.monitor.live.board import PROTOCOL, Board

_PAGE = "commonpoint"
_PATIENCE = 5  # seconds for the scheduler to mount the page


def mount(client: Client) -> str | None:
    """Mount the page unless it is there, and return its link; None if there is no dashboard."""
    place = client.run_on_scheduler(_mount_here, PROTOCOL, callback_timeout=_PATIENCE)
    if place is None:
        return None
    host, port, prefix = place
    # Dask's link names the scheduler's host even when the dashboard listens only on loopback.
    if ipaddress.ip_address(host).is_loopback:
        status = format_dashboard_link(f"[{host}]" if ":" in host else host, port)
    else:
        status = client.dashboard_link
    # It also leaves out the URL prefix, unless the user's link template has it.
    folder = urljoin(status, ".").rstrip("/")
    return f"{folder.removesuffix(prefix)}{prefix}/{_PAGE}"


def send(client: Client, news: str) -> None:
    """Post to the mounted board. Not through `log_event`, which keeps a thousand messages."""
    scheduler: Any = client.scheduler
    if scheduler is not None:  # a closed client has none, and nobody is left to tell
        client.sync(scheduler.commonpoint_post, news=news)


def _mount_here(protocol: int, dask_scheduler: Any) -> tuple[str, int, str] | None:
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
        template, variables = env.get_template("simple.html"), template_variables(scheduler)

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
