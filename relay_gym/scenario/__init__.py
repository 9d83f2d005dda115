"""A scenario: one plant, its network and its power, validated once and then frozen."""

import difflib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self, TypeAlias

import numpy as np
from pydantic import Field, ValidationError, model_validator

from relay_gym.errors import InputError
from relay_gym.scenario import modes, units
from relay_gym.scenario.files import read_mapping, to_toml
from relay_gym.scenario.links import fading_hops, link_gains, replayed_gains, training_gains
from relay_gym.scenario.measured import load_reception_table, load_recording
from relay_gym.scenario.sections import Bank, Channel, Link, Process, Radio, Relay, Section, Sensor, Whole
from relay_gym.scenario.units import Power

__all__ = ["Scenario", "Source", "is_stable", "link_gains", "presets", "replayed_gains", "training_gains"]

FORMAT_VERSION = 1
MAX_SENSORS = 64  # a set of sensors is one machine word
MAX_RELAYS = 256
PRESETS = Path(__file__).with_name("presets")
_TABLES: dict[str, type[Section]] = {
    "process": Process,
    "link": Link,
    "channel": Channel,
    "bank": Bank,
    "radio": Radio,
}


class Scenario(Section):
    """Build one with `Scenario.load`. The attributes are the keys of the file (docs/scenarios.md)."""

    format_version: Whole = FORMAT_VERSION
    name: str = "custom"
    power_budget: Power
    horizon: Annotated[Whole, Field(ge=1, le=10**15)] = 200
    radio: Radio | None = None
    process: Process
    link: Link = Field(default_factory=Link)
    channel: Channel = Field(default_factory=Channel)
    bank: Bank | None = None
    sensors: tuple[Sensor, ...]
    relays: tuple[Relay, ...] = ()

    @classmethod
    def load(cls, source: "Source", **overrides: Any) -> "Scenario":
        """A scenario from a preset's name, a TOML or JSON file, a mapping or another scenario.

        Overrides replace top-level keys. One that is a mapping is merged into its table:
        `Scenario.load("bank", power_budget=2, process={"A": 1.1})`.
        """
        if isinstance(source, Scenario) and not overrides:
            return source
        content, where, path = _open(source)
        try:
            content = _with_power_unit(_spell_tables(content))
            content.setdefault("name", path.stem if path else "custom")
            content = _with_measurements(content, path.parent if path else Path())
            for key, value in _spell_tables(overrides).items():
                merge = isinstance(value, dict) and isinstance(content.get(key), dict)
                content[key] = content[key] | value if merge else value
            content = _with_measurements(_with_power_unit(content), Path())
            return cls.model_validate(content, context={"power_unit": _power_unit(content)})
        except ValidationError as error:
            raise InputError(f"{where}: {_explain(error)}") from None
        except ValueError as error:
            raise InputError(f"{where}: {error}") from None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write TOML, or JSON if the name ends so. Replayed gains go beside it as NAME.gains.npy."""
        path = Path(path)
        content = self._content()
        if self.channel.file is not None:
            content["channel"]["file"] = f"{path.stem}.gains.npy"
            np.save(path.with_name(content["channel"]["file"]), self.channel.file.gains)
        text = json.dumps(content, indent=1) + "\n" if path.suffix.lower() == ".json" else to_toml(content)
        path.write_text(text, encoding="utf-8")

    def for_training(self) -> "Scenario":
        """The scenario that replays only the first part of a split recording, as a loaded one does."""
        return self._replaying("training")

    def for_testing(self) -> "Scenario":
        """The scenario that replays only the part after `channel.split`; itself if there is no split."""
        return self._replaying("testing")

    def _replaying(self, part: str) -> "Scenario":
        if self.channel.split is None or self.channel.part == part:
            return self
        return self.model_copy(update={"channel": self.channel.model_copy(update={"part": part})})

    @property
    def power_unit(self) -> str | None:
        """The unit that results show: "dBm", "mW", "W", or None without [radio]. Floats for dBm are in mW."""
        return self.radio.unit if self.radio else None

    def format_power(self, value: float) -> str:
        """A power such as `power_budget` in the user's unit: "-20.0 dBm", or a plain number."""
        return units.format_power(value, self.power_unit)

    def _content(self) -> dict[str, Any]:
        content = self.model_dump(exclude_defaults=True, context={"power_unit": self.power_unit})
        content = {key: value for key, value in content.items() if value != {}}
        return {"format_version": FORMAT_VERSION, "name": self.name} | content

    @property
    def num_states(self) -> int:
        return len(self.process.A)

    @property
    def num_sensors(self) -> int:
        return len(self.sensors)

    @property
    def num_relays(self) -> int:
        return len(self.relays)

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_network(self)
        _check_plant(self)
        return self


Source: TypeAlias = Scenario | str | os.PathLike[str] | Mapping[str, Any]


def presets() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def is_stable(scenario: Scenario) -> bool:
    return modes.decays(np.array(scenario.process.A))


