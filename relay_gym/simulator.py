"""A batch of networks that step together. Environments and the evaluator are views of it."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from relay_gym import expectation
from relay_gym.errors import InputError
from relay_gym.model import transition
from relay_gym.model.copies import allocate, arrays_in
from relay_gym.model.network import network
from relay_gym.model.relaying.xor import XOR, require_xor
from relay_gym.runtime.jit import Stage, stage
from relay_gym.runtime.memory import check_memory
from relay_gym.runtime.threads import in_parallel
from relay_gym.scenario import Scenario
from relay_gym.scenario.sections import MAX_MAGNITUDE, covariance_problem
from relay_gym.spaces.actions import ActionCodec
from relay_gym.spaces.observation import Known, observation_layout, observation_size, observing
from relay_gym.spaces.reading import Plan
from relay_gym.state import (
    Decision,
    State,
    States,
    pack,
    pack_decision,
    real_array,
    step_counts,
    unpack_decision,
)

REWARDS = ("trace", "expected", "log")
_ACTION = "action"
_SMALLEST_BLOCK = 256  # copies; with fewer, the calls would cost more than the cache saves
_BLOCK_BYTES = 3 * 2**20  # a block of copies goes through all stages together, and so stays in the cache
_THREAD_BYTES = 2**21  # copies of less than this step in about the time that waking a thread takes
_PADDING = 8  # copies; rows a power of two apart would compete for the same cache lines
_SHORT_ROW, _LONG_COLUMN = 8, 1024  # entries


def _copy_to_rows(target: np.ndarray, source: np.ndarray) -> None:
    """From column-major to row-major. NumPy would go row by row, which is slow for many short rows."""
    if target.ndim == 2 and target.shape[1] <= _SHORT_ROW and len(target) >= _LONG_COLUMN:
        for column in range(target.shape[1]):
            target[:, column] = source[:, column]
    else:
        target[...] = source


class Simulator:
    """`count` copies of a scenario. Call `seed`, then `restart`, then `step` as often as you like.

    Args:
        action_mode: how `step` reads an action; with None it takes only a `Decision`.
        reward: one of `REWARDS`, for the method of that name.

    `observation` (copies, features) and the arrays in `info` are views that the next step overwrites.
    `time` counts the steps since all copies last restarted, and `steps` those of each copy's episode.

    Two hooks serve code that drives a simulator through an environment. A pickle keeps neither.

    Attributes:
        after_step: is called with each step's decision as it was carried out, with a row for each copy.
        instead_of_reset: if set, the episodes go on through any reset: it is called in place of
            `configure`, and `seed` and `restart` do nothing.
    """

    after_step: Callable[[Decision], None] | None = None
    instead_of_reset: Callable[[Mapping[str, Any] | None], None] | None = None

    def __init__(
        self, scenario: Scenario, count: int, action_mode: str | None = None, reward: str = "trace"
    ) -> None:
        if reward not in REWARDS:
            raise InputError(f"unknown reward {reward!r}; use one of {', '.join(REWARDS)}")
        net = network(scenario)
        self.scenario, self.count, self.reward_kind = scenario, count, reward
        self._estimator = net.estimator
        self.codec = ActionCodec(scenario, action_mode) if action_mode else None
        bytes_each = sum(array.nbytes for array in arrays_in(allocate(net, 1)))
        with_action = bytes_each + 4 * (self.codec.size if self.codec else 0)
        check_memory("the number of copies", count, 2 * with_action)  # each step returns as much again
        self._block = max(1 << (_BLOCK_BYTES // bytes_each).bit_length() >> 1, _SMALLEST_BLOCK)
        self._lead = math.ceil(_THREAD_BYTES / bytes_each)
        self._grain = math.ceil(self._lead / self._block) * self._block

        width = count + _PADDING * (count >= _SMALLEST_BLOCK)
        self.copies = copies = allocate(net, width)
        self._actions = self.codec.allocate(count) if self.codec else None
        self._features = np.zeros((observation_size(scenario), width), np.float32)
        self.time, self.scheme, self.expected = 0, XOR.name, np.zeros(count)
        self._plain = False  # whether episodes start as the scenario says
        self.configure(None)

        self._layout = observation_layout(scenario)
        P, result = copies.estimate.covariance, copies.result
        known = Known(P, copies.fades.history[-1], copies.stores, result.steps, result.age)
        self._observe = observing(scenario, known, self._features)
        self._begin = transition.begin(net, copies)
        self._kind: str | None = None  # of the last step, which the next two lists are for
        self._stages: list[Stage] = []
        self._before_expecting: list[Stage] | None = None

        words = copies.air.configuration.T[:count]
        masks, codes = (part.T[:count] for part in net.links.split(copies.air.configuration[: net.relays]))
        self.observation, self.steps = self._features.T[:count], copies.result.steps[:count]
        self.info = {
            "trace": copies.result.trace[:count],
            "cost": copies.result.cost[:count],
            "squared_error": copies.result.squared_error[:count],
            "recovered": copies.result.recovered.T[:count],
            "configuration": masks.view(np.uint64) if net.audible >= 64 else masks,
            "power": copies.air.power.T[:count],
            "diverged": copies.result.diverged[:count],
        }
        # The first copy's observation, and the info that every scenario has. A memoryview gives up a Python
        # scalar fastest.
        self.first: list[Any] = [
            part[0] if part.ndim > 1 else part.data for part in (self.observation, *self.info.values())
        ]
        self.info |= {"age": self.age} if net.estimator.by_age or net.channels else {}
        self.info |= {"channel": words} if net.channels else {}
        self.info |= {"combine": codes} if net.links.combines else {}

    def __reduce__(self) -> tuple[Any, ...]:
        """Stages cannot be pickled and arrays may come back read-only, so a copy is built and filled."""
        arguments = self.scenario, self.count, self.codec and self.codec.mode, self.reward_kind
        kept = ("time", "scheme", "expected", "_plain", "_budget", "_initial", "_initial_root", "_age")
        arrays = list(arrays_in((self.copies, self._features)))
        return type(self), arguments, ({name: getattr(self, name) for name in kept}, arrays)

    def __setstate__(self, state: tuple[dict[str, Any], list[np.ndarray]]) -> None:
        attributes, arrays = state
        vars(self).update(attributes)
        for own, stored in zip(arrays_in((self.copies, self._features)), arrays, strict=True):
            own[...] = stored

    def _run(self, stages: Sequence[Stage], then: Stage | None = None) -> None:
        """Take all copies through the stages, block by block. `then` gets each thread's copies at once."""
        count, block = self.count, self._block
        if count <= block and then is None:
            for run in stages:
                run(0, count)
            return

        def work(start: int, stop: int) -> None:
            for first in range(start, stop, block):
                last = min(first + block, stop)
                for run in stages:
                    run(first, last)
            if then:
                then(start, stop)

        in_parallel(work, count, self._grain, self._lead)

    def configure(self, options: Mapping[str, Any] | None) -> None:
        """Set the `power_budget` and the initial `covariance` of the episodes to come; with estimates, `age`.

        Each is one value, or one for each copy. What is left out is the scenario's own.
        """
        if self.instead_of_reset:
            return self.instead_of_reset(options)
        if not options and self._plain:
            return
        net, options = network(self.scenario), options or {}
        known = ["power_budget"] * net.has_power + ["age" if net.estimator.by_age else "covariance"]
        if unknown := [key for key in options if key not in known]:
            raise InputError(f"unknown reset option {unknown[0]!r}; this scenario takes {' or '.join(known)}")
        budget = real_array(options.get("power_budget", self.scenario.power_budget), "power_budget")
        most = min(net.limits.largest_budget, MAX_MAGNITUDE)
        if budget.shape not in ((), (self.count,)) or not ((budget >= 0) & (budget <= most)).all():
            raise InputError(f"power_budget must be a number from 0 to {most:g}, or one for each copy")
        age = self._checked_age(options.get("age", 0))
        if net.estimator.by_age:
            P0 = net.estimator.covariance_at(age)
        else:
            P0 = self._checked_covariance(options.get("covariance", self.scenario.process.covariance("P0")))
        shape = self.count, *net.estimator.shape
        self._budget = np.broadcast_to(budget.copy(), self.count)
        self._age = np.broadcast_to(age.copy(), (self.count, net.sensors))
        self._initial = np.broadcast_to(P0.copy(), shape)
        self._initial_root = np.broadcast_to(net.estimator.error_root(P0), shape)
        self._plain = not options

    def _checked_age(self, value: Any) -> np.ndarray:
        age, sensors = step_counts(value, "age"), self.scenario.num_sensors
        if age.shape not in ((), (sensors,), (self.count, sensors)):
            raise InputError(
                f"age has shape {age.shape}; give a number, one for each of the {sensors} plants, "
                "or such a row for each copy"
            )
        return age if age.ndim else np.full(sensors, age)

    def _checked_covariance(self, value: Any) -> np.ndarray:
        P, n = real_array(value, "covariance"), self.scenario.num_states
        P = P * np.eye(n) if P.ndim == 0 else P
        if P.shape not in ((n, n), (self.count, n, n)):
            raise InputError(f"covariance has shape {P.shape}; give a number, {(n, n)}, or one for each copy")
        if problem := covariance_problem(P):
            raise InputError(f"covariance {problem}")
        return P

    def seed(self, streams: np.ndarray, which: np.ndarray | list[int] | None = None) -> None:
        """Set the random streams: one for each copy, or for each that the mask or list `which` selects."""
        if not self.instead_of_reset:
            self.copies.stream[: self.count][slice(None) if which is None else which] = streams

    def restart(self, which: np.ndarray | None = None) -> None:
        """Begin a new episode in every copy, or in those that the boolean mask `which` selects."""
        if self.instead_of_reset:
            return
        if which is None or np.all(which):
            self.time, edges = 0, [0, self.count]
        else:
            edges = np.flatnonzero(np.diff(which, prepend=False, append=False)).tolist()
        copies = self.copies
        for start, stop in zip(edges[::2], edges[1::2], strict=True):
            run = slice(start, stop)
            copies.stores.budget[run] = self._budget[run]
            self.level[run] = network(self.scenario).limits.income(self._budget[run])
            copies.result.steps[run], self.age[run] = 0, self._age[run]
            copies.result.diverged[run] = copies.buffer.filled[run] = False
            self.covariance[run] = self._initial[run]
            for begin in (*self._begin, self._observe):
                begin(start, stop)
            self._estimator.scale_error(copies.estimate, self._initial_root[run], run)

    def redraw(self) -> None:
        """Draw the fades and the true error afresh, as `restart` does, and go on with the same episodes.

        P, the levels, the ages, the count of steps and the clouds stay as they are.
        """
        copies, estimator = self.copies, self._estimator
        sunlight = copies.stores.sunlight.copy()
        self._run(self._begin)
        copies.stores.sunlight[...] = sunlight
        copies.buffer.filled[...] = False
        estimator.scale_error(copies.estimate, estimator.error_root(self.covariance), slice(self.count))
        self._observe(0, self.count)

    def copy_from(self, source: "Simulator", row: int) -> None:
        """Make every copy the same as one of `source`, random stream included."""
        for own, theirs in zip(arrays_in(self.copies), arrays_in(source.copies), strict=True):
            own[...] = theirs[..., row, np.newaxis]
        self.observation[...] = source.observation[row]

    def branch(self, sources: int) -> None:
        """Make copy j the same as copy j % `sources`, random stream included. `sources` divides `count`.

        The observations, and the packets that the scheme "retransmit" keeps, are left as they are.
        """
        copies = self.copies
        for array in arrays_in((copies.stream, copies.stores, copies.estimate, copies.fades, copies.result)):
            groups = array[..., : self.count].reshape(*array.shape[:-1], self.count // sources, sources)
            groups[..., 1:, :] = groups[..., :1, :]

    def place(
        self,
        covariance: np.ndarray | None = None,
        level: np.ndarray | None = None,
        step: np.ndarray | None = None,
    ) -> None:
        """Put the copies at (copies, n, n) covariances or (copies, stores) levels, to explore from there.

        `step` (copies,) sets the time of day. The simulated error stays as it is, so `info["squared_error"]`
        no longer goes with P.
        """
        if covariance is not None and self._estimator.by_age:
            raise InputError("the sensors send estimates, so the covariance follows from the ages")
        if covariance is not None:
            self.covariance[...] = covariance
        if level is not None:
            self.level[...] = level
        if step is not None:
            self.steps[...] = step
        self._observe(0, self.count)

    @property
    def covariance(self) -> np.ndarray:
        """(copies, n, n) P, or with estimates, (copies, plants, n, n)."""
        return self._estimator.covariance(self.copies.estimate)[: self.count]

    @property
    def error(self) -> np.ndarray:
        """(copies, n) the true error that P is the covariance of, or with estimates, (copies, plants, n)."""
        return self._estimator.error(self.copies.estimate)[: self.count]

    @property
    def level(self) -> np.ndarray:
        """(copies, stores) what the budget, the bank or each battery holds."""
        return self.copies.stores.level.T[: self.count]

    @property
    def age(self) -> np.ndarray:
        """(copies, sensors) the age of information: the steps since each sensor was last recovered."""
        return self.copies.result.age.T[: self.count]

    def gains(self, age: int = 0) -> np.ndarray:
        """The true (copies, links) gains of `age` steps ago."""
        law, mean = network(self.scenario).fading
        return law.gains_of(self.copies.fades.history[age].T[: self.count], mean)

    def state(self) -> State:
        """What the gateway knows, as a batch."""
        mean = network(self.scenario).fading.mean
        gain = np.tile(mean, (self.count, 1)) if self._layout.blind else self.gains(-1)
        stores = self.copies.stores
        parts = self.level, stores.budget, self.age, self.steps, stores.sunlight
        level, budget, age, step, sunlight = (part[: self.count].copy() for part in parts)
        states = States(self.covariance.copy(), gain, level, budget, age, step, sunlight, self.scenario)
        return pack(self.scenario, states)

    def step(self, action: Any, batch: tuple[int, ...], then: Stage | None = None) -> None:
        """Advance by an action with the leading shape `batch`, () or (copies,), or by a Decision.

        A bad one is refused before anything changes. Each thread ends by calling `then(start, stop)`.
        """
        if self.codec is None or self._actions is None or isinstance(action, Decision):
            self._load_decision(action)
            kind, first = action.scheme, []
        else:
            kind, first = _ACTION, self.codec.load(action, batch, self._actions)
        if kind != self._kind:
            self._prepare(kind)
        if self._before_expecting is not None:
            self._run(first + self._before_expecting)
            self.expected, first = self._expected_cost(), []
        self._run(first + self._stages if first else self._stages, then)
        self.time += 1
        if self.after_step:
            self.after_step(pack_decision(self.scenario, *self._carried_out(), self.scheme))

    def _carried_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Copies of the configuration and the powers that are loaded, with a row for each copy."""
        air = self.copies.air
        return air.configuration.T[: self.count].copy(), air.power.T[: self.count].copy()

    def step_and_copy(self, action: Any, batch: tuple[int, ...]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """`step`, and new row-major arrays of the observation and the info. Each thread copies its part."""
        observation = np.empty_like(self.observation, order="C")
        info = {key: np.empty_like(value, order="C") for key, value in self.info.items()}

        def copy_out(start: int, stop: int) -> None:
            _copy_to_rows(observation[start:stop], self.observation[start:stop])
            for key, value in self.info.items():
                _copy_to_rows(info[key][start:stop], value[start:stop])

        self.step(action, batch, then=copy_out)
        return observation, info

    def _prepare(self, kind: str) -> None:
        """Line up the stages for an action, or for a Decision of this scheme. Each compiles on first use."""
        copies, reading = self.copies, []
        if kind == _ACTION and self.codec and self._actions:
            plan = Plan(copies.stores.budget, copies.stores.level, copies.air.configuration, copies.air.power)
            reading = self.codec.reading(self._actions, plan, stage)
        scheme = XOR.name if kind == _ACTION else kind
        advance = [*transition.advance(network(self.scenario), copies, scheme), self._observe]
        # The expected reward needs the decision, and P as it is before the step.
        expecting = self.reward_kind == "expected"
        self._before_expecting, self._stages = (reading, advance) if expecting else (None, reading + advance)
        if scheme != self.scheme:
            copies.buffer.filled[:] = False
        self._kind, self.scheme = kind, scheme

    def _load_decision(self, decision: Decision) -> None:
        configuration, power = unpack_decision(self.scenario, decision, self.count)
        network(self.scenario).limits.check(power, self.level)
        if self.reward_kind == "expected":
            require_xor(decision.scheme, '"expected" reward', instead='use reward="trace"')
        self.copies.air.configuration.T[: self.count] = configuration
        self.copies.air.power.T[: self.count] = power

    def _expected_cost(self) -> np.ndarray:
        stream = self.copies.stream[: self.count]
        cost = expectation.expected_cost(
            self.scenario, self.covariance, self.gains(), *self._carried_out(), stream
        )
        return np.minimum(cost, self._estimator.highest_cost)

    def reward(self) -> np.ndarray:
        """The (copies,) rewards of the last step."""
        if self.reward_kind == "log":
            return -np.log(np.maximum(self.info["cost"], 1e-300))
        return -(self.expected if self.reward_kind == "expected" else self.info["cost"])
