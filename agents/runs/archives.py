"""Plain arrays and a JSON description with a format version, in one .npz file with no pickle."""

import io
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from agents.runs.storage import from_json, to_json
from relay_gym import InputError
from relay_gym.runtime.writing import atomic

_DESCRIPTION = "description.json"


def write_archive(path: Path, description: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    content: dict[str, Any] = {**arrays, _DESCRIPTION: np.frombuffer(to_json(description).encode(), np.uint8)}
    with atomic(path) as file:
        np.savez_compressed(file, **content)


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The description and the arrays."""
    if not path.is_file():
        raise InputError(f"{path} is missing")
    content = path.read_bytes()
    try:
        # Each member is read whole before its header is believed, so that its checksum is always checked.
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            files = {name.removesuffix(".npy"): io.BytesIO(archive.read(name)) for name in archive.namelist()}
        arrays = {name: np.lib.format.read_array(file, allow_pickle=False) for name, file in files.items()}
        text = arrays.pop(_DESCRIPTION).tobytes()
    except Exception:  # the readers of zip files and NPY headers raise a dozen kinds
        raise InputError(f"{path} is cut short or damaged") from None
    return from_json(text, path), arrays
