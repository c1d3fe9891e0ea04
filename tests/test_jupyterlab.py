"""The quick start's cluster in real JupyterLab: the frame, the Stop button and users' text."""

import os
import secrets
import socket
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from clusters import eventually
from playwright.sync_api import expect

expect.set_options(timeout=30_000)

QUICK_START = nbformat.read(Path(__file__).parent.parent / "notebooks/1-quick-start.ipynb", 4)
CELLS = [
    "\n".join(
        cell.source
        for cell in QUICK_START.cells
        if cell.source.startswith(("import ", "problem = ", "cluster = "))
    ).replace("\nproblem\n", "\n")
    + "\nimport os\npids = set(client.run(os.getpid).values())",
    "commonpoint.dashboard(client)",
    "solve(problem, start, client=client, method='hybrid', tol=0, max_iter=10_000).status",
    "assert set(client.run(os.getpid).values()) == pids\n"
    "project([3], sets.Box(0, 1), client=client)",
    "names = ['over $5', 'under $3']\nproject([4], sets.Linear([[1], [1]], [5, 0], [9, 3], names))",
    "from IPython.display import HTML\nclient.close(), cluster.close()\nHTML('typeset $x^2$')",
]


@pytest.fixture
def lab(tmp_path):
    """The address of a notebook with those cells."""
    cells = [nbformat.v4.new_code_cell(source) for source in CELLS]
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python", "language": "python"}}
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), tmp_path / "n.ipynb")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port, token = probe.getsockname()[1], secrets.token_hex()
    options = [
        *("--no-browser", "--allow-root", "--ip=127.0.0.1", f"--port={port}"),
        f"--IdentityProvider.token={token}",
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ]
    homes = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    env = os.environ | {name: str(tmp_path / f".{name}") for name in homes}
    command = [sys.executable, "-m", "jupyterlab", *options]
    with (
        (tmp_path / ".log").open("w") as log,
        subprocess.Popen(command, cwd=tmp_path, env=env, stdout=log, stderr=log) as server,
    ):
        try:
            eventually(lambda: "is running at" in (tmp_path / ".log").read_text(), 60)
            yield f"http://127.0.0.1:{port}/lab/tree/n.ipynb?token={token}"
        finally:
            server.terminate()


def test_the_frame_the_stop_button_and_names_with_dollars(browser, lab, screenshots):
    with browser.new_page(viewport={"width": 1440, "height": 900}) as page:
        page.goto(lab)
        cells = page.locator(".jp-Notebook .jp-CodeCell")
        # A cell that is run before the kernel has connected opens a dialog.
        expect(page.locator("#jp-main-statusbar")).to_contain_text("(ipykernel) | Idle")

        def run(index):
            cells.nth(index).locator(".jp-InputPrompt").click()
            page.keyboard.press("Control+Enter")
            return cells.nth(index).locator(".jp-OutputArea")

        run(0)
        frame = run(1).locator("iframe")
        expect(frame).to_be_visible()
        solving, inside = run(2), frame.content_frame
        expect(inside.locator("h1")).to_contain_text("hybrid")
        expect(inside.locator(".tile", has_text="Speedup")).to_contain_text("×")
        cells.nth(1).evaluate("cell => cell.scrollIntoView()")
        page.screenshot(path=screenshots / "jupyterlab.png")
        for part in (frame, cells.nth(2)):
            expect(part).to_be_in_viewport(ratio=0.99)
        for part in ("h1", "select", ".tiles", "h2:has-text('Residual')"):
            expect(inside.locator(part)).to_be_in_viewport(ratio=0.99)
        expect(inside.locator(".navbar")).to_be_hidden()

        page.locator("[data-command='notebook:interrupt-kernel']").click()
        expect(solving).to_contain_text("Status.INTERRUPTED")
        expect(run(3)).to_contain_text("converged")
        conflict = run(4)
        expect(conflict).to_contain_text("infeasible")
        expect(run(5).locator("mjx-container")).to_have_count(1)  # so typesetting has had its turn
        page.screenshot(path=screenshots / "jupyterlab-stopped.png")
        expect(conflict.locator("mjx-container")).to_have_count(0)
        expect(conflict).to_contain_text("over $5, under $3")
        expect(page.locator(".jp-Notebook")).not_to_contain_text("Traceback")