def _open(source: Source) -> tuple[Mapping[str, Any], str, Path | None]:
    """The raw content, what to call it in an error, and the file if there is one."""
    if isinstance(source, Scenario):
        return source._content(), f"scenario {source.name!r}", None
    if isinstance(source, Mapping):
        return source, "scenario", None
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a scenario is a preset's name, a path or a mapping, not a {type(source).__name__}")
    if source in presets():
        path = PRESETS / f"{source}.toml"
        return read_mapping(path), f"scenario {source!r}", path
    path = Path(source).expanduser()
    if not os.path.exists(path):
        close = difflib.get_close_matches(str(source), presets(), n=1)
        fix = f"did you mean {close[0]!r}?" if close else f"the presets are {', '.join(presets())}"
        raise InputError(f"{source}: no such scenario file or preset; {fix}")
    return read_mapping(path), str(path), path


def _spell_tables(content: Mapping[str, Any]) -> dict[str, Any]:
    version = content.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(f"format_version {version} is newer than this release reads; upgrade relay-gym")
    result = Scenario.spell(content)
    for key, section in _TABLES.items():
        if isinstance(result.get(key), Mapping):
            try:
                result[key] = section.spell(result[key])
            except ValueError as error:
                raise ValueError(f"{key}: {error}") from None
    for key in ("sensors", "relays"):
        if isinstance(result.get(key), Mapping):  # [relays] for [[relays]]
            result[key] = [result[key]]
    return result


def _with_power_unit(content: dict[str, Any]) -> dict[str, Any]:
    """Settle `radio.unit` from the budget, so that an override cannot change what a bare number means."""
    radio = content.get("radio")
    if not isinstance(radio, dict) or "unit" in radio or "power_budget" not in content:
        return content
    return content | {"radio": radio | {"unit": units.shown_unit(content["power_budget"])}}


def _power_unit(content: dict[str, Any]) -> str | None:
    radio = content.get("radio")
    if not isinstance(radio, dict):
        return radio.unit if isinstance(radio, Radio) else None
    unit = units.spelt(radio.get("unit", "mW"))
    if unit not in ("dBm", "mW", "W"):
        raise ValueError(f'radio.unit: should be "dBm", "mW" or "W", got {unit!r}')
    return unit


def _with_measurements(content: dict[str, Any], folder: Path) -> dict[str, Any]:
    readers = {"link": load_reception_table, "channel": load_recording}
    return content | {
        k: read(content[k], folder) for k, read in readers.items() if isinstance(content.get(k), dict)
    }


def _explain(error: ValidationError) -> str:
    first = error.errors(include_url=False)[0]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"]).lstrip(".")
    message = first["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if first["type"] == "missing":
        message = "is missing; add it (`relay-gym scenario new` writes an example)"
    elif first["type"] in ("model_type", "tuple_type"):
        message = "should be a table of keys, or a list of them; see `relay-gym scenario new`"
    elif first["type"] != "value_error" and isinstance(first["input"], str | int | float):
        message += f", got {first['input']!r}"
    return f"{key}: {message}" if key else message


def _check_network(scenario: Scenario) -> None:
    m = scenario.num_sensors
    if scenario.format_version != FORMAT_VERSION:
        raise ValueError(f"format_version: this release reads version {FORMAT_VERSION}")
    if not 1 <= m <= MAX_SENSORS:
        raise ValueError(f"sensors: there are {m}; give from 1 to the limit of {MAX_SENSORS}")
    if scenario.num_relays > MAX_RELAYS:
        raise ValueError(f"relays: there are {scenario.num_relays}; the limit is {MAX_RELAYS}")
    links = len(fading_hops(scenario.sensors, scenario.relays, scenario.radio))
    if scenario.bank and scenario.bank.capacity < scenario.power_budget:
        budget = scenario.format_power(scenario.power_budget)
        raise ValueError(f"bank.capacity: raise it to at least power_budget, {budget}")
    if scenario.channel.file and (columns := scenario.channel.file.gains.shape[1]) != links:
        raise ValueError(
            f"channel.file: has {columns} columns of gains; give {links}, one for each link that is not "
            "perfect: sensors, relays, then each relay's listening links"
        )


def _check_plant(scenario: Scenario) -> None:
    n = scenario.num_states
    for index, sensor in enumerate(scenario.sensors):
        if (width := sensor.rows.shape[1]) != n:
            entries = "entries" if len(sensor.rows) == 1 else "entries a row"
            raise ValueError(f"sensors[{index}].C: has {width} {entries}; give {n}, one per state of A")
    A, C = np.array(scenario.process.A), np.vstack([sensor.rows for sensor in scenario.sensors])
    if (size := modes.hidden_mode(A, C)) is not None:
        raise ValueError(
            f"process.A: the plant is not detectable, as no sensor sees its mode of size "
            f"{size:.4g}; add a sensor whose C does"
        )
    if scenario.link.quantizer == "stationary" and not is_stable(scenario):
        raise ValueError('link.quantizer: an unstable plant has no stationary variance; use "innovation"')
