"""The tables of a scenario file, each valid on its own. docs/scenarios.md lists every key."""

import re
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PrivateAttr, create_model, model_validator

from relay_gym.fading import LAWS, chain
from relay_gym.fading.law import Law
from relay_gym.fading.replay import Recording  # noqa: F401  (released pickles look for it here)
from relay_gym.scenario import units
from relay_gym.scenario.units import Power
from relay_gym.schema import Choice, Gain, Matrix, NodeName, Number, Position, Section, Unit, Whole, values
from relay_gym.schema.values import MAX_MAGNITUDE

MAX_STATES = 64
MAX_OUTPUTS = 64  # of one sensor
OWN_CHAIN_KEYS = {"success": 1, "transition": 2, "probabilities": 1}  # and the axes of each, on one channel


def covariance_problem(matrix: np.ndarray) -> str | None:
    """Why these (..., n, n) matrices are not covariances, if they are not."""
    if not np.isfinite(matrix).all():
        return "must be finite"
    tolerance = 1e-9 * np.abs(matrix).max(axis=(-2, -1))
    if (np.abs(matrix - np.swapaxes(matrix, -1, -2)).max(axis=(-2, -1)) > tolerance).any():
        return "must be symmetric; make the entries across the diagonal equal"
    lowest = np.linalg.eigvalsh(matrix)[..., 0]
    if (lowest < -tolerance).any():
        return (
            f"must be positive semi-definite, but has the eigenvalue {lowest.min():.3g}; "
            "raise its diagonal or shrink the other entries"
        )
    return None


class Process(Section):
    """x' = A x + w with w ~ N(0, Q). A number for Q or P0 stands for that multiple of the identity."""

    A: Matrix
    Q: Matrix
    P0: Matrix | None = None

    def covariance(self, key: Literal["Q", "P0"]) -> np.ndarray:
        matrix = np.array(getattr(self, key) or self.Q)
        return matrix * np.eye(len(self.A)) if matrix.size == 1 else (matrix + matrix.T) / 2

    @model_validator(mode="after")
    def _check_process(self) -> Self:
        n = len(self.A)
        if len(self.A[0]) != n:
            raise ValueError(
                f"A is {n} x {len(self.A[0])} but must be square; give rows, with decimal points"
            )
        if n > MAX_STATES:
            raise ValueError(f"A has {n} states, above the limit of {MAX_STATES}; reduce the model")
        for key, given in (("Q", self.Q), ("P0", self.P0 or self.Q)):
            matrix = np.array(given)
            if matrix.shape not in ((1, 1), (n, n)):
                raise ValueError(f"{key} has shape {matrix.shape}; give a number or {n} x {n}, like A")
            if problem := covariance_problem(matrix):
                raise ValueError(f"{key} {problem}")
        return self


class Link(Section):
    """How a measurement becomes a packet, and how likely the packet is to survive."""

    bits: Annotated[Whole, Field(ge=1, le=4096)] = 6
    quantizer: Annotated[Literal["auto", "stationary", "innovation", "none"], Choice] = "auto"
    reception: Annotated[Literal["bpsk", "qpsk", "finite-blocklength", "table"], Choice] = "bpsk"
    blocklength: Annotated[Whole, Field(ge=1, le=100_000)] | None = None
    table: Matrix | None = None
    table_unit: Unit = "db"
    sends: Annotated[Literal["measurement", "estimate"], Choice] = "measurement"

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._only_with("reception", blocklength="finite-blocklength", table="table", table_unit="table")
        if self.sends == "estimate" and self.quantizer not in ("auto", "none"):
            raise ValueError('an estimate is sent unquantised; remove quantizer, or sends = "estimate"')
        if self.reception != "table":
            return self
        table = np.array(self.table or [[]])
        if table.shape[1] != 2 or len(table) < 2:
            raise ValueError("table needs two or more rows of [SNR, success probability], or a file name")
        snr, success = table.T
        if (np.diff(snr) <= 0).any() or (np.diff(success) < 0).any():
            raise ValueError(
                "table must have rising SNR and success that never falls; sort it, or give it as a file"
            )
        if success[0] < 0 or success[-1] > 1:
            raise ValueError("table must give success between 0 and 1; divide percentages by 100")
        if self.table_unit == "linear" and snr[0] < 0:
            raise ValueError('table has a negative SNR; for decibels set table_unit = "dB"')
        if self.table_unit == "db" and np.abs(snr).max() > 300:
            raise ValueError('table has an SNR beyond 300 dB; for ratios set table_unit = "linear"')
        return self


