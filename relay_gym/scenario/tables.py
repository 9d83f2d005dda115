"""The keys of a scenario, and what follows from them. `checks.py` says whether they fit together."""

from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from relay_gym.errors import InputError
from relay_gym.fading.law import Law
from relay_gym.scenario import modes, units
from relay_gym.scenario.chains import link_chains
from relay_gym.scenario.links import hops
from relay_gym.scenario.loading import FORMAT_VERSION
from relay_gym.scenario.objective import Control, Cost
from relay_gym.scenario.plants import OwnPlant, Plant, separated
from relay_gym.scenario.sections import Bank, Battery, Channel, Link, Process, Radio, Relay, Sensor
from relay_gym.scenario.units import Power
from relay_gym.schema import Section, Whole, values

MAX_CHANNELS = 256
OPERATIONS = ("forward", "xor", "halves", "blend")


def _operations(value: Any) -> tuple[str, ...]:
    """The named operations, in the order of OPERATIONS."""
    named = [values.keyword(str(each)).strip("\"'") for each in values.items(value)]
    if unknown := [each for each in named if each not in OPERATIONS]:
        raise ValueError(f"unknown operation {unknown[0][:40]!r}; choose from {', '.join(OPERATIONS)}")
    if not named:
        raise ValueError(f"is empty; name one or more of {', '.join(OPERATIONS)}")
    return tuple(each for each in OPERATIONS if each in named)


class Tables(Section):
    """The attributes of a `Scenario`."""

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

    @property
    def power_unit(self) -> str | None:
        """The unit that results show: "dBm", "mW", "W", or None without [radio]. Floats for dBm are in mW."""
        return self.radio.unit if self.radio else None

    def format_power(self, value: float) -> str:
        """A power such as `power_budget` in the user's unit: "-20.0 dBm", or a plain number."""
        return units.format_power(value, self.power_unit)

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


def sensor_table(scenario: Tables) -> str:
    """What messages call the list that holds the sensors."""
    return "plants" if scenario.plants else "sensors"


def link_gains(scenario: Tables) -> list[float]:
    """Each link's mean SNR per unit of power, or inf if perfect. A replay's are of its training part."""
    stated = [hop.gain for hop in hops(scenario.sensors, scenario.relays, scenario.radio)]
    on_each_channel = np.repeat(stated, scenario.channels or 1)
    return link_law(scenario).mean_gains(on_each_channel, noise_power(scenario)).tolist()


def link_law(scenario: Tables) -> Law:
    """The fading law, which under Markov fading knows each link's own chain."""
    law: Any = scenario.channel.law
    if scenario.channel.fading != "markov":
        return law
    channels, links = scenario.channels or 0, hops(scenario.sensors, scenario.relays, scenario.radio)
    chains = link_chains(scenario.channel, channels or 1, scenario.sensors, links, sensor_table(scenario))
    return law.with_chains(chains, channels)


def separate_plants(scenario: Tables) -> tuple[OwnPlant, ...]:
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


def noise_power(scenario: Tables) -> float:
    return scenario.radio.noise if scenario.radio else 1.0


def is_stable(scenario: Tables) -> bool:
    return all(modes.decays(np.array(plant.A)) for plant in scenario.plants or [scenario.process])
