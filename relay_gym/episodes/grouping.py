"""Which episodes run together. A result never depends on it; only the time taken does.

Running them one after another, each on a fresh copy of the policy, is always right. Groups are quicker,
and are used for a policy that takes only batches, or that is seen to remember nothing.
"""

import contextlib
import copy
import functools
import inspect
import time
import warnings
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from relay_gym.episodes.deciding import (
    CheckedBatches,
    FollowingPolicy,
    NotInBatchesError,
    answers,
    check_policy,
    has_batch_shape,
    one_by_one,
)
from relay_gym.episodes.memory import Copier, Memory
from relay_gym.episodes.playing import Decide
from relay_gym.scenario import Scenario
from relay_gym.state import Decision, Policy, State, unpack_decision

Outcome = dict[str, np.ndarray]  # a row for each episode; "cost" is always among them
Play = Callable[[Decide, range], Outcome]  # runs the episodes of these numbers

_GROUP = 2048  # episodes
_RANDOM_GROUP = 200  # for a policy that draws for a whole batch at once, so that each row's draws are fixed
_FOLLOWED_GROUP = 256  # a follower may keep a whole environment for each episode
_WORTH_A_BATCH = 16  # with no more episodes than this, checking a batch costs what it saves


class _RemembersError(Exception):
    """A policy that shares its memory among episodes was given several."""


class _OnlyBatchesError(Exception):
    """A policy that works on nothing but batches was given a single state."""


