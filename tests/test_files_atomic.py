import os

import pytest

from commonpoint.storage.atomic import atomic_write, check_writable


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "x.csv"
    path.write_bytes(b"old")

    def fail():
        with atomic_write(path) as file:
            file.write(b"new")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail()
    assert path.read_bytes() == b"old"
    assert os.listdir(tmp_path) == ["x.csv"]


def test_permissions_are_those_of_an_ordinary_write(tmp_path):
    plain, path = tmp_path / "plain", tmp_path / "atomic"
    plain.touch()
    for mode in (None, 0o640):
        if mode:
            plain.chmod(mode)
            path.chmod(mode)
        with atomic_write(path) as file:
            file.write(b"new")
        assert path.stat().st_mode == plain.stat().st_mode


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to("real")
    with atomic_write(tmp_path / "link") as file:
        file.write(b"new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_bytes() == b"new"


@pytest.mark.parametrize(
    ("name", "cause"),
    [("", "is a folder"), ("absent/x", "no folder"), ("pipe", "ordinary"), ("x" * 300, "long")],
    ids=["folder", "no folder", "pipe", "long name"],
)
def test_a_hopeless_path_is_refused(tmp_path, name, cause):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(ValueError, match=cause):
        check_writable(tmp_path / name)


def test_checking_creates_nothing(tmp_path):
    check_writable(tmp_path / "x.csv")
    assert not os.listdir(tmp_path)