def _keys_of_all_laws() -> Any:
    """A table with `fading` and each law's own keys. One that its law requires is None under other laws."""
    fields = {key: field for law in LAWS.values() for key, field in law.model_fields.items()}
    keys: dict[str, Any] = {"fading": (Annotated[Literal[*LAWS], Choice], "rayleigh")}
    for key, field in fields.items():
        if any(repr(law.model_fields.get(key, field)) != repr(field) for law in LAWS.values()):
            raise TypeError(f"two fading laws declare the key {key!r} differently; rename one")
        if field.is_required():
            keys[key] = (field.rebuild_annotation() | None, Field(default=None, repr=field.repr))
        else:
            keys[key] = (field.annotation, field)
    return create_model("LawKeys", __config__=Law.model_config, **keys)


_LawKeys = _keys_of_all_laws()


class Channel(_LawKeys, Section):  # type: ignore[misc,valid-type]
    """How gains vary, and what the gateway knows of them: its channel state information (CSI)."""

    knowledge: Annotated[Literal["current", "delayed", "statistics"], Choice] = "current"
    delay: Annotated[Whole, Field(ge=1, le=64)] = 1

    @property
    def law(self) -> Law:
        kind = LAWS[self.fading]
        return kind.model_construct(**{key: getattr(self, key) for key in kind.model_fields})

    def recorded(self, part: str) -> np.ndarray:
        """The (steps, fading links) gains of one part of `file`."""
        return self.file.part(part, self.split)

    def reordered(self, columns: np.ndarray) -> Self:
        """The channel whose i-th link that fades is the former columns[i]."""
        return self.model_copy(update=dict(self.law.reordered(columns)))

    @model_validator(mode="after")
    def _check(self) -> Self:
        own, refusals = LAWS[self.fading].model_fields, LAWS[self.fading].refusals
        for key, field in _LawKeys.model_fields.items():
            if key not in ("fading", *own) and getattr(self, key) != field.default:
                laws = " or ".join(f'"{name}"' for name, law in LAWS.items() if key in law.model_fields)
                usual = f"{key} applies only with fading = {laws}; set that, or remove {key}"
                raise ValueError(refusals.get(key, usual))
        self._only_with("knowledge", delay="delayed")
        for key, field in own.items():
            if field.is_required() and getattr(self, key) is None:
                raise ValueError(f'fading = "{self.fading}" needs {field.description or key}')
        self.law.check()
        return self


class Radio(Section):
    """A link budget: powers have units, and gains are path gains."""

    noise: Annotated[Power, Field(ge=1 / MAX_MAGNITUDE)]
    gateway: NodeName | None = None
    unit: Annotated[Literal["dBm", "mW", "W"], BeforeValidator(units.spelt)]


class Bank(Section):
    """A store of unspent power, refilled by `power_budget` a step on average."""

    capacity: Annotated[Power, Field(gt=0)]
    refill: Annotated[Literal["constant", "exponential", "bernoulli"], Choice] = "constant"
    probability: Annotated[Number, Field(gt=0, le=1)] = 0.5

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._only_with("refill", probability="bernoulli")
        return self


class Battery(Section):
    """A store of power for each node. Together they gain `power_budget` a step on average."""

    capacity: Annotated[Power, Field(gt=0)] | None = None  # for the nodes that give none of their own
    refill: Annotated[Literal["constant", "exponential", "bernoulli", "solar"], Choice] = "constant"
    probability: Annotated[Number, Field(gt=0, le=1)] = 0.5
    day: Annotated[Whole, Field(ge=2, le=10**6)] = 48

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._only_with("refill", probability="bernoulli", day="solar")
        return self


def _once_or_by_channel(key: str, read: Callable[[Any], Any]) -> BeforeValidator:
    """Reads a key of a chain, or a list with one for each channel."""

    def validate(value: Any) -> Any:
        if isinstance(value, str) and key != "transition":
            value = values.row_or_rows(value)
        if values.depth(value) <= OWN_CHAIN_KEYS[key]:
            return read(value)
        by_channel = []
        for channel, each in enumerate(values.items(value)):
            try:
                by_channel.append(read(each))
            except ValueError as error:
                raise ValueError(f"on channel {channel}, {error}") from None
        return by_channel[0] if len(by_channel) == 1 else tuple(by_channel)

    return BeforeValidator(validate)


