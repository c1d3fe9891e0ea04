"""The dashboard as a user sees it, in headless Chromium."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from urllib.parse import urlsplit

import numpy as np
import pytest
from distributed import Client, LocalCluster
from playwright.sync_api import expect
from watching import MARKUP, result, tick

from commonpoint import Problem, dashboard, sets, solve
from commonpoint.monitor.listeners import Listeners
from commonpoint.monitor.live import board

CHARTS = "speedup", "efficiency", "time", "residual", "distance"
POINTS = "name => window.Bokeh?.documents[0]?.get_model_by_name(name)?.get_length() ?? 0"

expect.set_options(timeout=30_000)


@pytest.fixture
def page(browser):
    """A tab that fails its test on any error, and on any request to another host."""
    faults = []

    def requested(url):
        if urlsplit(url).hostname not in ("127.0.0.1", None):
            faults.append(url)

    page = browser.new_page(viewport={"width": 1400, "height": 850})
    page.on("pageerror", lambda error: faults.append(error.message))
    page.on("console", lambda line: line.type == "error" and faults.append(line.text))
    page.on("request", lambda request: requested(request.url))
    page.on("websocket", lambda socket: requested(socket.url))
    yield page
    page.close()
    assert faults == []


def cluster(workers=0, **scheduler):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs=scheduler,
    )


def wait_for_points(page, chart, least):
    page.wait_for_function(f"name => ({POINTS})(name) >= {least}", arg=chart, polling=100)
    return page.evaluate(POINTS, chart)


def test_a_real_solve_is_reached_from_the_navigation_bar_and_its_plots_grow(page):
    rng = np.random.default_rng(0)
    centers = rng.normal(size=(400, 20))
    problem = Problem([sets.Balls(centers, np.linalg.norm(centers, axis=1) + 0.1)])
    started, seen = threading.Event(), threading.Event()

    def pace(state):
        started.set()
        return seen.wait(0.1)  # true ends the run

    with cluster(2) as local, Client(local, set_as_default=False) as client:
        options = {"method": "hybrid", "tol": 0, "max_iter": 2000, "callback": pace}
        with ThreadPoolExecutor(1) as pool:
            solving = pool.submit(solve, problem, np.full(20, 5.0), client=client, **options)
            try:
                assert started.wait(60)
                page.goto(client.dashboard_link.replace("status", "system"))
                page.get_by_role("link", name="Commonpoint").click()
                page.wait_for_url("**/commonpoint")
                before = {chart: wait_for_points(page, chart, 2) for chart in CHARTS}
                for chart, points in before.items():
                    wait_for_points(page, chart, points + 1)
                expect(page.locator("h1")).to_contain_text("running")
                expect(page.locator("h1")).to_contain_text("hybrid")
                expect(page.locator(".tile", has_text="Workers")).to_contain_text("2 threads")
                expect(page.locator(".entry", has_text="127.0.0.1")).to_have_count(2)
                expect(page.locator(".entry", has_text="sets[0]").first).to_be_visible()
            finally:
                seen.set()
        ended = solving.result()
        expect(page.locator("h1")).to_contain_text("interrupted")
        # No cluster can pay for itself on so little work, and the page must say so.
        expect(page.locator(".slow b")).to_be_visible()
        assert float(page.locator(".slow b").inner_text()[:-1]) == pytest.approx(
            ended.speedup, 0.06
        )
        expect(page.locator(".warning")).to_have_text(ended.speedup_note)
        page.goto("about:blank")


@pytest.mark.parametrize(
    "scheduler", [{"http_prefix": "/team"}, {"dashboard": False}], ids=["prefix", "stand-alone"]
)
def test_a_late_page_shows_each_run_whole_and_names_as_text(page, scheduler):
    with cluster(**scheduler) as local, Client(local, set_as_default=False) as client:
        for title, length in ("earlier", 30), (MARKUP, 12):
            watchers = Listeners(
                title, client=client, dashboard=True, progress=False, max_iter=None
            )
            for nit in range(length):
                watchers.update(tick(nit, furthest=title))
            watchers.close(result(nit=length))

        page.goto(dashboard(client).link)
        expect(page.locator("h1")).to_contain_text(f"{MARKUP}converged")
        expect(page.locator(".entry span").last).to_have_text(MARKUP)
        assert page.evaluate(POINTS, "residual") == 13
        assert page.title() == "commonpoint"

        earlier = page.locator("option", has_text="earlier (converged)").first
        page.locator("select").select_option(label=earlier.inner_text())
        expect(page.locator("h1")).to_contain_text("earlier")
        assert wait_for_points(page, "residual", 31) == 31
        page.goto("about:blank")


def test_a_wait_for_workers_is_shown_and_so_is_a_client_that_falls_silent(
    page, capsys, monkeypatch
):
    with cluster() as local, Client(local, set_as_default=False) as client:
        page.goto(dashboard(client).link)
        with ThreadPoolExecutor(1) as pool:
            solving = pool.submit(solve, Problem([sets.Box(0, 1)]), [3.0], client=client)
            try:
                expect(page.locator("h1")).to_contain_text("waiting for workers")
                expect(page.locator(".notice")).to_contain_text("the cluster has none")
                with monkeypatch.context() as patch:
                    patch.setattr(board, "SILENCE", 0.0)
                    expect(page.locator("h1")).to_contain_text("silent")
            finally:
                local.scale(1)
        assert solving.result().success
        expect(page.locator("h1")).to_contain_text("converged")
        page.goto("about:blank")
    said = "Waiting for workers: the cluster has none.\nThe wait for workers is over.\n"
    assert said in capsys.readouterr().err


def test_the_page_says_when_the_client_and_its_scheduler_are_killed(browser):
    script = """
from distributed import Client
from commonpoint import dashboard, project, sets
options = dict(processes=False, n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
client = Client(**options, protocol="tcp", worker_dashboard_address="127.0.0.1:0")
print(dashboard(client).link, flush=True)
project([3.0], sets.Box(0, 1), client=client, callback=lambda state: input())
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen([sys.executable, "-c", script], **pipes) as doomed,
        browser.new_page() as tab,
    ):
        try:
            tab.goto(doomed.stdout.readline().strip())
            expect(tab.locator("h1")).to_contain_text("running")
        finally:
            doomed.kill()
        expect(tab.locator("h1")).to_contain_text("disconnected")
        expect(tab.locator(".warning", has_text="The cluster has gone")).to_have_count(1)


@pytest.mark.parametrize("width", [420, 850, 1400])
def test_nothing_covers_the_title_the_status_or_the_menu(page, width, screenshots):
    page.set_viewport_size({"width": width, "height": 850})
    with cluster() as local, Client(local, set_as_default=False) as client:
        watchers = Listeners(
            "3 sets; 9 unknowns", client=client, dashboard=True, progress=False, max_iter=None
        )
        for nit in range(30):
            watchers.update(tick(nit))
        watchers.close(result(nit=30))
        page.goto(dashboard(client).link)
        wait_for_points(page, "residual", 31)
        page.screenshot(path=screenshots / f"page-{width}.png")
        bar = page.locator(".navbar").bounding_box()
        for part in (*page.locator("h1 > *").all(), page.locator("select")):
            box = part.bounding_box()
            assert box["y"] >= bar["y"] + bar["height"]
            assert 0 <= box["x"] <= width - box["width"]
            part.hover(trial=True, timeout=5000)  # which fails if something else is in the way
        assert page.locator("h1 .clip").evaluate("e => e.clientWidth >= e.scrollWidth")
        page.goto("about:blank")
