"""A scenario: the plants, their network and its power, validated once and then frozen."""

import io
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self, TypeAlias

import numpy as np
from pydantic import BeforeValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from relay_gym.errors import InputError
from relay_gym.fading.chain import Chain
from relay_gym.fading.law import Law
from relay_gym.runtime.writing import write_together
from relay_gym.scenario import loading, measured, modes, units
from relay_gym.scenario.chains import link_chains
from relay_gym.scenario.files import MAX_BYTES, to_toml
from relay_gym.scenario.links import check_routes, fading_hops, hops
from relay_gym.scenario.loading import FORMAT_VERSION, PRESETS, presets  # noqa: F401  (for importers)
from relay_gym.scenario.measured.findings import Findings
from relay_gym.scenario.objective import Control, Cost
from relay_gym.scenario.plants import OwnPlant, Plant, check_detectable, check_width, joined, separated
from relay_gym.scenario.sections import Bank, Battery, Channel, Link, Process, Radio, Relay, Sensor
from relay_gym.scenario.units import Power
from relay_gym.schema import Section, Whole, validated, values

MAX_SENSORS = 64  # a set of sensors is one machine word
MAX_RELAYS = 256
MAX_PLANTS = 4096  # that send estimates without relays, where no such set is needed
MAX_CHANNELS = 256
_MOST_COMBINED = 31  # sensors, if half of the word says how a relay combines them
OPERATIONS = ("forward", "xor", "halves", "blend")
_REMOVABLE = ("power_budget", "process", "sensors", "plants")  # by an override of None
_MISSING = "is missing; add it (`relay-gym scenario new` writes an example)"


def _operations(value: Any) -> tuple[str, ...]:
    """The named operations, in the order of OPERATIONS."""
    named = [values.keyword(str(each)).strip("\"'") for each in values.items(value)]
    if unknown := [each for each in named if each not in OPERATIONS]:
        raise ValueError(f"unknown operation {unknown[0][:40]!r}; choose from {', '.join(OPERATIONS)}")
    if not named:
        raise ValueError(f"is empty; name one or more of {', '.join(OPERATIONS)}")
    return tuple(each for each in OPERATIONS if each in named)


