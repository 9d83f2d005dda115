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
    rows = range(len(state.covariance))
    each = [policy.decide(state[row]) for row, policy in zip(rows, policies, strict=False)]
    if not all(isinstance(decision, Decision) for decision in each):
        raise InputError("decide() must return a relay_gym.Decision")
    return each[0] if len(each) == 1 else stacked(each)


def stacked(each: Sequence[Decision]) -> Decision:
    """Single decisions as a batch."""
    if len({(one.configuration.shape, one.power.shape, one.scheme) for one in each}) > 1:
        raise InputError("decide() must return decisions of one shape and one scheme")
    masks = np.array([decision.configuration.view(np.int64) for decision in each])
    return Decision(masks, [decision.power for decision in each], each[0].scheme)


def has_batch_shape(decision: Decision, batch: tuple[int, ...]) -> bool:
    """Whether this is a decision with the leading shape `batch`: () for one state, or (states,)."""
    if not isinstance(decision, Decision):
        return False
    return all(part.shape[:-1] == batch for part in (decision.configuration, decision.power) if part.size)


def answers(policy: Policy, state: State, scenario: Scenario | None = None) -> bool:
    """Whether this state or batch gets a decision of the same form, and one that suits any `scenario`."""
    try:
        decision = policy.decide(copy.deepcopy(state))
        if scenario:
            unpack_decision(scenario, decision, None)
        return has_batch_shape(decision, state.covariance.shape[:-2])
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
            agrees = has_batch_shape(together, (len(state.covariance),)) and all(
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
        count = len(state.covariance)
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
        if len(self._kept) > _FIRST_CHECKS // len(state.covariance):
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
    masks = other.configuration[row] if other.configuration.size else np.empty(0)
    tolerance = _ROUND_OFF * np.abs(other.power).sum(axis=-1).mean()
    return (
        one.scheme == other.scheme
        and np.array_equal(one.configuration.ravel(), masks.ravel())
        and one.power.shape == other.power[row].shape
        and bool((np.abs(one.power - other.power[row]) <= tolerance).all())
    )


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
            if not answers(self._policy, state[0]) and answers(self._policy, state):
                self._batched = True
            else:
                try:
                    return self._checked(state)
                except InconsistentError:
                    self._batched = False
        return self._policy.decide(state) if self._batched else one_by_one(repeat(self._policy), state)
