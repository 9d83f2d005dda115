"""Ways to get the decisions for a batch of states out of a policy."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields
from itertools import repeat

import numpy as np

from relay_gym.errors import InputError, UnsupportedError
from relay_gym.scenario import Scenario
from relay_gym.simulator import Simulator
from relay_gym.state import Decision, Policy, State, unpack_decision

FEW_STATES = 16  # in a batch of no more, checking its extremes costs what the batch saves
_FIRST_CHECKS = 32  # of the first states, so many are asked about again
_ROUND_OFF = 1e-5  # of the total power: a float32 network rounds a batch and a single state differently

Decide = Callable[[State], Decision]  # for a batch of states


class InconsistentError(Exception):
    """A policy's decision for a state depended on the other states that it was shown, or on chance."""


class Follower(ABC):
    """Decides for one group of episodes, and needs more of them than their states."""

    @abstractmethod
    def follow(self, simulator: Simulator) -> None:
        """Called when the episodes have begun, and again after any change to them other than a step."""

    @abstractmethod
    def __call__(self, state: State) -> Decision: ...

    @abstractmethod
    def close(self) -> None: ...


class FollowingPolicy(ABC):
    """A policy that is evaluated through a new `Follower` for each group, and not through `decide`."""

    @abstractmethod
    def follower(self) -> Follower: ...


def show_simulator(decide: object, simulator: Simulator) -> None:
    """Whatever plays episodes calls this when `Follower.follow` is due."""
    if isinstance(decide, Follower):
        decide.follow(simulator)


def check_policy(policy: Policy) -> None:
    if isinstance(policy, type):
        raise InputError(f"{policy.__name__} is a class; give an instance of it, {policy.__name__}(...)")
    if not isinstance(policy, Policy):
        raise InputError(f"a policy needs a method decide(state); a {type(policy).__name__} has none")


def one_by_one(policies: Iterable[Policy], state: State) -> Decision:
    """Ask about each state of a batch on its own, with a policy for each."""
    rows = range(len(state.sensor_gain))
    each = [policy.decide(state[row]) for row, policy in zip(rows, policies, strict=False)]
    if not all(isinstance(decision, Decision) for decision in each):
        raise InputError("decide() must return a relay_gym.Decision")
    return each[0] if len(each) == 1 else stacked(each)


def _parts(decision: Decision) -> dict[str, np.ndarray]:
    """The arrays that a decision has, all with its batch axis if it has one."""
    masks = decision.configuration.view(np.int64)
    parts = {"configuration": masks, "power": decision.power, "channel": decision.channel}
    if decision.combine is not None and (decision.combine != "xor").any():
        parts["combine"] = np.broadcast_to(decision.combine, np.broadcast(decision.combine, masks).shape)
    return {name: part for name, part in parts.items() if part is not None and part.size}


def stacked(each: Sequence[Decision]) -> Decision:
    """Single decisions as a batch."""
    parts = [_parts(decision) for decision in each]
    if any("combine" in own for own in parts):
        parts = [
            {"combine": np.full(one.configuration.shape, "xor")} | own
            for one, own in zip(each, parts, strict=True)
        ]
    shapes = {frozenset((name, part.shape) for name, part in own.items()) for own in parts}
    if len(shapes) > 1 or len({decision.scheme for decision in each}) > 1:
        raise InputError("decide() must return decisions of one shape and one scheme")
    batch = {name: np.array([own[name] for own in parts]) for name in parts[0]}
    return Decision(scheme=each[0].scheme, **{"configuration": np.zeros((len(each), 0), np.int64)} | batch)


def has_batch_shape(decision: Decision, batch: tuple[int, ...]) -> bool:
    """Whether this is a decision with the leading shape `batch`: () for one state, or (states,)."""
    return isinstance(decision, Decision) and all(
        part.shape[:-1] == batch for part in _parts(decision).values()
    )


def answers(policy: Policy, batch: State, as_one: bool, scenario: Scenario | None = None) -> bool:
    """Whether a batch, or `as_one` its first state, gets a decision of that form for any `scenario`."""
    try:
        decision = policy.decide(copy.deepcopy(batch[0] if as_one else batch))
        if scenario:
            unpack_decision(scenario, decision, None)
        return has_batch_shape(decision, () if as_one else batch.sensor_gain.shape[:1])
    except Exception:  # a fault that is not about batches shows again when the policy is put to work
        return False


