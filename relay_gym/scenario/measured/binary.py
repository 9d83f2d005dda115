"""The bytes of a measured file, unpacked, and the arrays in NPY, NPZ and MAT files. No pickle is read."""

import bz2
import gzip
import io
import lzma
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario.files import read_bytes

MAX_BYTES = 256 * 2**20
UNREADABLE = np.zeros(0)  # stands for a variable of a MAT file
_SHORTER = "use a shorter recording"
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_UNPACKERS |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}
_ZIP, _OLD_SPREADSHEET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def unpacked(path: Path) -> bytes:
    data = read_bytes(path, MAX_BYTES, _SHORTER)
    for mark, unpacker in _UNPACKERS.items():
        if data.startswith(mark):
            try:
                with unpacker(io.BytesIO(data)) as file:
                    data = file.read(MAX_BYTES + 1)
            except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{path}: a cut or damaged archive ({error}); copy it again") from None
            _check_size(path, len(data))
    return data


def read_arrays(path: Path, data: bytes) -> dict[str, np.ndarray] | None:
    """The arrays by name, or None if the file is text. The one array of an NPY file has the name ""."""
    suffix = path.suffix.lower()
    if data.startswith((_ZIP, _OLD_SPREADSHEET)) and b".npy" not in data[:1024]:
        raise InputError(f"{path}: a spreadsheet or an archive; save the table as CSV or NPY")
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(f"{path}: an HDF5 file; in MATLAB, write it again with save(..., '-v7')")
    if data.startswith(b"\x93NUMPY") or suffix == ".npy":
        kind, read = "NPY array of numbers", _npy
    elif data.startswith(_ZIP) or suffix == ".npz":
        kind, read = "NPZ file of numbers", _npz
    elif (data.startswith(b"MATLAB") and data[126:128] in (b"IM", b"MI")) or (
        suffix == ".mat" and b"\0" in data[:20]
    ):
        kind, read = "MAT file", _mat
    else:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return read(path, data)
    except InputError:
        raise
    except Exception as error:  # on damaged bytes these readers raise a dozen unrelated kinds
        reason = ascii(str(error)[:80])[1:-1]
        raise InputError(f"{path}: not a complete {kind} ({reason}); save it again") from None


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path}: unpacks to more than the limit of {MAX_BYTES // 2**20} MiB; {_SHORTER}")


def _npy(path: Path, data: bytes) -> dict[str, np.ndarray]:
    return {"": np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)}


def _npz(path: Path, data: bytes) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_size(path, sum(member.file_size for member in archive.infolist()))
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        return {name: np.asarray(arrays[name]) for name in arrays}


def _mat(path: Path, data: bytes) -> dict[str, np.ndarray]:
    """Sparse matrices come dense, and the field A of a struct sys has the name "sys.A".

    A cell array of names or numbers comes as a plain array, and what only MATLAB can read as UNREADABLE.
    """
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatlabOpaque
    from scipy.sparse import issparse

    try:
        shapes = [shape for _, shape, kind in whosmat(io.BytesIO(data)) if kind != "sparse"]
    except TypeError:  # SciPy cannot list a file that holds one of MATLAB's own objects
        shapes = []
    _check_size(path, sum(8 * int(np.prod(shape, dtype=float)) for shape in shapes))
    found = loadmat(io.BytesIO(data))
    pending = [(name, value) for name, value in found.items() if not name.startswith("__")]
    arrays = {}
    while pending:
        name, value = pending.pop(0)
        if issparse(value):
            if 8 * value.shape[0] * value.shape[1] <= MAX_BYTES:
                arrays[name] = value.toarray()
        elif isinstance(value, MatlabOpaque):
            arrays[name] = UNREADABLE
        elif value.dtype.names:
            fields = {f"{name}.{key}": value[key] for key in value.dtype.names}
            pending += [(key, field.item() if value.size == 1 else field) for key, field in fields.items()]
        elif value.dtype.kind == "O":
            arrays[name] = _from_cells(value)
        elif value.dtype.kind in "fiucU":
            arrays[name] = value
    if all(array is UNREADABLE for array in arrays.values()):
        raise InputError(
            f"{path}: holds no plain arrays, and objects such as ss or table can be read only by MATLAB; "
            "save their matrices, as from [A, B, C] = ssdata(sys)"
        )
    return arrays


def _from_cells(cells: np.ndarray) -> np.ndarray:
    if not all(
        isinstance(cell, np.ndarray) and cell.dtype.kind in "fiuU" and cell.size < 2 for cell in cells.flat
    ):
        return UNREADABLE
    has_text = any(cell.dtype.kind == "U" for cell in cells.flat)
    items = [cell.item() if cell.size else "" if has_text else np.nan for cell in cells.flat]
    return np.array(items).reshape(cells.shape)
