"""A batch of networks in step with each other. Environments and the evaluator are views of it."""

import functools
from collections.abc import Mapping
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np

from relay_gym import crew, expectation
from relay_gym.errors import InputError, UnsupportedError
from relay_gym.model.draws import fill_normal, side_uniforms
from relay_gym.model.fading import start_fades
from relay_gym.model.kalman import square_root
from relay_gym.model.knowledge import certain
from relay_gym.model.network import network
from relay_gym.model.transition import SCHEMES, Copies, Model, advance, allocate
from relay_gym.runtime.jit import Handle, bind, entry, inlined, span
from relay_gym.runtime.threads import in_background, thread_count
from relay_gym.scenario import Scenario
from relay_gym.scenario.sections import MAX_MAGNITUDE, covariance_problem
from relay_gym.spaces.actions import ActionCodec, Actions, Plan, read_actions
from relay_gym.spaces.observation import (
    Known,
    ObservationLayout,
    observation_layout,
    observation_size,
    write_observation,
)
from relay_gym.state import Decision, State, States, check_affordable, pack, real_array, unpack_decision

REWARDS = ("trace", "expected", "log")
REWARD_SAMPLES = 32
_BLOCK = 256  # copies that go through all stages together, and so stay in the cache
_SHARE = 1024  # the fewest copies that are worth a thread
_START, _READ, _ADVANCE, _OBSERVE = 1, 2, 4, 8


class _Batch(NamedTuple):
    model: Model
    copies: Copies
    actions: Actions
    layout: ObservationLayout
    observation: np.ndarray  # (features, copies) float32
    recovered: np.ndarray  # (sensors, copies) bool
    size: int  # copies in use
    crew: crew.Crew


@inlined
def _run_block(batch: _Batch, stages: int, scheme: int, lanes: range) -> None:
    model, copies = batch.model, batch.copies
    if stages & _START:
        start_fades(model.fading, copies.fades, copies.stream, lanes)
        fill_normal(copies.stream, copies.estimate.error, lanes)
    if stages & _READ:
        plan = Plan(
            copies.budget, copies.level, copies.air.configuration, copies.air.power, copies.work.scalar
        )
        read_actions(model.links, batch.actions, plan, lanes)
    if stages & _ADVANCE:
        advance(model, copies, scheme, lanes)
    if stages & _OBSERVE:
        known = Known(copies.estimate.covariance, copies.fades.history[-1], copies.budget, copies.level)
        write_observation(batch.layout, known, batch.observation, lanes)
        for i in range(len(batch.recovered)):
            for j in lanes:
                batch.recovered[i, j] = copies.seen.recovered[j] >> i & 1


@inlined
def _run_blocks(batch: _Batch, stages: int, scheme: int, member: int, members: int) -> None:
    order = batch.crew.order
    if member == crew.LEADER:
        order[0], order[1] = stages, scheme
        crew.offer(batch.crew)
    while True:
        block = crew.take(batch.crew, member, members)
        if block < 0:
            return
        _run_block(batch, order[0], order[1], span(block * _BLOCK, min((block + 1) * _BLOCK, batch.size)))
        crew.finish(batch.crew, block)


@entry
def _handle(batch: _Batch) -> Handle:
    return Handle(batch)


@entry
def _run(handle: Handle, stages: int, scheme: int, member: int, members: int) -> None:
    _run_blocks(handle.content, stages, scheme, member, members)