class SpotChecked:
    """Decides for batches, and asks `witness` again about some states of each, one at a time.

    It raises InconsistentError if an answer differs. The usual causes are memory, random draws, and a sum,
    `any` or `max` over the whole batch.
    """

    def __init__(self, decide: Decide, witness: Policy) -> None:
        self._decide, self._witness, self._calls = decide, witness, 0

    def __call__(self, state: State) -> Decision:
        try:
            together = self._decide(copy.deepcopy(state))
            agrees = has_batch_shape(together, state.sensor_gain.shape[:1]) and all(
                _same_decision(self._witness.decide(state[row]), together, row) for row in self._rows(state)
            )
        except Exception as error:  # a fault of the policy's own shows again when it gets single states
            raise InconsistentError from error
        if not agrees:
            raise InconsistentError
        self._calls += 1
        return together

    def _rows(self, state: State) -> list[int]:
        """Those with a field's extremes, where a rule for rare states would apply, and then one in turn."""
        count = len(state.sensor_gain)
        if count <= FEW_STATES and self._calls:
            return [self._calls % count]
        rows = []
        for field in fields(state):
            values = getattr(state, field.name)
            if values is not None and values.size:
                column = values.reshape(count, -1)[:, self._calls % (values.size // count)]
                low, high = int(column.argmin()), int(column.argmax())
                rows += [low, high] if low != high else []
        rows += [self._calls % count] if self._calls else range(min(count, _FIRST_CHECKS))
        return list(dict.fromkeys(rows))


class Repeatable:
    """Decides for batches, and keeps the first few to ask about again."""

    def __init__(self, decide: Decide) -> None:
        self._decide = decide
        self._kept: list[tuple[State, Decision]] = []

    def __call__(self, state: State) -> Decision:
        if len(self._kept) > _FIRST_CHECKS // len(state.sensor_gain):
            return self._decide(state)
        decision = self._decide(copy.deepcopy(state))
        self._kept.append((state, copy.deepcopy(decision)))
        return decision

    def repeats(self) -> bool:
        """Whether those states get the same decisions now: in reverse order, and the first of them twice."""
        asked = [*reversed(self._kept), self._kept[0]]
        return all(_same_decision(self._decide(copy.deepcopy(state)), made) for state, made in asked)


def _same_decision(one: Decision, other: Decision, row: int | slice = slice(None)) -> bool:
    """Whether `one` is that row of `other`, or all of it, up to round-off."""
    mine, theirs = _parts(one), _parts(other)
    tolerance = _ROUND_OFF * np.abs(theirs.get("power", [0])).sum(axis=-1).mean()
    theirs = {name: part[row] for name, part in theirs.items()}
    if one.scheme != other.scheme or not np.all(mine.pop("combine", "xor") == theirs.pop("combine", "xor")):
        return False
    if {name: part.shape for name, part in mine.items()} != {
        name: part.shape for name, part in theirs.items()
    }:
        return False
    close = bool(np.all(np.abs(mine.pop("power", 0) - theirs.pop("power", 0)) <= tolerance))
    return close and all(np.array_equal(part, theirs[name]) for name, part in mine.items())


class Batched:
    """A policy without memory as one that takes batches, asked state by state where that is not safe."""

    def __init__(self, policy: Policy) -> None:
        check_policy(policy)
        if getattr(policy, "remembers", False) is True:
            raise UnsupportedError("this policy remembers its episode, so it has no answer to a state alone")
        self._policy, self._batched = policy, getattr(policy, "batched", None)
        self._checked = SpotChecked(policy.decide, witness=policy)

    def decide(self, state: State) -> Decision:
        if self._batched is None:
            if not answers(self._policy, state, as_one=True) and answers(self._policy, state, as_one=False):
                self._batched = True
            else:
                try:
                    return self._checked(state)
                except InconsistentError:
                    self._batched = False
        return self._policy.decide(state) if self._batched else one_by_one(repeat(self._policy), state)
