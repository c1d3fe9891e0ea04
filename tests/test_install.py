"""The package as others get it: built into a wheel, and installed away from the checkout."""

import json
import os
import re
import subprocess
import sys
import urllib.request
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """By way of a source distribution, so that a file missing from either is missed here."""
    folder = tmp_path_factory.mktemp("dist")
    subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True)
    return next(folder.glob("*.whl"))


def test_the_wheel_ships_every_file_of_the_package_and_nothing_else(wheel):
    source = ROOT / "src"
    files = (f for f in source.glob("commonpoint/**/*") if f.is_file() and f.suffix != ".pyc")
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert shipped == {file.relative_to(source).as_posix() for file in files}
    assert "commonpoint/py.typed" in shipped


@pytest.fixture(scope="module")
def site(wheel, tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-index"]
    subprocess.run([*pip, "--target", site, wheel], check=True)
    return site


@pytest.fixture
def away(site, tmp_path):
    """The installed package comes first on the path; the dependencies are those at hand."""
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}, "text": True}
    where = [sys.executable, "-c", "import commonpoint; print(commonpoint.__file__)"]
    assert subprocess.check_output(where, **away).startswith(str(site))
    return away


def test_the_installed_command_solves_a_file_on_slurm(slurm, site, away, tmp_path):
    (tmp_path / "p.toml").write_text('start = [3, 4]\n[[sets]]\ntype = "box"\nupper = 1\n')
    command = [site / "bin" / "commonpoint", "solve", "p.toml", "--cluster", "slurm", "--json"]
    done = subprocess.run([*command, "--jobs", "1"], capture_output=True, timeout=120, **away)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["x"] == [1, 1]
    assert result["workers"] > 0
    assert "ssh -N -L" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.skipif(os.name != "posix", reason="--hold needs a terminal")
def test_the_installed_command_runs_an_example_on_two_workers_with_the_dashboard(site, away):
    keyboard, terminal = os.openpty()
    command = [site / "bin" / "commonpoint", "example", "table3", "--workers", "2", "--hold"]
    pipes = {"stdin": terminal, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, **pipes, **away) as example:
        try:
            printed = ""
            while not (link := re.search(r"http://127\.0\.0\.1:\d+/commonpoint", printed)):
                printed += (line := example.stdout.readline())
                assert line, printed
            direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            with direct.open(link[0], timeout=60) as page:
                assert b"Bokeh" in page.read()
        finally:
            os.write(keyboard, b"\n")
        printed += example.stdout.read()
    os.close(keyboard)
    os.close(terminal)
    assert example.returncode == 0, printed
    assert "speedup" in printed
    assert "converged" in printed
    assert "Traceback" not in printed