class Simulator:
    """`count` copies of a scenario. Results are views that the next step overwrites."""

    def __init__(
        self, scenario: Scenario, count: int, action_mode: str | None = None, reward: str = "trace"
    ) -> None:
        if reward not in REWARDS:
            raise InputError(f"unknown reward {reward!r}; use one of {', '.join(REWARDS)}")
        net = network(scenario)
        self.scenario, self.count, self.reward_kind, self.time = scenario, count, reward, 0
        self.codec = ActionCodec(scenario, action_mode) if action_mode else None
        # Rows a power of two apart would compete for the same cache lines.
        width = count + 8 * (count >= _BLOCK)
        self.copies = allocate(net, width)
        self._batch = _Batch(
            Model(net.plant, net.links, net.fading, net.curves, net.supply),
            self.copies,
            self.codec.allocate(count)
            if self.codec
            else Actions(False, False, np.zeros((0, 0), np.float32), np.zeros((0, 0), np.int64)),
            observation_layout(scenario),
            np.zeros((observation_size(scenario), width), np.float32),
            np.zeros((net.sensors, width), bool),
            count,
            crew.crew(-(-count // _BLOCK)),
        )
        self.expected, self.scheme = np.zeros(count), "coded"
        self._plain = False  # whether episodes start as the scenario says
        self.configure(None)
        self._connect()

    def _connect(self) -> None:
        copies, count = self.copies, self.count
        self._handle = _handle(self._batch)
        self._kernel = bind(_run, self._handle, 0, 0, 0, 0)
        self._helpers: SimpleQueue | None = None
        masks = copies.air.configuration.view(np.uint64 if self.scenario.num_sensors == 64 else np.int64)
        self.observation = self._batch.observation.T[:count]
        self.info = {
            "trace": copies.outcome.trace[:count],
            "squared_error": copies.outcome.squared_error[:count],
            "recovered": self._batch.recovered.T[:count],
            "configuration": masks.T[:count],
            "power": copies.air.power.T[:count],
            "diverged": copies.outcome.diverged[:count],
        }
        # The first copy's observation and info. A memoryview gives up a Python scalar fastest.
        self.first: list[Any] = [
            part[0] if part.ndim > 1 else part.data for part in (self.observation, *self.info.values())
        ]

    def __getstate__(self) -> dict[str, Any]:
        connections = ("_handle", "_kernel", "_helpers", "observation", "info", "first")
        return {key: value for key, value in vars(self).items() if key not in connections}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._connect()

    def _run(self, stages: int) -> None:
        if self.count >= 2 * _SHARE and not (self._helpers and self._helpers.empty()):
            members = min(thread_count(), self.count // _SHARE)
            self._helpers = in_background(functools.partial(self._kernel, self._handle, 0, 0), members)
        self._kernel(self._handle, stages, SCHEMES[self.scheme], crew.LEADER, 1)

    def configure(self, options: Mapping[str, Any] | None) -> None:
        """Set the budget and the initial covariance of the episodes to come."""
        if not options and self._plain:
            return
        scenario, n = self.scenario, self.scenario.num_states
        options, plain = dict(options or {}), not options
        budget = real_array(options.pop("power_budget", scenario.power_budget), "power_budget")
        P0 = real_array(options.pop("covariance", scenario.process.covariance("P0")), "covariance")
        if options:
            raise InputError(f"unknown reset option {next(iter(options))!r}; use power_budget or covariance")
        most = scenario.bank.capacity if scenario.bank else MAX_MAGNITUDE
        if budget.shape not in ((), (self.count,)) or not ((budget >= 0) & (budget <= most)).all():
            raise InputError(f"power_budget must be a number from 0 to {most:g}, or one for each copy")
        P0 = P0 * np.eye(n) if P0.ndim == 0 else P0
        if P0.shape not in ((n, n), (self.count, n, n)):
            raise InputError(
                f"covariance has shape {P0.shape}; give a number, {(n, n)}, or one for each copy"
            )
        if problem := covariance_problem(P0):
            raise InputError(f"covariance {problem}")
        self._budget, self._initial, self._initial_root = budget.copy(), P0.copy(), square_root(P0)
        self._plain = plain

    def seed(self, streams: np.ndarray) -> None:
        self.copies.stream[: self.count] = streams

    def restart(self) -> None:
        copies, count = self.copies, self.count
        self.time = 0
        copies.budget[:count] = copies.level[:count] = self._budget
        copies.outcome.diverged[:] = copies.buffer.filled[:] = False
        self.covariance[...] = self._initial
        self._run(_START | _OBSERVE)
        error = copies.estimate.error.T[:count]
        error[...] = (self._initial_root * error[:, None, :]).sum(axis=-1)

    @property
    def covariance(self) -> np.ndarray:
        return self.copies.estimate.covariance.transpose(2, 0, 1)[: self.count]

    @property
    def level(self) -> np.ndarray:
        return self.copies.level[: self.count]

    def gains(self, age: int = 0) -> np.ndarray:
        """The true (copies, links) gains of `age` steps ago."""
        return self.copies.fades.history[age].T[: self.count] * self._batch.model.fading.mean

    def state(self) -> State:
        """What the gateway knows, as a batch."""
        blind = self._batch.layout.blind
        gain = np.tile(self._batch.model.fading.mean, (self.count, 1)) if blind else self.gains(-1)
        budget = self.copies.budget[: self.count].copy()
        return pack(self.scenario, States(self.covariance.copy(), gain, self.level.copy(), budget, True))

    def step(self, action: Any, batch: tuple[int, ...]) -> None:
        """Advance by an action with the leading shape `batch`, or by a Decision."""
        if self.codec is None or isinstance(action, Decision):
            self._load_decision(action)
            stages, self.scheme = _ADVANCE | _OBSERVE, action.scheme
        else:
            self.codec.load(action, batch, self._batch.actions)
            stages, self.scheme = _READ | _ADVANCE | _OBSERVE, "coded"
        if self.reward_kind == "expected":
            self._run(stages & _READ)
            self.expected = self._expected_trace()
            stages &= ~_READ
        self._run(stages)
        self.time += 1

    def _load_decision(self, decision: Decision) -> None:
        configuration, power = unpack_decision(self.scenario, decision, self.count)
        check_affordable(self.scenario, power, self.level)
        if decision.scheme != "coded" and self.reward_kind == "expected":
            raise UnsupportedError(f'{decision.scheme} has no "expected" reward; use reward="trace"')
        self.copies.air.configuration.T[: self.count] = configuration
        self.copies.air.power.T[: self.count] = power

    def _expected_trace(self) -> np.ndarray:
        """Tr f_k(P_k) under the true gains; on a large network, an unbiased sample of it."""
        net, air, count = network(self.scenario), self.copies.air, self.count
        configuration, power = air.configuration.T[:count].copy(), air.power.T[:count].copy()
        loss = expectation.decision_losses(net, certain(self.scenario, self.gains()), configuration, power)
        if expectation.distinct_packets(net) <= expectation.ROUTINE_EXACT_PACKETS:
            chance = expectation.exact_recovery(net, loss, configuration)
            trace = (chance * expectation.next_traces(net, self.covariance)).sum(axis=1)
        else:
            shift = side_uniforms(self.copies.stream[:count], 0, net.transmitters)
            uniforms = expectation.stratified_uniforms(net.transmitters, REWARD_SAMPLES, 0) + shift[..., None]
            recovered = expectation.sampled_recovery(loss, configuration, uniforms - (uniforms > 1))
            trace = expectation.next_traces(net, self.covariance, recovered).mean(axis=1)
        return np.minimum(trace, net.plant.ceiling)

    def reward(self) -> np.ndarray:
        if self.reward_kind == "log":
            return -np.log(np.maximum(self.info["trace"], 1e-300))
        return -(self.expected if self.reward_kind == "expected" else self.info["trace"])
