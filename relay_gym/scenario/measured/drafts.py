"""The commented scenario that `scenario import` writes for some of a file's nodes."""

import itertools
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario import units
from relay_gym.scenario.links import Hop, Node
from relay_gym.scenario.measured.findings import Findings
from relay_gym.scenario.measured.fitting import Fit
from relay_gym.scenario.measured.matching import match_links
from relay_gym.scenario.measured.recordings import measured_gains
from relay_gym.scenario.measured.routes import Route, most_reliable_routes, relays_in_order
from relay_gym.scenario.measured.steps import usual_interval
from relay_gym.scenario.measured.survey import Survey
from relay_gym.schema.values import MAX_MAGNITUDE

DEFAULT_NOISE, DEFAULT_SENT = "-100 dBm", "0 dBm"
DEFAULT_SNR = 5.0  # dB, at equal powers: a 6-bit packet then arrives 4 times in 5
MAX_HEARD = 10  # sensors for a relay, the most that the default action can score
_COMMENT_COLUMN = 28
_SNR_NOISE = "0 dBm"  # with which a gain is the SNR when sending at 0 dBm


class Draft:
    """A network among a survey's nodes. `assumptions` collects what the file did not say.

    Where `relays` is None, they are those on the sensors' `routes`. `listens` numbers what each relay hears,
    and `unheard` what the gateway does not, as transmitters: sensors, then relays.
    """

    def __init__(
        self, survey: Survey, gateway: str, sensors: list[str], relays: list[str] | None, noise: str | None
    ) -> None:
        self.survey, self.gateway, self.sensors, self.relays = survey, gateway, sensors, relays or []
        self.given_noise = noise and _with_unit(noise, "--noise")
        self.assumptions: list[str] = []
        self.routes: list[Route] = []
        survey.check_nodes(self.transmitters, gateway)
        everyone = [gateway, *self.transmitters]
        if twice := [node for node in everyone if everyone.count(node) > 1]:
            raise InputError(f"node {twice[0]} is given twice; each is the gateway, a sensor or a relay")
        self.listens = self._choose_relays() if relays is None else list(map(self._heard_by, relays))
        self.unheard = [t for t, node in enumerate(self.transmitters) if not survey.between(node, gateway)]
        for t in self.unheard:
            if not any(t in heard for heard in self.listens):
                raise InputError(
                    f"sensor {sensors[t]} has no link to the gateway or a relay in {survey.path}; "
                    "add a relay that hears it (--gateway alone lists them), or give --relays auto"
                )
        never = [self.transmitters[t] for t in self.unheard]
        if len(never) == 1:
            self.assumptions.append(f"{never[0]} -> {gateway} was never heard, so its gain is 0")
        elif never:
            self.assumptions.append(f"the gateway never heard {', '.join(never)}, so their gains to it are 0")
        self.hops = self._hops()
        self.keys = self._reading_keys()

    @property
    def transmitters(self) -> list[str]:
        return self.sensors + self.relays

    def gains(self, findings: Findings) -> np.ndarray:
        """The (steps, links) gains of `hops`, with NaN for a gap."""
        return measured_gains(self.survey.trace, self.hops, findings)

    def replay_channel(self, folder: Path, split: float | None) -> str:
        """The keys of [channel] for a scenario file in `folder`."""
        comments = {
            "measured_at": "the power that was sent",
            "step": "seconds of the log to a step",
            "gaps": 'a step with no value: "outage", or "hold" the last',
            "split": "train on this first share, and test on the rest",
        }
        if "gaps" not in self.keys:
            self.assumptions.append("a step with no value loses its packet; --gaps hold keeps the last value")
        keys = {"fading": "replay", "file": _path_from(folder, self.survey.path)} | self.keys
        keys |= {"gaps": self.keys.get("gaps", "outage")} | ({} if split is None else {"split": split})
        return "".join(_line(key, value, comments.get(key, "")) for key, value in keys.items())

    def fitted_channel(self, fit: Fit) -> str:
        self.assumptions.append("the fit and the means leave the gaps out")
        step = f"steps of {self.keys['step']:g} s" if "step" in self.keys else "rows"
        comments = {"fading": "fitted to all links together", "correlation": f"between {step}"}
        return "".join(_line(key, value, comments.get(key, "")) for key, value in fit.channel().items())

    def text(self, channel: str, means: np.ndarray, budget: str | None, *, with_gains: bool) -> str:
        """The scenario. `means` are the mean gains of `hops`, which it states if `with_gains`."""
        noise = self.given_noise or self._noise(means)
        budget = self._budget(means, noise) if budget is None else _with_unit(budget, "--power-budget")
        self.assumptions.append(
            "reception follows the paper's BPSK law, which needs 3 dB more SNR than the textbook's; "
            "for the textbook's, lower --noise by 3 dB, or give your radio's link.table"
        )
        gains = [f"{units.decibels(mean):.2f} dB" if mean > 0 else 0 for mean in means]
        tables = [
            f"# The links of {_literal(self.survey.path.name)}, as `relay-gym scenario import` read them.\n"
            + _line("format_version", 1)
            + _line("power_budget", budget, "for all transmitters together, in each step"),
            "[radio]\n"
            + _line("noise", noise, "the receivers' noise floor")
            + _line("gateway", self.gateway),
            "[channel]\n" + channel,
            "# The paper's BPSK law, Phi(sqrt(SNR)) a bit, needs 3 dB more than the textbook's\n"
            "# Phi(sqrt(2 Es/N0)). For the textbook's, lower `noise` by 3 dB.\n"
            "[link]\n" + _line("bits", 6, "in a packet; `table` takes a measured error rate"),
        ]
        direct = [
            _line("gain", 0, "the gateway never heard it")
            if t in self.unheard
            else _line("gain", gain) * with_gains
            for t, gain in enumerate(gains[: len(self.transmitters)])
        ]
        tables += self._sensor_tables(direct)
        listening, count = iter(gains[len(self.transmitters) :]), len(self.sensors)
        for index, (node, heard) in enumerate(zip(self.relays, self.listens, strict=True)):
            table = "[[relays]]\n" + _line("node", node, f"r{index}" * bool(self.routes))
            listens = [t if t < count else f"r{t - count}" for t in heard]
            table += _line("listens", listens, "it heard " + ", ".join(self.transmitters[t] for t in heard))
            if with_gains:
                table += _line("listen_gain", [next(listening) for _ in heard])
            tables.append(table + direct[count + index])
        return "\n".join(tables)

    def _sensor_tables(self, gain_lines: list[str]) -> list[str]:
        """With one plant for all, a far sensor would add little to a near one, and need no route."""
        plant = _line("A", 0.95, "x' = A x + w, with w ~ N(0, Q)") + _line("Q", 1.0)
        sensors = [
            _line("node", node, f"sensor {i}") + _line("C", 1.0) + _line("R", 1.0) + gain_lines[i]
            for i, node in enumerate(self.sensors)
        ]
        if self.routes:
            note = '# A stand-in plant for each sensor. Put yours here, or read each with file = "plant.mat".'
            return [note, *(f"[[plants]]\n{sensor}{plant}" for sensor in sensors)]
        note = (
            "# A stand-in plant, which every sensor measures. Put yours here, or read it with\n"
            '# file = "plant.mat" and give each sensor outputs = [0] in place of C.\n'
        )
        return [f"{note}[process]\n{plant}", *(f"[[sensors]]\n{sensor}" for sensor in sensors)]

    def _choose_relays(self) -> list[list[int]]:
        """Set `routes` and `relays`. Each relay listens to the nodes before it on the routes."""
        levels = np.array([self.survey.level(link) for link in self.survey.links.values()])
        noise = self.given_noise or (_SNR_NOISE if self._are_snrs(levels) else DEFAULT_NOISE)
        self.routes = most_reliable_routes(
            self.survey, self.gateway, self.sensors, units.to_linear(noise, "mW")
        )
        self.relays = relays_in_order(self.routes)
        self.assumptions += [
            f"node {node} is both a sensor and a relay, as no other route was heard; each has its own power"
            for node in self.relays
            if node in self.sensors
        ]
        onward = dict(hop for route in self.routes for hop in itertools.pairwise(route.nodes))
        return [
            [t for t, node in enumerate(self.transmitters) if onward[node] == relay] for relay in self.relays
        ]

    def _heard_by(self, relay: str) -> list[int]:
        if not self.survey.between(relay, self.gateway):
            raise InputError(
                f"relay {relay} has no link to the gateway in {self.survey.path}; "
                "choose another, or give --relays auto for routes of several hops"
            )
        links = [self.survey.between(sensor, relay, is_gateway=False) for sensor in self.sensors]
        strongest = sorted((-link.mean, i) for i, link in enumerate(links) if link)
        if not strongest:
            raise InputError(f"relay {relay} hears none of the sensors in {self.survey.path}; choose another")
        if len(strongest) > MAX_HEARD:
            self.assumptions.append(
                f"relay {relay} listens only to the {MAX_HEARD} sensors that it heard best"
            )
        return sorted(i for _, i in strongest[:MAX_HEARD])

    def _hops(self) -> list[Hop]:
        gateway = Node("gateway", 0, self.gateway)
        sensors = [Node("sensor", i, name) for i, name in enumerate(self.sensors)]
        relays = [Node("relay", i, name) for i, name in enumerate(self.relays)]
        nodes = sensors + relays
        hops = [Hop(node, gateway, float(t not in self.unheard)) for t, node in enumerate(nodes)]
        return hops + [Hop(nodes[t], relay, 1.0) for relay in relays for t in self.listens[relay.number]]

    def _reading_keys(self) -> dict[str, Any]:
        """Settle what the user left open, so that the scenario file states it."""
        trace, keys = self.survey.trace, {"unit": self.survey.unit} | self.survey.given
        settled: dict[str, Any] = {}
        if self.survey.unit == "dBm" and trace.keys.measured_at is None and "measured_at" not in trace.roles:
            keys["measured_at"], settled["measured_at"] = DEFAULT_SENT, units.to_linear(DEFAULT_SENT, "mW")
            self.assumptions.append(f"the power sent is taken as {DEFAULT_SENT}; --measured-at sets it")
        step = trace.keys.step
        if step is None and trace.is_log:
            matches = filter(None, match_links(trace, self.hops))
            step = usual_interval([trace.seconds[match.series.rows] for match in matches]) or 1.0
            self.assumptions.append(f"a step is {step:.9g} s, the usual time between samples; --step sets it")
        if step is not None:
            keys["step"] = settled["step"] = step
        trace.keys = trace.keys.model_copy(update=settled)
        return keys

    def _are_snrs(self, means: np.ndarray) -> bool:
        return self.survey.unit != "dBm" and means.max() > 1e-2  # too large for path gains

    def _noise(self, means: np.ndarray) -> str:
        if self._are_snrs(means):
            self.assumptions.append("the values are taken as SNRs when sending at 0 dBm; else give --noise")
            return _SNR_NOISE
        self.assumptions.append(f"the noise floor is taken as {DEFAULT_NOISE}; --noise sets it")
        return DEFAULT_NOISE

    def _budget(self, means: np.ndarray, noise: str) -> str:
        """One at which the best route of a typical sensor still loses some packets."""
        weakest = {self.hops[0].receiver: math.inf}  # the weakest gain on each node's best route
        direct, links = len(self.transmitters), list(zip(self.hops, means, strict=True))
        for hop, mean in links[:direct] + links[direct:][::-1]:  # a relay's route is known before it is used
            weakest[hop.sender] = max(weakest.get(hop.sender, 0), min(mean, weakest[hop.receiver]))
        routes = [gain for node, gain in weakest.items() if node.role == "sensor"]
        typical = max(np.median(routes), 1 / MAX_MAGNITUDE)
        each = units.to_linear(noise, "mW") / typical
        budget = f"{round(DEFAULT_SNR + units.decibels(each * len(self.transmitters)))} dBm"
        self.assumptions.append(
            f"the budget is {budget}, whose equal shares give a typical sensor's best route an SNR of "
            f"{DEFAULT_SNR:g} dB; --power-budget sets it"
        )
        return budget


def _with_unit(power: str, flag: str) -> str:
    try:
        if units.split(power)[1] is None or units.to_linear(power, "mW") <= 0:
            raise ValueError(f'expected a power with its unit, such as "-20 dBm", got {power!r}')
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
    return power


def _path_from(folder: Path, file: Path) -> str:
    """Relative if the two are near each other, so that they can be moved together."""
    folder, file = folder.resolve(), file.resolve()
    is_near = file.is_relative_to(folder) or (file.is_relative_to(folder.parent) and len(folder.parts) > 2)
    return Path(os.path.relpath(file, folder) if is_near else file).as_posix()


def _literal(value: Any) -> str:
    if isinstance(value, Mapping):
        pairs = (
            (key if key.isascii() and key.isidentifier() else _literal(key), each)
            for key, each in value.items()
        )
        return "{" + ", ".join(f"{key} = {_literal(each)}" for key, each in pairs) + "}"
    return json.dumps(value, ensure_ascii=False)


def _line(key: str, value: Any, comment: str = "") -> str:
    line = f"{key} = {_literal(value)}"
    return f"{line:<{_COMMENT_COLUMN - 2}}  # {comment}\n" if comment else f"{line}\n"