class Sensor(Section):
    """y = C x + v with v ~ N(0, R). One packet carries all of y.

    For one output, C is a row and R a number. `rows` and `noise` are matrices for any number of outputs.
    """

    node: NodeName | None = None
    C: Annotated[tuple[float, ...] | values.Matrix, BeforeValidator(values.row_or_rows)]
    R: Annotated[float | values.Matrix, BeforeValidator(values.variance)]
    gain: Gain = 1.0
    peak_power: Power | None = None
    capacity: Annotated[Power, Field(gt=0)] | None = None
    harvest_share: Annotated[Number, Field(ge=0)] = 1.0
    position: Position | None = None
    # Under Markov fading, its own chain to the gateway.
    success: Annotated[tuple[Any, ...], _once_or_by_channel("success", chain.chances)] | None = None
    transition: (
        Annotated[tuple[Any, ...], _once_or_by_channel("transition", chain.stochastic_matrix)] | None
    ) = None
    probabilities: (
        Annotated[tuple[Any, ...], _once_or_by_channel("probabilities", chain.distribution)] | None
    ) = None

    @property
    def own_chain(self) -> dict[str, Any]:
        """Those keys of a chain that it gives itself."""
        return {key: getattr(self, key) for key in OWN_CHAIN_KEYS if getattr(self, key)}

    @property
    def rows(self) -> np.ndarray:
        """C as (outputs, states)."""
        return np.atleast_2d(np.array(self.C))

    @property
    def noise(self) -> np.ndarray:
        """R as (outputs, outputs). A number stands for that multiple of the identity."""
        R = np.array(self.R)
        return (R + R.T) / 2 if R.ndim else R * np.eye(len(self.rows))

    @model_validator(mode="after")
    def _check(self) -> Self:
        R, outputs = np.array(self.R), len(self.rows)
        if outputs > MAX_OUTPUTS:
            raise ValueError(f"C has {outputs} rows, above the limit of {MAX_OUTPUTS}; use several sensors")
        if R.shape not in ((), (outputs, outputs)):
            raise ValueError(f"R has shape {R.shape}; give a number or {outputs} x {outputs}, for C's rows")
        if not R.ndim and R < 0:
            raise ValueError(f"R is a variance and must not be negative, got {R:g}")
        if R.ndim and (problem := covariance_problem(R)):
            raise ValueError(f"R {problem}")
        return self


def _speaker(value: Any) -> int | str:
    """A sensor as its number, or a relay as "r0"."""
    if not isinstance(value, str) or not re.search("[a-df-zA-DF-Z]", value):
        return values.whole(value)
    if not (found := re.fullmatch(r"(s|sensor|r|relay)-?([0-9]+)", values.keyword(value).strip("\"'"))):
        raise ValueError(f'expected the number of a sensor, or a relay such as "r0", got {value[:40]!r}')
    return f"r{int(found[2])}" if found[1].startswith("r") else int(found[2])


class Relay(Section):
    node: NodeName | None = None
    listens: Annotated[
        tuple[Annotated[int | str, BeforeValidator(_speaker)], ...], BeforeValidator(values.items)
    ]
    listen_gain: Annotated[tuple[Gain, ...], BeforeValidator(values.items)] = (1.0,)
    gain: Gain = 1.0
    peak_power: Power | None = None
    capacity: Annotated[Power, Field(gt=0)] | None = None
    harvest_share: Annotated[Number, Field(ge=0)] = 1.0
    failure_probability: Annotated[Number, Field(ge=0, le=1)] = 0.0
    position: Position | None = None
    _sensors: int = PrivateAttr(0)  # how many its network has, if it listens to relays

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Released pickles have no private attributes."""
        super().__setstate__(
            state | {"__pydantic_private__": state["__pydantic_private__"] or {"_sensors": 0}}
        )

    def after_sensors(self, count: int) -> Self:
        """The relay in a network of so many sensors, which the numbers of the relays follow."""
        placed = self.model_copy()
        placed._sensors = count if self.heard_relays else 0
        return placed

    @property
    def heard_relays(self) -> list[int]:
        return [int(each[1:]) for each in self.listens if isinstance(each, str)]

    @property
    def heard(self) -> list[tuple[int, float]]:
        """(transmitter, mean gain) in order of transmitter: sensors, then relays."""
        gains = self.listen_gain * len(self.listens) if len(self.listen_gain) == 1 else self.listen_gain
        speakers = [self._sensors + int(each[1:]) if isinstance(each, str) else each for each in self.listens]
        return sorted(zip(speakers, gains, strict=True))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.listens or len(set(self.listens)) != len(self.listens):
            raise ValueError(
                'listens must name one or more sensors or relays, each once, such as [0, 1] or [1, "r0"]'
            )
        if len(self.listen_gain) not in (1, len(self.listens)):
            raise ValueError(
                f"listen_gain has {len(self.listen_gain)} entries; "
                f"give one, or {len(self.listens)} to match listens"
            )
        return self
