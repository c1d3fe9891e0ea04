"""Files damaged at random: a reader returns sound data or an error that names the file."""

import gzip
import io
import random
from pathlib import Path

import numpy as np
import pytest
from scipy import io as sio
from scipy import sparse
from test_files_problems import MODEL

from commonpoint import read_problem
from commonpoint.formats.limit import Limit
from commonpoint.formats.load import load_array

pytestmark = pytest.mark.filterwarnings("error")

TRIALS = 250
A = np.array([[1.5, 0.0, -2.0], [0.0, 3.25, 4.0], [7.0, 8.0, 0.5]])
CSV = b"1.5,0,-2\n0,3.25,4\n7,8,0.5\n"
TOML = b"""start = [2, 1]
weights = [1, 2]
[[sets]]
type = "linear"
A = [[0, 1], [1, 1]]
upper = [0, inf]
[[sets]]
type = "product"
factors = [{ type = "simplex", size = 1 }, { type = "ball", center = [0], radius = 1 }]
[[vis]]
operator = { type = "affine", M = [[1, 0], [0, 1]], q = 0 }
set = [{ type = "box", lower = 0 }]
"""


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


SAMPLES = {
    "a.csv": CSV,
    "labels.csv": 'Title\n\nname;a;b\n"r 1";1,5;2\nr2;inf;1.200,5\n'.encode("utf-16"),
    "words.txt": b'# comment\n"a" "b"\n"1" 1.5 2\n"2" 3 4\n',
    "a.csv.gz": gzip.compress(CSV, mtime=0),
    "a.npy": saved(lambda file: np.save(file, A)),
    "a.npz": saved(lambda file: np.savez_compressed(file, A)),
    "sparse.npz": saved(lambda file: sparse.save_npz(file, sparse.csr_array(A))),
    "a.mat": saved(lambda file: sio.savemat(file, {"A": A})),
    "packed.mat": saved(lambda file: sio.savemat(file, {"A": A}, do_compression=True)),
    "sparse.mat:s.A": saved(lambda file: sio.savemat(file, {"s": {"A": sparse.csc_array(A)}})),
    "a.mtx": saved(lambda file: sio.mmwrite(file, A)),
    "sparse.mtx": saved(lambda file: sio.mmwrite(file, sparse.coo_array(A + A.T))),
}
HELD = {  # where it is not A
    "labels.csv": [[1.5, 2], [np.inf, 1200.5]],
    "words.txt": [[1.5, 2], [3, 4]],
    "sparse.mtx": A + A.T,
}
CHECKSUMMED = ("a.csv.gz", "a.npz", "sparse.npz", "packed.mat")


def dense(values):
    return values.toarray() if sparse.issparse(values) else values


def damage(content, rng):
    data = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5])):
        i, j = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        piece = rng.choice(
            [b"\xff\xff\xff\x7f", b"\0", b"9" * 25, *(bytes([c]) for c in b'",;\n[-.e ')]
        )
        match rng.randrange(6):
            case 0:
                del data[i:]
            case 1:
                del data[i : i + rng.randint(1, 8)]
            case 2:
                data[i : i + 1] = rng.randbytes(1)
            case 3:
                data[i : i + len(piece)] = piece
            case 4:
                data[i:i] = piece
            case 5:
                data[i:i] = data[j : j + 12]
    return bytes(data)


def outcomes(reference, content, read, trials):
    """What `read` returns for the sound file, and for those damaged copies that it accepts."""
    name, rng = reference.partition(":")[0], random.Random(reference)
    Path(name).write_bytes(content)
    found = [read(reference)]
    for _ in range(trials):
        Path(name).write_bytes(damaged := damage(content, rng))
        try:
            found.append(read(reference))
        except ValueError as error:
            message = str(error)
        else:
            continue
        assert message.startswith(name), (message, damaged)
        assert len(message) < 500, message
        assert message.replace("\n", "").isprintable(), message
    assert len(found) <= trials, "no damage was noticed"
    return found


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("reference", SAMPLES)
def test_damaged_arrays(reference):
    def read(reference):
        return load_array(reference, limit=Limit(10**6)).values

    sound, *accepted = outcomes(reference, SAMPLES[reference], read, TRIALS)
    assert np.array_equal(dense(sound), HELD.get(reference, A))
    for values in sound, *accepted:
        assert values.dtype == np.float64
        if sparse.issparse(values):
            values.check_format(full_check=True)
        if reference in CHECKSUMMED:
            assert np.array_equal(dense(values), A)


@pytest.mark.parametrize(
    ("name", "content", "trials"),
    [("p.toml", TOML, 2 * TRIALS), ("m.mps", MODEL.encode(), TRIALS // 5)],
    ids=["toml", "mps"],
)
def test_damaged_problems(name, content, trials):
    (problem, x0), *accepted = outcomes(name, content, read_problem, trials)
    assert problem.sets
    assert x0.tolist() == ([2, 1] if name == "p.toml" else [0] * x0.size)
    assert accepted  # damage to a digit or to white space leaves a valid file
    assert all(np.isfinite(start).all() for _, start in accepted)


def test_a_spoilt_cell_never_costs_a_row_or_a_column():
    for i in range(9):
        for junk in ["", "?", "x", "n/a", "1.2.3", "4-", "#REF!", "1 2", "$5", '"']:
            cells = np.array(A, str)
            cells.flat[i] = junk
            Path("a.csv").write_text("\n".join(map(",".join, cells)))
            with pytest.raises(ValueError, match=f"line {i // 3 + 1}"):
                load_array("a.csv")
