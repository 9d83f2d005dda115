"""One step of one network, as the renderers need it."""

from dataclasses import dataclass

import numpy as np

from relay_gym.model.links import BLEND
from relay_gym.model.network import Network, network
from relay_gym.model.relaying import relaying_of
from relay_gym.scenario import Scenario
from relay_gym.simulator import Simulator


@dataclass(frozen=True)
class LinkView:
    sender: int  # a transmitter
    receiver: int | None  # a transmitter, or None for the gateway
    gain: float  # with [radio], the path gain; without power, the chance of success
    fate: str  # "arrived", "lost" or "idle"
    channel: int | None = None


@dataclass(frozen=True)
class Frame:
    time: int
    names: list[str]  # of the transmitters
    gain: np.ndarray  # (links,) in the unit of `LinkView`
    links: list[LinkView]  # with channels, only those in use
    operations: list[str]
    power: np.ndarray
    recovered: np.ndarray
    blended: np.ndarray  # (sensors,) heard by the gateway only as a part of a blend
    idle: np.ndarray  # (transmitters,) without power, and so heard by nobody
    age: np.ndarray  # (sensors,) as the decision saw them
    cost: float  # the scenario's
    error_cost: float  # the same of the simulated error; by default, its square
    level: np.ndarray  # (stores,)
    sunlight: float  # the cloud factor

    @classmethod
    def of(cls, simulator: Simulator, gain: np.ndarray, age: np.ndarray) -> "Frame":
        """The first copy's last step, taken from these gains and ages. At time 0, nothing has been sent."""
        scenario, begun = simulator.scenario, simulator.time > 0
        net, air, error = network(scenario), simulator.copies.air, simulator.error[0]
        names = [f"S{i}" for i in range(net.sensors)] + [f"R{r}" for r in range(net.relays)]
        arrived, power = air.arrived[:, 0].astype(bool) & begun, simulator.info["power"][0] * begun
        gain = gain * scenario.radio.noise if scenario.radio else gain
        recovered = simulator.info["recovered"][0] & begun
        if net.channels:
            idle, words = power == 0, []
            links = _channels_in_use(net, np.where(idle, -1, air.configuration[:, 0]), arrived, gain)
        else:
            idle = (power == 0) & (np.bincount(net.links.sender, arrived) == 0)
            words = (air.configuration[:, 0] * ~idle[net.sensors :]).tolist()
            links = _links(net, simulator.scheme, words, idle, arrived, gain)
        # The cost of a filtered P is worked out from the predicted one, which has no such form for one error.
        has_error = net.estimator.by_age or not scenario.filtered
        return cls(
            simulator.time,
            names,
            gain,
            links,
            [_in_words(net, simulator.scheme, relay, word, names) for relay, word in enumerate(words)],
            power,
            recovered,
            _in_blends(net, words, arrived) & ~recovered,
            idle,
            age,
            cost=float(net.cost.of(simulator.covariance[0])),
            error_cost=float(net.cost.of(error[..., None] * error[..., None, :])) if has_error else np.nan,
            level=simulator.level[0].copy(),
            sunlight=float(simulator.copies.stores.sunlight[0]),
        )


def _fate(arrived: bool, used: bool = True) -> str:
    return ("arrived" if arrived else "lost") if used else "idle"


def _channels_in_use(
    net: Network, channel: np.ndarray, arrived: np.ndarray, gain: np.ndarray
) -> list[LinkView]:
    return [
        LinkView(sensor, None, float(gain[sensor * net.channels + own]), _fate(arrived[sensor]), own)
        for sensor, own in enumerate(channel.tolist())
        if own >= 0
    ]


def _links(
    net: Network, scheme: str, words: list[int], idle: np.ndarray, arrived: np.ndarray, gain: np.ndarray
) -> list[LinkView]:
    """Every link. Over several hops most nodes cannot reach the gateway, and those links are left out."""
    relaying, sender = relaying_of(net, scheme), net.links.sender
    sends, used = ~idle, np.zeros(len(sender), bool)
    for relay, word in enumerate(words):
        own = np.arange(net.links.first[relay], net.links.first[relay + 1])
        inputs = own[np.isin(sender[own], net.links.inputs(relay, word))]
        heard = arrived[inputs].all() if relaying.waits(net, word) else True
        used[inputs], sends[net.sensors + relay] = sends[sender[inputs]], len(inputs) and heard
    used[: net.transmitters] = sends
    receivers = [None] * net.transmitters + (net.sensors + net.listener).tolist()
    return [
        LinkView(int(sender[k]), receivers[k], float(gain[k]), _fate(arrived[k], used[k]))
        for k in range(len(sender))
        if net.fading.mean[k] > 0 or not net.several_hops
    ]


