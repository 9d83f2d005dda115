"""Ways to get the decisions for a batch of states out of a policy."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import fields

import numpy as np

from relay_gym.errors import InputError, UnsupportedError
from relay_gym.simulator import Simulator
from relay_gym.state import Decision, Policy, State

_FIRST_CHECKS = 32  # states of the first batch whose answers are checked


class NotInBatchesError(Exception):
    """A policy's answer to a batch is not its answers to the single states."""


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


def one_by_one(policy: Policy, state: State) -> Decision:
    """Ask about each state of a batch on its own."""
    each = [policy.decide(state[row]) for row in range(len(state.covariance))]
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


def answers(policy: Policy, state: State) -> bool:
    """Whether the policy answers this state, or this batch, with a decision of the same form."""
    try:
        return has_batch_shape(policy.decide(copy.deepcopy(state)), state.covariance.shape[:-2])
    except Exception:  # a fault that is not about batches shows again when the policy is put to work
        return False


class CheckedBatches:
    """Hands over whole batches, and asks again about some states of each to see that it makes no difference.

    It raises NotInBatchesError if it does. A sum, `any` or `max` over the whole batch is the usual cause.
    """

    def __init__(self, policy: Policy) -> None:
        self._policy, self._calls = policy, 0

    def __call__(self, state: State) -> Decision:
        try:
            together = self._policy.decide(copy.deepcopy(state))
        except Exception as error:
            raise NotInBatchesError from error
        if not has_batch_shape(together, (len(state.covariance),)):
            raise NotInBatchesError
        for row in self._rows_to_check(state):
            if not _is_row(self._policy.decide(state[row]), together, row):
                raise NotInBatchesError
        self._calls += 1
        return together

    def _rows_to_check(self, state: State) -> set[int]:
        """One in turn, and those with a field's extremes, where a rule for rare states would apply."""
        count = len(state.covariance)
        rows = {self._calls % count} if self._calls else set(range(min(count, _FIRST_CHECKS)))
        for field in fields(state):
            values = getattr(state, field.name)
            if values is not None and values.size:
                column = values.reshape(count, -1)[:, self._calls % (values.size // count)]
                rows |= {int(column.argmin()), int(column.argmax())}
        return rows


def _is_row(alone: Decision, together: Decision, row: int) -> bool:
    if not has_batch_shape(alone, ()) or alone.scheme != together.scheme:
        return False
    masks = together.configuration[row] if together.configuration.size else ()
    return (
        np.array_equal(alone.configuration.ravel(), masks)
        and alone.power.shape == together.power[row].shape
        and bool((np.abs(alone.power - together.power[row]) <= 1e-12 * np.abs(alone.power).sum()).all())
    )


class Batched:
    """A policy without memory as one that takes batches, asked state by state where that is not safe."""

    def __init__(self, policy: Policy) -> None:
        check_policy(policy)
        if getattr(policy, "remembers", False) is True:
            raise UnsupportedError("this policy remembers its episode, so it has no answer to a state alone")
        self._policy, self._batched = policy, getattr(policy, "batched", None)
        self._checked = CheckedBatches(policy)

    def decide(self, state: State) -> Decision:
        if self._batched is None:
            if not answers(self._policy, state[0]) and answers(self._policy, state):
                self._batched = True
            else:
                try:
                    return self._checked(state)
                except NotInBatchesError:
                    self._batched = False
        return self._policy.decide(state) if self._batched else one_by_one(self._policy, state)
