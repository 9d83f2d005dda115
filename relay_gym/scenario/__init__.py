"""A scenario: one plant, its network and its power, validated once and then frozen."""

import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from relay_gym.errors import InputError
from relay_gym.runtime.writing import write_together
from relay_gym.scenario import loading, measured, modes, units
from relay_gym.scenario.discretisation import looks_continuous
from relay_gym.scenario.files import to_toml
from relay_gym.scenario.links import fading_hops, hops
from relay_gym.scenario.loading import FORMAT_VERSION, PRESETS, presets  # noqa: F401  (for importers)
from relay_gym.scenario.measured.findings import Findings
from relay_gym.scenario.objective import Control, Cost
from relay_gym.scenario.sections import Bank, Battery, Channel, Link, Process, Radio, Relay, Sensor
from relay_gym.scenario.units import Power
from relay_gym.schema import Section, Whole, validated

MAX_SENSORS = 64  # a set of sensors is one machine word
MAX_RELAYS = 256


class Scenario(Section):
    """Build one with `Scenario.load`. The attributes are the keys of the file (docs/scenarios.md)."""

    format_version: Whole = FORMAT_VERSION
    name: str = "custom"
    power_budget: Power
    horizon: Annotated[Whole, Field(ge=1, le=10**15)] = 200
    slots: Annotated[Whole, Field(ge=1)] | None = None
    radio: Radio | None = None
    process: Process
    link: Link = Field(default_factory=Link)
    channel: Channel = Field(default_factory=Channel)
    bank: Bank | None = None
    battery: Battery | None = None
    cost: Cost | None = None
    control: Control | None = None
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
        return load_with_findings(source, overrides)[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write TOML, or JSON if the name ends so. Replayed gains go beside it as NAME.gains.npy.

        If the disk fills up, the old files stay as they were.
        """
        write_together(saved_files(self, Path(path)))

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

    @property
    def nodes(self) -> tuple[Sensor | Relay, ...]:
        """The transmitters: sensors, then relays."""
        return (*self.sensors, *self.relays)

    def harvest_portions(self) -> list[float]:
        """The part of `power_budget` that each node's battery gains: sensors, then relays."""
        shares = [node.harvest_share for node in self.nodes]
        return [share / sum(shares) for share in shares]

    def battery_capacities(self) -> list[float | None]:
        """Of each node's battery: sensors, then relays."""
        common = self.battery.capacity if self.battery else None
        return [node.capacity or common for node in self.nodes]

    @model_validator(mode="after")
    def _check(self) -> Self:
        """Whether the tables fit together. Each is already valid on its own."""
        self._check_network()
        self._check_batteries()
        self._check_plant()
        if self.cost and self.control:
            raise ValueError("control: it sets the weight on P itself; remove [cost] or [control]")
        if objective := self.cost or self.control:
            objective.check(np.array(self.process.A))
        return self

    def _check_network(self) -> None:
        m = self.num_sensors
        if self.format_version != FORMAT_VERSION:
            raise ValueError(f"format_version: this release reads version {FORMAT_VERSION}")
        if not 1 <= m <= MAX_SENSORS:
            raise ValueError(f"sensors: there are {m}; give from 1 to the limit of {MAX_SENSORS}")
        if self.num_relays > MAX_RELAYS:
            raise ValueError(f"relays: there are {self.num_relays}; the limit is {MAX_RELAYS}")
        self._check_nodes()
        if self.bank and self.bank.capacity < self.power_budget:
            budget = self.format_power(self.power_budget)
            raise ValueError(f"bank.capacity: raise it to at least power_budget, {budget}")

    def _check_nodes(self) -> None:
        gateway = self.radio.gateway if self.radio else None
        if gateway is not None and any(node.node == gateway for node in self.nodes):
            raise ValueError(
                f"radio.gateway: {gateway!r} is also a sensor's or a relay's node; choose another"
            )
        links = tuple(map(str, fading_hops(self.sensors, self.relays, self.radio)))
        if (recording := self.channel.file) is None:
            return
        if (columns := recording.gains.shape[1]) != len(links):
            raise ValueError(
                f"channel.file: has {columns} columns of gains; give {len(links)}, one for each link that "
                "is not perfect: sensors, relays, then each relay's listening links"
            )
        if recording.links not in ((), links):
            raise ValueError(
                "channel.file: was read for other nodes; load the scenario's file with these overrides"
            )

    def _check_plant(self) -> None:
        n = self.num_states
        for index, sensor in enumerate(self.sensors):
            if (width := sensor.rows.shape[1]) != n:
                entries = "entries" if len(sensor.rows) == 1 else "entries a row"
                raise ValueError(f"sensors[{index}].C: has {width} {entries}; give {n}, one per state of A")
        A, C = np.array(self.process.A), np.vstack([sensor.rows for sensor in self.sensors])
        if (size := modes.hidden_mode(A, C)) is not None:
            other_fix = ", or if A is in continuous time set continuous = true and dt" * looks_continuous(A)
            raise ValueError(
                f"process.A: the plant is not detectable, as no sensor sees its mode of size "
                f"{size:.4g}; add a sensor whose C does{other_fix}"
            )
        if self.link.quantizer == "stationary" and not modes.decays(A):
            raise ValueError('link.quantizer: an unstable plant has no stationary variance; use "innovation"')

    def _check_batteries(self) -> None:
        keys = [f"{kind}[{i}]" for kind in ("sensors", "relays") for i in range(len(getattr(self, kind)))]
        nodes = dict(zip(keys, self.nodes, strict=True))
        if self.battery is None:
            for key, node in nodes.items():
                if node.capacity is not None or node.harvest_share != 1:
                    raise ValueError(
                        f"{key}: capacity and harvest_share apply only with [battery]; add that table"
                    )
            return
        if self.bank:
            raise ValueError(
                "battery: [bank] is one store for all nodes and [battery] one for each; keep one"
            )
        if not any(node.harvest_share for node in nodes.values()):
            raise ValueError("harvest_share: is 0 for every node; for no harvest, set power_budget = 0")
        for key, capacity, portion in zip(
            nodes, self.battery_capacities(), self.harvest_portions(), strict=True
        ):
            if capacity is None:
                raise ValueError(f"battery.capacity: is missing; add it, or give {key} a capacity of its own")
            if capacity < (1 - 1e-12) * (harvest := portion * self.power_budget):
                where = key if nodes[key].capacity else "battery"
                raise ValueError(
                    f"{where}.capacity: raise it to at least the mean harvest of {key}, "
                    f"{self.format_power(harvest)}"
                )


Source: TypeAlias = Scenario | str | os.PathLike[str] | Mapping[str, Any]


def load_with_findings(source: Source, overrides: Mapping[str, Any]) -> tuple[Scenario, Findings]:
    """`Scenario.load`, and what was found and assumed in reading the scenario's files."""
    content, where, path = (
        (source._content(), f"scenario {source.name!r}", None)
        if isinstance(source, Scenario)
        else loading.open_source(source)
    )
    findings = Findings()
    try:
        content = measured.with_paths(
            loading.with_keys_spelt(content, Scenario), path.parent if path else Path()
        )
        content.setdefault("name", path.stem if path else "custom")
        content = loading.merged(
            content, measured.with_paths(loading.with_keys_spelt(overrides, Scenario), Path())
        )
        unit = loading.power_unit(content)
        return validated(Scenario, measured.with_measurements(content, unit, findings), "", unit), findings
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None


def saved_files(scenario: Scenario, path: Path) -> dict[Path, bytes]:
    """What `scenario.save(path)` writes."""
    content, beside = scenario._content(), {}
    if scenario.channel.file is not None:
        content["channel"]["file"] = name = f"{path.stem}.gains.npy"
        np.save(gains := io.BytesIO(), scenario.channel.file.gains)
        beside[path.with_name(name)] = gains.getvalue()
    text = json.dumps(content, indent=1) + "\n" if path.suffix.lower() == ".json" else to_toml(content)
    return {path: text.encode()} | beside


def link_gains(scenario: Scenario) -> list[float]:
    """Each link's mean SNR per unit of power, or inf if perfect. A replay's are of its training part."""
    stated = [hop.gain for hop in hops(scenario.sensors, scenario.relays, scenario.radio)]
    return scenario.channel.law.mean_gains(np.array(stated), noise_power(scenario)).tolist()


def noise_power(scenario: Scenario) -> float:
    return scenario.radio.noise if scenario.radio else 1.0


def is_stable(scenario: Scenario) -> bool:
    return modes.decays(np.array(scenario.process.A))
