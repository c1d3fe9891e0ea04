import math
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot
from watching import MARKUP, result

from commonpoint import Result, Status
from commonpoint.storage.archive import write_archive

FULL = result(
    x=np.arange(6.0).reshape(2, 3),
    status=Status.INFEASIBLE,
    evaluations=7,
    conflict=("sets[0] row 3", "größe"),
    radius=math.inf,
    workers=2,
    serial_time=0.1,
    parallel_time=0.4,
    speedup_note="Too little work.",
)


def test_text_gives_what_applies_and_no_more():
    assert str(result()).splitlines() == [
        "status    converged",
        "message   Done.",
        "x         [3, 4]",
        "distance  5",
        "residual  1e-09",
        "method    cuts",
        "work      2 iterations, 3 rounds",
        "time      500 ms",
    ]
    for fact in "shape (2, 3)", "größe", "0.25 (T_s = 100 ms, T_p = 400 ms)", "Too little work.":
        assert fact in str(FULL)
        assert fact in FULL._repr_html_()


def test_a_large_result_stays_short():
    large = result(x=np.ones((300, 300)), conflict=tuple(f"row {i}" for i in range(5000)))
    assert "and 4,990 more" in str(large)
    assert len(str(large)) < 500
    assert repr(large) == "<Result converged: method='cuts', nit=2, residual=1e-09, distance=5>"


def test_labels_stay_text():
    marked = result(message=MARKUP, method=MARKUP, conflict=(MARKUP, "\x1b[2J"))
    assert "<img" not in marked._repr_html_()
    assert marked._repr_html_().count("&lt;img") == 3
    assert "\x1b" not in str(marked)


@pytest.mark.parametrize("saved", [FULL, result(x=np.array(1.0), history={}, residual=math.nan)])
def test_saving_keeps_every_field(saved, tmp_path):
    saved.save(tmp_path / "answer")
    loaded = Result.load(tmp_path / "answer")
    np.testing.assert_equal(asdict(loaded), asdict(saved))
    assert loaded.status is saved.status
    assert loaded.conflict == saved.conflict
    assert loaded.x.shape == saved.x.shape


def test_a_stored_version_1_file_still_loads():
    loaded = Result.load(Path(__file__).parent / "data" / "result-v1.npz")
    np.testing.assert_equal(asdict(loaded), asdict(FULL))


def test_an_incomplete_file_is_refused(tmp_path):
    write_archive(tmp_path / "part", "result", 1, {"status": "converged"}, {})
    with pytest.raises(ValueError, match="part: not a complete result"):
        Result.load(tmp_path / "part")


def test_the_plot_draws_the_history():
    figure = result().plot()
    residual, distance = figure.axes
    assert residual.get_yscale() == "log"
    np.testing.assert_equal(residual.lines[-1].get_xydata().T, [[0, 1, 2], [4, 1e-3, 1e-9]])
    np.testing.assert_equal(distance.lines[-1].get_ydata(), [0, 4.9, 5])
    assert pyplot.fignum_exists(figure.number)  # so `pyplot.show()` shows it
    pyplot.close(figure)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "start"), [("a.PDF", b"%PDF"), ("a", b"\x89PNG")])
def test_even_a_run_that_began_at_the_answer_is_plotted_to_a_file(tmp_path, name, start):
    before = pyplot.get_fignums()
    result(history={}, nit=0, residual=0.0, method=r"$\oops$").plot(tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(start)
    assert pyplot.get_fignums() == before


def test_an_unknown_picture_format_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"a\.doc: use a \.png"):
        result().plot(tmp_path / "a.doc")
    assert not list(tmp_path.iterdir())
