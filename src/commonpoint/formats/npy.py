"""NumPy's .npy and .npz files, and the .npz files of `scipy.sparse.save_npz`."""

import io
import math
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray
from scipy import sparse

from commonpoint.arrays import Array, Matrix
from commonpoint.formats.limit import Limit
from commonpoint.formats.messages import choose, quote
from commonpoint.formats.sparse import from_compressed_rows

_ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, OverflowError)


def read_npy(data: bytes, limit: Limit) -> Array:
    return _numbers(_read(io.BytesIO(data), limit))


def read_npz(data: bytes, name: str | None, limit: Limit) -> Matrix:
    with _unzipping(ValueError):
        archive = zipfile.ZipFile(io.BytesIO(data))
    names = [entry[:-4] for entry in archive.namelist() if entry.endswith(".npy")]

    def member(name: str | None) -> NDArray[Any]:
        entry = archive.getinfo(f"{choose(name, names, '.npz')}.npy")
        # Python unpacks the other methods without bound, whatever is asked for.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("it is not compressed as NumPy does it; use numpy.savez.")
        limit.check(entry.file_size, f"the unpacked {quote(entry.filename)}")
        with _unzipping(ValueError):
            file = archive.open(entry)
        with file, _unzipping():
            return _read(file, limit)

    if name is None and {"format", "shape", "data"} <= set(names):
        return _sparse(member, names, limit)
    return _numbers(member(name))


@contextmanager
def _unzipping(*also: type[Exception]) -> Iterator[None]:
    faults: tuple[type[Exception], ...] = (*_ZIP_FAULTS, *also)
    try:
        yield
    except faults as error:
        raise ValueError(f"the .npz file is damaged or cut short ({error!s:.80}).") from None


def _read(file: IO[bytes], limit: Limit) -> NDArray[Any]:
    try:
        with warnings.catch_warnings(action="ignore"):
            if npy_format.read_magic(file) == (1, 0):
                shape, fortran, dtype = npy_format.read_array_header_1_0(file)
            else:
                shape, fortran, dtype = npy_format.read_array_header_2_0(file)
    except Exception:  # the header is a Python literal, which can fail to parse in many ways
        raise ValueError("its NumPy header is damaged or missing.") from None
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled Python objects, which are never loaded. Save an array of "
            "numbers, or a sparse matrix with scipy.sparse.save_npz."
        )
    limit.check_dense(shape)
    size = math.prod(shape) * dtype.itemsize
    limit.check(size, "its data")
    data = file.read(size + 1)
    if len(data) != size:
        fault = "is cut short" if len(data) < size else "holds more than that"
        raise ValueError(f"it declares an array of shape {shape}, but the file {fault}.")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")


def _numbers(array: NDArray[Any]) -> Array:
    if array.dtype.kind not in "biuf":
        raise ValueError(f"it holds values of type {array.dtype}, not real numbers.")
    with np.errstate(invalid="ignore"):  # a signalling NaN is reported later, as any NaN is
        return array.astype(np.float64, order="C")


def _sparse(member: Callable[[str], NDArray[Any]], names: list[str], limit: Limit) -> Matrix:
    layout = member("format").astype(str).item()
    shape = tuple(int(side) for side in member("shape").astype(np.int64).ravel())
    values = _numbers(member("data"))
    limit.check_sparse(shape, values.size)
    match layout:
        case "csr":
            return from_compressed_rows(values, member("indices"), member("indptr"), shape)
        case "csc":
            return from_compressed_rows(values, member("indices"), member("indptr"), shape[::-1]).T
        case "coo":
            where = member("coords") if "coords" in names else (member("row"), member("col"))
            return sparse.coo_array((values, tuple(where)), shape=shape)
        case "dia":
            return sparse.dia_array((values, member("offsets")), shape=shape)
    raise ValueError(f"the sparse format {quote(layout)} is not read; save matrix.tocsr().")
