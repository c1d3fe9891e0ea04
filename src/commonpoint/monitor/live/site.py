"""Where a client's dashboard is: on its scheduler if possible, otherwise in this process."""

import logging
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from html import escape
from weakref import WeakKeyDictionary

from distributed import Client

from commonpoint.monitor.live import mount
from commonpoint.monitor.live.feed import Feed

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Dashboard:
    """The live page of a client's solves. A notebook shows it in a frame.

    Attributes:
        link: The page's address.
    """

    link: str

    def _repr_html_(self) -> str:
        link = escape(self.link)
        return (
            f'<a href="{link}" target="_blank" rel="noopener">{link}</a>'
            f'<iframe src="{link}" title="commonpoint dashboard" '
            'style="width:100%;height:1130px;border:0"></iframe>'
        )


def dashboard(client: Client) -> Dashboard:
    """The page on which solves with this client appear. It can be opened before the first one."""
    if not isinstance(client, Client):
        raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}.")
    if client.asynchronous or client.status != "running":
        raise ValueError("client must be running, and not asynchronous.")
    return Dashboard(_site(client).link)


def open_feed(title: str, client: Client) -> Feed:
    """A listener that shows one run on the client's dashboard."""
    site = _site(client)
    if not site.announced:
        site.announced = True
        print(f"Dashboard: {site.link}", file=sys.stderr, flush=True)
    return Feed(title, client.id, partial(site.send, client))


@dataclass
class _Site:
    link: str
    send: Callable[[Client, str], None]  # not bound to the client, which it would keep alive
    announced: bool = False


_sites: WeakKeyDictionary[Client, _Site] = WeakKeyDictionary()
_lock = threading.Lock()


def _site(client: Client) -> _Site:
    with _lock:
        if client not in _sites:
            _sites[client] = _on_scheduler(client) or _in_this_process()
        return _sites[client]


def _on_scheduler(client: Client) -> _Site | None:
    try:
        link = mount.mount(client)
    except Exception:  # it cannot import this package, does not answer, or Dask has changed
        logger.info("The scheduler cannot host the dashboard.", exc_info=True)
        return None
    return None if link is None else _Site(link, mount.send)


def _in_this_process() -> _Site:
    from commonpoint.monitor.live.standalone import shared_server

    server = shared_server()
    return _Site(server.link, lambda _, news: server.send(news))
