import logging
import os
import runpy
import shutil
from pathlib import Path

import pytest

from commonpoint import local_client

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def data():
    """The folder of public test problems, which are not part of this repository."""
    folder = Path(os.environ.get("COMMONPOINT_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the public test problems are absent; set COMMONPOINT_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def client():
    """Two worker processes."""
    with local_client(2) as client:
        # Dask quietens every handler of its logger, and pytest has put caplog's among them.
        for handler in logging.getLogger("distributed").handlers:
            if type(handler) is not logging.StreamHandler:
                handler.setLevel(logging.NOTSET)
        yield client


@pytest.fixture(scope="session")
def screenshots():
    """Where the browser's tests leave their pictures, for a person to look at."""
    (folder := ROOT / "build" / "screenshots").mkdir(parents=True, exist_ok=True)
    return folder


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        required = "chromium" in os.environ.get("COMMONPOINT_REQUIRE", "")
        (pytest.fail if required else pytest.skip)("Chromium is not on the PATH")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-quic"]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=quiet)


@pytest.fixture(scope="session")
def slurm():
    """A real SLURM on this machine. `sbatch` finds it through the environment."""
    script = runpy.run_path(str(ROOT / "deploy" / "local_slurm.py"))
    if reason := script["obstacle"]():
        required = "slurm" in os.environ.get("COMMONPOINT_REQUIRE", "")
        (pytest.fail if required else pytest.skip)(reason)
    with script["local_slurm"]() as configuration:
        yield configuration