class Player:
    """Runs a policy's episodes in the quickest grouping that is safe for it.

    `episodes` is how many the evaluation has. A user's policy that takes batches may have been built for
    that number, so it gets that many states, also in shorter trials, unless it is seen to take others.
    """

    def __init__(self, policy: Policy, scenario: Scenario, episodes: int) -> None:
        check_policy(policy)
        self._policy, self._copy, self._scenario = policy, Copier(policy), scenario
        declared = getattr(policy, "batched", None)
        is_random = callable(getattr(policy, "reseed", None))
        self._remembers = is_random or callable(getattr(policy, "reset", None))
        self._may_batch = self._untried = declared is None
        self._takes_batches = bool(declared)
        # The rows that each batch must have, or None for any number.
        self._width = min(episodes, _GROUP) if self._copy.has_user_code else None
        if declared and is_random:
            self._width = _RANDOM_GROUP
        self._width_is_known = self._width is None or self._remembers
        starts_afresh = self._copy.copyable or is_random or _has_reset(policy)
        self._warning_is_due = self._copy.has_user_code and not starts_afresh  # if it turns out to remember

    def run(self, play: Play, episodes: int, seed: int) -> Outcome:
        """The outcomes of episodes 0 to `episodes` - 1. `play` may be asked for an episode again."""
        if isinstance(self._policy, FollowingPolicy):
            return _joined(self._followed(play, episodes, seed), episodes)
        parts = None if self._takes_batches else self._on_single_states(play, episodes, seed)
        parts = parts or self._in_batches(play, episodes, seed)
        return _joined(parts, episodes)

    def run_for(self, play: Play, episodes: int, seed: int, seconds: float) -> Outcome:
        """Like `run`, one episode at a time, for as many as fit into `seconds`, and at least one."""
        parts, ends = [], [time.monotonic()]
        for episode in range(episodes):
            parts.append(self._alone(play, seed, episode))
            ends.append(time.monotonic())
            if ends[-1] + np.diff(ends).min() > ends[0] + seconds:
                break
        return _joined(parts, episodes)

    def _ready(self, seed: int, episode: int) -> Policy:
        """The policy for the episode or group that starts at this number."""
        # Our own schedulers and agents remember nothing, and a copy would lose what they have solved.
        policy = self._copy() if self._copy.has_user_code or not self._takes_batches else self._policy
        if callable(reseed := getattr(policy, "reseed", None)):
            own_seed = int(np.random.SeedSequence([seed, episode]).generate_state(1)[0])
            reseed(own_seed if episode else seed)
        if _has_reset(policy):
            cast(Any, policy).reset()
        if self._remembers and self._warning_is_due:
            self._warning_is_due = False
            warnings.warn(
                f"the policy {type(policy).__name__} cannot be copied and has no reset(), so any memory "
                "carries over from one episode to the next; give it a reset() that clears what it remembers",
                RuntimeWarning,
                stacklevel=2,
            )
        return policy

    def _followed(self, play: Play, episodes: int, seed: int) -> list[Outcome]:
        parts = []
        for group in _groups(episodes, _FOLLOWED_GROUP if self._takes_batches else 1):
            with contextlib.closing(
                cast(FollowingPolicy, self._ready(seed, group.start)).follower()
            ) as decide:
                parts.append(play(decide, group))
        return parts

    def _in_batches(self, play: Play, episodes: int, seed: int) -> list[Outcome]:
        parts, done = [], 0
        while done < episodes:
            group = range(done, done + (self._width or min(episodes - done, _GROUP)))
            policy = self._ready(seed, done)
            parts.append(
                play(policy.decide, group) if self._width_is_known else self._try_width(policy, play, group)
            )
            done = group.stop
        return parts

    def _try_width(self, policy: Policy, play: Play, group: range) -> Outcome:
        """Play a first batch, and see from it whether the policy could take batches of any size."""
        memory = Memory(policy)
        first_states: list[State] = []

        def decide(state: State) -> Decision:
            if not first_states:
                first_states.append(copy.deepcopy(state))
            decision = policy.decide(state)
            self._remembers = self._remembers or memory.may_have_changed()
            return decision

        outcome, self._width_is_known = play(decide, group), True
        if not self._remembers and answers(policy, first_states[0][np.zeros(len(group) + 1, int)]):
            self._width = None
        return outcome

    def _on_single_states(self, play: Play, episodes: int, seed: int) -> list[Outcome] | None:
        """None if the policy turns out to take nothing but batches."""
        try:
            first = self._first_episode(play, seed)
        except _OnlyBatchesError:
            self._takes_batches = True
            return None
        if episodes > 1 and not self._remembers:
            with contextlib.suppress(_RemembersError):
                return self._together(play, episodes, seed, first)
            self._remembers = True
            first = self._alone(play, seed, 0)
        return [first, *(self._alone(play, seed, episode) for episode in range(1, episodes))]

    def _alone(self, play: Play, seed: int, episode: int) -> Outcome:
        return play(functools.partial(one_by_one, self._ready(seed, episode)), range(episode, episode + 1))

    def _first_episode(self, play: Play, seed: int) -> Outcome:
        """Run it alone, and see from it whether the policy takes single states and whether it remembers."""
        policy = self._ready(seed, 0)
        memory = Memory(policy)

        def decide(state: State) -> Decision:
            decision = self._try_first(policy, state, seed) if self._untried else one_by_one(policy, state)
            self._remembers = self._remembers or memory.may_have_changed()
            return decision

        return play(decide, range(1))

    def _try_first(self, policy: Policy, state: State, seed: int) -> Decision:
        """The policy's very first decision. Only if that fails is it offered a batch."""
        self._untried = False

        def refuse_if_only_batches() -> None:
            batch = state[np.zeros(self._width or 1, int)]
            if answers(self._ready(seed, 0), batch):
                raise _OnlyBatchesError

        try:
            decision = one_by_one(policy, state)
            unpack_decision(self._scenario, decision, 1)
        except Exception:
            refuse_if_only_batches()
            raise
        if not has_batch_shape(decision, ()):
            refuse_if_only_batches()
        return decision

    def _together(self, play: Play, episodes: int, seed: int, first: Outcome) -> list[Outcome]:
        """All the episodes in groups, on one policy that is watched for any sign of memory."""
        policy = self._ready(seed, 0)
        memory = Memory(policy)

        def in_groups(ask: Decide) -> list[Outcome]:
            def decide(state: State) -> Decision:
                decision = ask(state)
                if memory.may_have_changed():
                    raise _RemembersError
                return decision

            parts = [play(decide, group) for group in _groups(episodes, _GROUP)]
            if not np.allclose(parts[0]["cost"][0], first["cost"][0], rtol=1e-9, atol=0):
                raise _RemembersError  # somewhere that cannot be seen into
            return parts

        if self._may_batch and episodes > _WORTH_A_BATCH:
            with contextlib.suppress(NotInBatchesError, _RemembersError):
                return in_groups(CheckedBatches(policy))
            self._may_batch = False
            return self._together(play, episodes, seed, first)
        return in_groups(functools.partial(one_by_one, policy))


def _has_reset(policy: Policy) -> bool:
    """A `reset` that needs arguments serves another purpose, and is left alone."""
    if not callable(reset := getattr(policy, "reset", None)):
        return False
    try:
        inspect.signature(reset).bind()
    except TypeError:
        return False
    except ValueError:  # a built-in, such as a list's `clear`, may not tell
        pass
    return True


def _joined(parts: list[Outcome], episodes: int) -> Outcome:
    return {key: np.concatenate([part[key] for part in parts])[:episodes] for key in parts[0]}


def _groups(episodes: int, size: int) -> list[range]:
    return [range(first, min(first + size, episodes)) for first in range(0, episodes, size)]
