"""A plant's matrices from a MAT or NPZ file or a state-space object, discretised if need be."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario.discretisation import discretise, looks_continuous
from relay_gym.scenario.measured.binary import read_arrays, unpacked
from relay_gym.scenario.measured.findings import Findings
from relay_gym.scenario.measured.keys import PlantKeys
from relay_gym.scenario.measured.names import listed
from relay_gym.scenario.sections import MAX_STATES, Process, Sensor
from relay_gym.schema import validated, values


def is_system(value: Any) -> bool:
    """SciPy's and python-control's `StateSpace` are known by their attributes, so neither is imported."""
    return all(hasattr(value, name) for name in ("A", "B", "C", "dt"))


class PlantReader:
    """A plant's table with its file read. `process` is the discrete plant; `given` are its other keys."""

    def __init__(
        self, given: dict[str, Any], keys: PlantKeys, findings: Findings, table: str = "process"
    ) -> None:
        self.keys, self.table, self.source = keys, table, f"{table}.file"
        self.arrays: Mapping[str, Any] = {}
        self.continuous = bool(keys.continuous)
        if is_system(keys.file):
            self._read_system(keys.file)
        elif keys.file is not None:
            self._read_file(keys.file)
        elif keys.names:
            raise InputError(
                f'{self.table}.names: applies only with file = "plant.mat"; set that, or remove names'
            )
        if self.continuous and keys.dt is None:
            raise InputError(
                f"{self.table}.dt: is missing; a continuous plant needs the time that a step takes"
            )
        if keys.dt is not None and not self.continuous and not is_system(keys.file):
            raise InputError(
                f"{self.table}.dt: applies only with continuous = true, with a continuous A; "
                "set that, or remove it"
            )
        self.process = self._discrete(given, findings)

    def matrix(self, letter: str) -> np.ndarray | None:
        """The file's matrix for A, B, C, Q, R, G or E, under the name that `names` gives it."""
        chosen = self.keys.names.get(letter.lower())  # type: ignore[call-overload]
        name = chosen or letter
        found = [name] if name in self.arrays else []
        found = found or [key for key in self.arrays if key.rpartition(".")[2].lower() == name.lower()]
        if len(found) != 1:
            if chosen or found:
                raise self._lacks(letter, name)
            return None
        array = np.atleast_2d(np.asarray(self.arrays[found[0]]))
        if array.dtype.kind not in "fiub" or array.ndim != 2 or not np.isfinite(array).all():
            raise InputError(f"{self.source}: {found[0]} must be a matrix of finite real numbers")
        return array.astype(float)

    def input_matrix(self, given: Any = None) -> np.ndarray:
        """The discrete B, (states, inputs), from one given in the plant's own time or else from the file."""
        states = len(self._to_discrete_input)
        if given is None and not self.arrays:
            raise InputError("control.B: is missing; add it, with a row per state and a column per input")
        try:
            B = self._needed("B") if given is None else np.array(values.matrix(given))
        except ValueError as error:
            raise InputError(f"control.B: {error}") from None
        B = B.T if B.shape == (1, states) else B
        if len(B) != states:
            raise InputError(f"control.B: has {len(B)} rows; give {states}, one per state of A")
        return self._to_discrete_input @ B

    def sensor(self, table: str, given: Any) -> Any:
        """A sensor's table with `outputs` replaced by those rows of the file's C, and of its R if need be."""
        if not isinstance(given, Mapping):
            return given
        try:
            sensor = Sensor.spell(given, "outputs")
            if "outputs" not in sensor:
                if "C" not in sensor and self.arrays:
                    raise ValueError("give C, or outputs = [0] to take rows of the file's C")
                return sensor
            if "C" in sensor or not self.arrays:
                raise ValueError(f"outputs picks rows of the C in {self.table}.file; give either that or C")
            C = self._needed("C")
            rows = [values.whole(row) for row in values.items(sensor.pop("outputs"))]
            if not rows or len(set(rows)) < len(rows) or not all(0 <= row < len(C) for row in rows):
                raise ValueError(f"outputs must name rows of C, each once; they count from 0 to {len(C) - 1}")
            R = None if "R" in sensor else self.matrix("R")
        except ValueError as error:
            raise InputError(f"{table}: {error}") from None
        if R is not None and (R.size == 1 or R.shape == (len(C), len(C))):
            sensor["R"] = R if R.size == 1 else R[np.ix_(rows, rows)]
        return sensor | {"C": C[rows]}

    def _read_file(self, file: Any) -> None:
        if isinstance(file, Mapping):
            self.arrays = {str(name): array for name, array in file.items()}
            return
        if not isinstance(file, str | os.PathLike):
            raise InputError(
                f"{self.table}.file: give a MAT or NPZ file, or a StateSpace (convert others to one)"
            )
        self.source = str(file)
        self.arrays = read_arrays(Path(file), unpacked(Path(file))) or {}
        if not any(self.arrays):
            raise InputError(f"{file}: has no named matrices; give a MAT or NPZ file that holds A and C")

    def _read_system(self, system: Any) -> None:
        self.arrays = {name: getattr(system, name) for name in "ABC"}
        # SciPy marks continuous time with dt = None. python-control marks it with 0, and None leaves it open.
        if system.dt is None and hasattr(system, "isctime") and self.keys.continuous is not None:
            return
        self.continuous = not system.dt
        if self.keys.continuous not in (None, self.continuous):
            kind = "continuous" if self.continuous else "discrete"
            raise InputError(f"{self.table}.continuous: the system is in {kind} time; remove the key")
        has_period = not self.continuous and system.dt is not True
        if has_period and self.keys.dt and not math.isclose(self.keys.dt, system.dt):
            raise InputError(
                f"{self.table}.dt: the system is already sampled at {system.dt:g}; remove the key"
            )

    def _needed(self, letter: str) -> np.ndarray:
        matrix = self.matrix(letter)
        if matrix is None:
            raise self._lacks(letter, letter)
        return matrix

    def _lacks(self, letter: str, name: str) -> InputError:
        return InputError(
            f"{self.source}: has no single matrix {name!r}; "
            f'set {self.table}.names = {{{letter} = "..."}} to one of {listed(list(self.arrays))}'
        )

    def _discrete(self, given: dict[str, Any], findings: Findings) -> Process:
        given = dict(given)
        if self.arrays and "A" not in given:
            given["A"] = A = self._needed("A")
            if max(A.shape) > MAX_STATES:
                raise InputError(
                    f"{self.source}: A has {len(A)} states, above the limit of {MAX_STATES}; reduce the model"
                )
        if "Q" not in given and (Q := self.matrix("Q")) is not None:
            given["Q"] = Q
        if "g" in self.keys.names and "Q" in given:
            given["Q"] = self._through_inputs(np.array(values.matrix(given["Q"])))
        process = validated(Process, given, self.table)
        A, Q = np.array(process.A), process.covariance("Q")
        self._to_discrete_input = inverse = self._descriptor_inverse(len(A), findings)
        unsaid = self.keys.continuous is None and not is_system(self.keys.file)
        self.may_be_continuous = unsaid and looks_continuous(A)
        if not self.continuous and "e" not in self.keys.names:
            return process
        A, Q = inverse @ A, inverse @ Q @ inverse.T
        if self.continuous:
            A, Q, hold = discretise(A, Q, self.keys.dt or 0.0)
            self._to_discrete_input = hold @ inverse
            if not (np.abs([A, Q]) <= values.MAX_MAGNITUDE).all():
                raise InputError(f"{self.table}.dt: the plant grows beyond 1e30 within one step; shorten dt")
        return validated(Process, given | {"A": A, "Q": Q}, self.table)

    def _through_inputs(self, Q: np.ndarray) -> np.ndarray:
        """The covariance of G w, where w has the covariance Q."""
        G = self._needed("G")
        if Q.size > 1 and Q.shape != (G.shape[1], G.shape[1]):
            raise InputError(
                f"{self.table}.Q: give a number or {G.shape[1]} x {G.shape[1]}, for the columns of G"
            )
        return Q.item() * G @ G.T if Q.size == 1 else G @ Q @ G.T

    def _descriptor_inverse(self, states: int, findings: Findings) -> np.ndarray:
        """The inverse of E in E x' = A x + B u + w, which is the identity unless `names` gives an E."""
        if "e" not in self.keys.names:
            if np.shape(self.arrays.get("E", ())) == (states, states):
                findings.warnings.append(
                    f'{self.source}: its E is not used; for E x\' = A x set names = {{E = "E"}}'
                )
            return np.eye(states)
        E = self._needed("E")
        if E.shape != (states, states) or np.linalg.matrix_rank(E) < states:
            raise InputError(f"{self.source}: E must be invertible and like A; remove the algebraic states")
        return np.linalg.inv(E)