def _in_words(net: Network, scheme: str, relay: int, word: int, names: list[str]) -> str:
    """A relay's operation. Where it can only have heard sensors, their numbers are enough."""
    if not (inputs := net.links.inputs(relay, word)):
        return "silent"
    verb = "forward" if len(inputs) == 1 else relaying_of(net, scheme).joining_of(net, word)
    return f"{verb} {','.join(names[i] if net.several_hops else str(i) for i in inputs)}"


def _in_blends(net: Network, words: list[int], arrived: np.ndarray) -> np.ndarray:
    """(sensors,) whether each was a part of a blend that reached the gateway."""
    result = np.zeros(net.sensors, bool)
    for relay in np.flatnonzero(net.links.split(np.array(words, np.int64))[1] == BLEND).tolist():
        heard = net.links.heard(relay)[arrived[net.links.first[relay] : net.links.first[relay + 1]]]
        result[heard[words[relay] >> heard & 1 == 1]] |= arrived[net.sensors + relay]
    return result


def shows_ages(scenario: Scenario) -> bool:
    net = network(scenario)
    return net.estimator.by_age or net.channels > 0


def quality_in_words(scenario: Scenario, gain: float) -> str:
    if gain == np.inf:
        return "perfect"
    return (
        f"{10 * np.log10(max(gain, 1e-30)):+z.0f} dB" if network(scenario).has_power else f"{100 * gain:.3g}%"
    )


def link_strengths(scenario: Scenario, frame: Frame) -> np.ndarray:
    """(links,) from 0 to 1: the place of each gain, or chance, between the ends of `strength_range`."""
    low, high = strength_range(scenario)
    if scenario.has_power:
        return np.log(np.clip(frame.gain, low, high) / low) / np.log(high / low)
    return (np.clip(frame.gain, low, high) - low) / (high - low)


def strength_range(scenario: Scenario) -> tuple[float, float]:
    """The gains, or the chances, that are drawn as the worst and the best link at every step."""
    fading = network(scenario).fading
    if not scenario.has_power:
        assert fading.law.chains is not None
        levels = fading.law.chains.levels[fading.law.chains.stationary > 0]
        low, high = min(levels.min(), 1.0), min(levels.max(), 1.0)
        return (low, high) if low < high else (0.0, 1.0)
    means = fading.mean[(fading.mean > 0) & (fading.mean < np.inf)]
    means = means * (scenario.radio.noise if scenario.radio else 1) if len(means) else np.ones(1)
    return means.min() / 10, means.max() * 4


def power_in_words(scenario: Scenario, power: float) -> str:
    """To about three figures, in the user's unit."""
    if power <= 0:
        return "0"
    if scenario.power_unit is None and 0.1 <= power < 1000:
        return f"{power:.2f}"
    return scenario.format_power(float(f"{power:.3g}"))


def supply_in_words(scenario: Scenario, frame: Frame) -> list[str]:
    """The slots or channels in use, what the bank holds, and the weather, as far as the scenario has them."""
    net, words = network(scenario), []
    if net.channels:
        words.append(f"channels {len(frame.links)} of {net.channels}")
    elif scenario.slots:
        words.append(f"slots {np.count_nonzero(frame.power)} of {net.limits.slots}")
    if net.limits.keeps and not net.limits.per_node:
        capacity = scenario.format_power(float(net.limits.capacity[0]))
        words.append(f"bank {power_in_words(scenario, frame.level[0])} of {capacity}")
    if net.harvest.has_weather:
        sun = net.harvest.daylight[frame.time % net.harvest.day] * frame.sunlight
        words.append(f"sun {sun:.1f} x mean" if sun else "night")
    return words