class Scenario(Section):
    """Build one with `Scenario.load`. The attributes are the keys of the file (docs/scenarios.md).

    [[plants]] fill in `sensors`. If they send measurements they fill in `process` and `cost.weight` too, as
    one block-diagonal plant; if they send estimates, `process` is None. With `success`, `power_budget` is
    filled in as 1 for each transmitter. What is filled in is never saved.
    """

    format_version: Whole = FORMAT_VERSION
    name: str = "custom"
    power_budget: Power = None  # type: ignore[assignment]
    horizon: Annotated[Whole, Field(ge=1, le=10**15)] = 200
    slots: Annotated[Whole, Field(ge=1)] | None = None
    channels: Annotated[Whole, Field(ge=1, le=MAX_CHANNELS)] | None = None
    operations: Annotated[tuple[str, ...], BeforeValidator(_operations)] = OPERATIONS[:2]
    radio: Radio | None = None
    process: Process = None  # type: ignore[assignment]
    link: Link = Field(default_factory=Link)
    channel: Channel = Field(default_factory=Channel)
    bank: Bank | None = None
    battery: Battery | None = None
    cost: Cost | None = None
    control: Control | None = None
    plants: tuple[Plant, ...] = ()
    sensors: tuple[Sensor, ...] = ()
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

    @model_serializer(mode="wrap")
    def _without_filled_in(self, serialise: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        content = serialise(self)
        for key in ["process", "sensors"] * bool(self.plants) + ["power_budget"] * (not self.has_power):
            content.pop(key, None)
        if self.plants and content.get("cost"):
            content["cost"].pop("weight", None)
        return content

    @property
    def has_power(self) -> bool:
        """False if links are given by their chances of `success`."""
        return not (self.channel.success or any(sensor.success for sensor in self.sensors))

    @property
    def sends_estimates(self) -> bool:
        return self.link.sends == "estimate"

    @property
    def several_hops(self) -> bool:
        return any(relay.heard_relays for relay in self.relays)

    @property
    def filtered(self) -> bool:
        """Whether a step's cost is of the covariance after the update, and not of the prediction."""
        return self.cost is not None and self.cost.covariance == "filtered"

    @property
    def weighted(self) -> bool:
        """Whether [cost] or a plant gives a weight."""
        return bool(self.cost and self.cost.weight) or any(plant.weight != ((1,),) for plant in self.plants)

    @property
    def num_states(self) -> int:
        """Of all plants together."""
        return sum(len(plant.A) for plant in self.plants or [self.process])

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
        self._check_size()
        self._fill_in_plants()
        self._check_nodes()
        self._check_chains()
        self._check_power()
        self._check_batteries()
        self._check_channels()
        self._check_relaying()
        self._check_plant()
        self._check_cost()
        return self

    def _fill_in(self, **derived: Any) -> None:
        """Set keys while the scenario is validated, after which it is frozen."""
        self.__dict__.update(derived)

    @property
    def _sensor_table(self) -> str:
        return "plants" if self.plants else "sensors"

    def _keyed_nodes(self) -> dict[str, Sensor | Relay]:
        keys = [f"{self._sensor_table}[{i}]" for i in range(self.num_sensors)]
        keys += [f"relays[{r}]" for r in range(self.num_relays)]
        return dict(zip(keys, self.nodes, strict=True))

    def _check_size(self) -> None:
        if self.format_version != FORMAT_VERSION:
            raise ValueError(f"format_version: this release reads version {FORMAT_VERSION}")
        if not self.plants and self.process is None:
            raise ValueError(f"process: {_MISSING}, or give [[plants]]")
        if not self.plants and "sensors" not in self.model_fields_set:
            raise ValueError(f"sensors: {_MISSING}")
        count, unmasked = len(self.plants or self.sensors), self.sends_estimates and not self.relays
        if not 1 <= count <= (limit := MAX_PLANTS if self.plants and unmasked else MAX_SENSORS):
            more = ', or use link.sends = "estimate" without relays' * (bool(self.plants) and not unmasked)
            raise ValueError(
                f"{self._sensor_table}: there are {count}; give from 1 to the limit of {limit}{more}"
            )
        if self.num_relays > MAX_RELAYS:
            raise ValueError(f"relays: there are {self.num_relays}; the limit is {MAX_RELAYS}")

    def _fill_in_plants(self) -> None:
        if self.cost == Cost():
            self._fill_in(cost=None)
        if not self.plants:
            return
        if self.cost and self.cost.weight:
            raise ValueError("cost.weight: with [[plants]], give each plant its own weight, and remove this")
        if self.sends_estimates:
            self._fill_in(sensors=tuple(plant.sensor() for plant in self.plants))
            return
        process, sensors, weight = joined(self.plants)
        self._fill_in(process=process, sensors=sensors)
        if self.weighted:
            self._fill_in(cost=(self.cost or Cost()).model_copy(update={"weight": weight}))

    def _check_nodes(self) -> None:
        self._fill_in(relays=tuple(relay.after_sensors(self.num_sensors) for relay in self.relays))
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

    def _chains(self) -> list[Chain]:
        links = hops(self.sensors, self.relays, self.radio)
        return link_chains(self.channel, self.channels or 1, self.sensors, links, self._sensor_table)

    def _check_chains(self) -> None:
        if self.channel.fading == "markov":
            self._chains()
            return
        for index, sensor in enumerate(self.sensors):
            for key in sensor.own_chain:
                raise ValueError(
                    f'{self._sensor_table}[{index}].{key}: applies only with fading = "markov" in [channel]; '
                    f"set that, or remove {key}"
                )

    def _check_power(self) -> None:
        if not self.has_power:
            for key in self._power_keys():
                raise ValueError(
                    f"{key}: with success there is no power, and a packet's chance is given; "
                    "remove this key, or give the chain gains in the place of success"
                )
            self._fill_in(power_budget=float(len(self.nodes)))
        if self.power_budget is None:
            raise ValueError(f"power_budget: {_MISSING}")
        if self.bank and self.bank.capacity < self.power_budget:
            budget = self.format_power(self.power_budget)
            raise ValueError(f"bank.capacity: raise it to at least power_budget, {budget}")

    def _power_keys(self) -> list[str]:
        """The given keys that mean something only with power. A gain may say "perfect", or 0 for no link."""
        keys = [key for key in ("power_budget", "radio", "bank", "battery") if getattr(self, key) is not None]
        keys += ["link.reception"] * (self.link.reception != Link().reception)
        for key, node in self._keyed_nodes().items():
            keys += [f"{key}.{own}" for own in ("peak_power", "capacity") if getattr(node, own) is not None]
            for own, gains in (("gain", [node.gain]), ("listen_gain", getattr(node, "listen_gain", ()))):
                keys += [f"{key}.{own}"] * any(gain not in (0, 1, math.inf) for gain in gains)
        return keys

    def _check_channels(self) -> None:
        if self.channels and self.slots:
            raise ValueError("channels: each carries one packet a step, so they replace slots; keep one")
        if self.channels and self.relays:
            raise ValueError(f"channels: cannot be combined with relays; use slots = {self.channels} instead")

    def _check_relaying(self) -> None:
        if self.several_hops:
            last = max(r for relay in self.relays for r in relay.heard_relays)
            if self.num_sensors + last >= MAX_SENSORS:
                raise ValueError(
                    f'relays: "r{last}" is transmitter {self.num_sensors + last}, but a relay can hear only '
                    f"the first {MAX_SENSORS}; list the relays that others hear first, or use fewer nodes"
                )
            check_routes(hops(self.sensors, self.relays, self.radio), link_gains(self))
        obstacles = {
            "relays that hear relays": self.several_hops,
            'link.sends = "estimate"': self.sends_estimates,
            f"more than {_MOST_COMBINED} sensors": self.num_sensors > _MOST_COMBINED,
            "sensors of several outputs": any(len(sensor.rows) > 1 for sensor in self.sensors),
        }
        for operation in [each for each in self.operations if each in ("halves", "blend")]:
            for obstacle in [name for name, present in obstacles.items() if present]:
                raise ValueError(
                    f'operations: "{operation}" cannot be combined with {obstacle}; use ["forward", "xor"]'
                )
        if "halves" in self.operations and self.link.bits < 2:
            raise ValueError(
                'operations: "halves" needs link.bits of 2 or more; raise it, or remove "halves"'
            )

    def _check_plant(self) -> None:
        if not self.plants:  # which check themselves
            for index, sensor in enumerate(self.sensors):
                check_width(sensor, self.num_states, f"sensors[{index}].C")
            A, C = np.array(self.process.A), np.vstack([sensor.rows for sensor in self.sensors])
            check_detectable(A, C, "process.A", "no sensor sees", "add a sensor whose C does")
        if self.link.quantizer == "stationary" and not is_stable(self):
            raise ValueError('link.quantizer: an unstable plant has no stationary variance; use "innovation"')

    def _check_cost(self) -> None:
        if self.cost and self.control:
            raise ValueError("control: it sets the weight on P itself; remove [cost] or [control]")
        if self.control and (self.plants or self.sends_estimates):
            raise ValueError(
                'control: cannot be combined with [[plants]] or link.sends = "estimate"; '
                "give weights instead, or use [process] and send measurements"
            )
        if not self.plants and (objective := self.cost or self.control):
            objective.check(np.array(self.process.A))
        if self.sends_estimates:
            separate_plants(self)
        elif self.cost:
            for plant in self.plants or [self.process]:
                self.cost.check_invertible(np.array(plant.A))

    def _check_batteries(self) -> None:
        nodes = self._keyed_nodes()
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
        content = {key: value for key, value in content.items() if value is not None or key not in _REMOVABLE}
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
    if len(data := text.encode()) > MAX_BYTES:
        raise InputError(
            f"{path}: the scenario would be larger than the {MAX_BYTES // 2**20} MiB that can be read back; "
            "use fewer plants or channels, or give their chain once in [channel]"
        )
    return {path: data} | beside


def link_gains(scenario: Scenario) -> list[float]:
    """Each link's mean SNR per unit of power, or inf if perfect. A replay's are of its training part."""
    stated = [hop.gain for hop in hops(scenario.sensors, scenario.relays, scenario.radio)]
    on_each_channel = np.repeat(stated, scenario.channels or 1)
    return link_law(scenario).mean_gains(on_each_channel, noise_power(scenario)).tolist()


def link_law(scenario: Scenario) -> Law:
    """The fading law, which under Markov fading knows each link's own chain."""
    law: Any = scenario.channel.law
    return (
        law.with_chains(scenario._chains(), scenario.channels or 0)
        if scenario.channel.fading == "markov"
        else law
    )


def separate_plants(scenario: Scenario) -> tuple[OwnPlant, ...]:
    """Each sensor's own plant: one of [[plants]], or a block of a [process] that falls apart into such."""
    if scenario.plants:
        return tuple(plant.matrices for plant in scenario.plants)
    try:
        weight = (scenario.cost or Cost()).matrix(scenario.num_states)
        return separated(scenario.process, scenario.sensors, weight)
    except ValueError as error:
        raise InputError(
            f'link.sends: "estimate" needs a plant of its own for each sensor, but {error}; '
            'give [[plants]], or use "measurement"'
        ) from None


def noise_power(scenario: Scenario) -> float:
    return scenario.radio.noise if scenario.radio else 1.0


def is_stable(scenario: Scenario) -> bool:
    return all(modes.decays(np.array(plant.A)) for plant in scenario.plants or [scenario.process])
