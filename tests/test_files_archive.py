import io
import json
import math
import zipfile

import numpy as np
import pytest

from commonpoint.storage.archive import read_archive, write_archive

ARRAYS = {
    "file": np.arange(6.0).reshape(2, 3).T,
    "a/b": np.array([1, 2]),
    "empty": np.zeros((0, 3)),
    "scalar": np.array(np.inf),
}


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "run.state"
    write_archive(path, "checkpoint", 2, {"n": np.int64(3), "far": math.inf, "é": math.nan}, ARRAYS)
    return path


def test_everything_comes_back_from_exactly_that_path(path):
    meta, arrays = read_archive(path, "checkpoint", 3)
    assert list(path.parent.iterdir()) == [path]
    np.testing.assert_equal(meta, {"n": 3, "far": math.inf, "é": math.nan})
    assert list(arrays) == list(ARRAYS)
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(arrays[name], array, strict=True)
        assert arrays[name].flags.writeable


def test_numpy_alone_can_read_it(path):
    with np.load(path, allow_pickle=False) as stored:
        np.testing.assert_array_equal(stored["file"], ARRAYS["file"])


@pytest.mark.parametrize(
    ("kind", "version", "why"),
    [("result", 2, "a commonpoint checkpoint, not a result"), ("checkpoint", 1, "upgrade")],
)
def test_another_kind_or_a_newer_version_is_refused(path, kind, version, why):
    with pytest.raises(ValueError, match=rf"run\.state: .*{why}"):
        read_archive(path, kind, version)


def test_a_foreign_file_is_refused(tmp_path):
    np.savez(tmp_path / "other.npz", x=[1.0])
    (tmp_path / "other.txt").write_text("1, 2, 3")
    for other in tmp_path.iterdir():
        with pytest.raises(ValueError, match=f"{other.name}: .*not a commonpoint result"):
            read_archive(other, "result", 1)


def test_damage_is_refused_or_harmless(path):
    sound, expected = path.read_bytes(), read_archive(path, "checkpoint", 2)
    cut = [sound[:end] for end in range(0, len(sound), 7)]
    flipped = [sound[:i] + bytes([sound[i] ^ 0x11]) + sound[i + 1 :] for i in range(len(sound))]
    refusals = []
    for damaged in cut + flipped:
        path.write_bytes(damaged)
        try:
            np.testing.assert_equal(read_archive(path, "checkpoint", 2), expected)
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) > len(sound) / 2
    assert all(refusal.startswith(str(path)) for refusal in refusals)


@pytest.mark.parametrize(("descr", "length"), [("<f8", 10**13), ("|O", 1)])
def test_a_huge_or_pickled_array_is_not_loaded(path, descr, length):
    array = io.BytesIO()
    header = {"descr": descr, "fortran_order": False, "shape": (length,)}
    np.lib.format.write_array_header_1_0(array, header)
    with zipfile.ZipFile(path, "w") as archive:
        contents = {"kind": "result", "version": 1, "arrays": ["x"], "meta": {}}
        archive.writestr("commonpoint.json", json.dumps(contents))
        archive.writestr("x.npy", array.getvalue() + bytes(8))
    with pytest.raises(ValueError, match="damaged"):
        read_archive(path, "result", 1)


def test_a_failed_write_keeps_the_old_file(path):
    before = path.read_bytes()
    with pytest.raises(ValueError, match="pickle"):
        write_archive(path, "checkpoint", 2, {}, {"x": np.array([object()])})
    assert path.read_bytes() == before
