"""Which episodes run together. A result does not depend on it; only the time taken does.

Running them one after another, each on a fresh copy of the policy, is always right. Groups are quicker. They
are for a policy that declares `batched`, and for one that declares no memory and shows none: the same state
gets the same decision after other states, and an episode costs the same when it is played alone.
"""

import contextlib
import functools
import inspect
import time
import warnings
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from relay_gym.evaluation.copying import Copier
from relay_gym.evaluation.deciding import (
    FEW_STATES,
    Decide,
    FollowingPolicy,
    InconsistentError,
    Repeatable,
    SpotChecked,
    answers,
    check_policy,
    one_by_one,
)
from relay_gym.evaluation.playing import ByEpisode, sample_state
from relay_gym.scenario import Scenario
from relay_gym.state import Policy, State

Play = Callable[[Decide, range], ByEpisode]  # runs the episodes of these numbers

_GROUP = 2048  # episodes
_RANDOM_GROUP = 200  # for a policy that draws for a whole batch at once, so that each row's draws are fixed
_FOLLOWED_GROUP = 256  # a follower may keep a whole environment for each episode
_COPIED_BYTES = 2**28  # in all the copies of a policy that play side by side
_SAME_COST = 1e-6  # relative


class Player:
    """Runs a policy's episodes in the quickest grouping that is safe for it.

    `episodes` is how many the evaluation has. A policy that takes batches may have been built for that
    number, so it gets that many states, also in pilot runs, unless it answers a batch of another size.
    """

    def __init__(self, policy: Policy, scenario: Scenario, episodes: int) -> None:
        check_policy(policy)
        self._policy, self._scenario, self._width = policy, scenario, min(episodes, _GROUP)
        self._copier, batched = Copier(policy), getattr(policy, "batched", None)
        self._is_random = callable(getattr(policy, "reseed", None))
        # These two turn False when a check fails, and so spare later runs the attempt.
        self._may_group = not (self._is_random or callable(getattr(policy, "reset", None)))
        self._may_batch = batched is None
        afresh = self._copier.is_memoryless or self._copier.copyable or self._is_random or _has_reset(policy)
        self._warning_is_due = not afresh  # if it turns out to remember
        self._takes_batches = bool(batched)
        if batched is None and not isinstance(policy, FollowingPolicy):
            self._takes_batches = not self._answers(rows=None) and self._answers(rows=self._width)

    def run(self, play: Play, episodes: int, seed: int, play_again: Play | None = None) -> ByEpisode:
        """What episodes 0 to `episodes` - 1 give.

        `play` may be asked to begin anew from episode 0. The checks play single episodes besides, with
        `play_again` if `play` has side effects.
        """
        if isinstance(self._policy, FollowingPolicy):
            return _joined(self._followed(play, episodes, seed), episodes)
        if self._takes_batches:
            return _joined(self._in_batches(play, episodes, seed), episodes)
        play_again = play_again or play
        if self._may_group and self._may_batch and episodes > FEW_STATES:
            self._may_group = not self._shows_memory(play_again)
        while self._may_group and episodes > 1:
            as_batch = self._may_batch and episodes > FEW_STATES
            with contextlib.suppress(InconsistentError), self._copier.draws_undone():
                return self._checked_groups(play, play_again, episodes, as_batch)
            self._may_batch, self._may_group = False, as_batch
        if not self._may_group:
            self._warn_of_memory()
        return _joined([self._alone(play, seed, episode) for episode in range(episodes)], episodes)

    def run_for(self, play: Play, episodes: int, seed: int, seconds: float) -> ByEpisode:
        """Like `run`, one episode at a time, for as many as fit into `seconds`, and at least one."""
        parts, ends = [], [time.monotonic()]
        for episode in range(episodes):
            parts.append(self._alone(play, seed, episode))
            ends.append(time.monotonic())
            if ends[-1] + np.diff(ends).min() > ends[0] + seconds:
                break
        return _joined(parts, episodes)

    def _fresh(self, seed: int, episode: int) -> Policy:
        """The policy for the episode or group that starts at this number."""
        policy: Any = self._copier()
        if self._is_random:
            own_seed = int(np.random.SeedSequence([seed, episode]).generate_state(1)[0])
            policy.reseed(own_seed if episode else seed)
        if _has_reset(policy):
            policy.reset()
        return policy

    def _alone(self, play: Play, seed: int, episode: int) -> ByEpisode:
        return play(functools.partial(one_by_one, [self._fresh(seed, episode)]), range(episode, episode + 1))

    def _followed(self, play: Play, episodes: int, seed: int) -> list[ByEpisode]:
        parts = []
        for group in _groups(episodes, _FOLLOWED_GROUP if self._takes_batches else 1):
            policy = cast(FollowingPolicy, self._fresh(seed, group.start))
            with contextlib.closing(policy.follower()) as decide:
                parts.append(play(decide, group))
        return parts

    def _in_batches(self, play: Play, episodes: int, seed: int) -> list[ByEpisode]:
        parts, done = [], 0
        while done < episodes:
            group = range(done, done + self._rows_for(min(episodes - done, _GROUP)))
            decide = self._fresh(seed, done).decide
            if self._warning_is_due:
                decide = Repeatable(decide)
            parts.append(play(decide, group))
            if isinstance(decide, Repeatable) and not decide.repeats():
                self._warn_of_memory()
            done = group.stop
        return parts

    def _rows_for(self, episodes: int) -> int:
        """The size of the next batch, when so many episodes remain."""
        if self._is_random and getattr(self._policy, "batched", None):
            return _RANDOM_GROUP
        if self._copier.is_memoryless or episodes == self._width:
            return episodes
        # Its own size comes first, in case the policy sizes its memory by the first batch that it ever sees.
        return episodes if self._answers(self._width) and self._answers(episodes) else self._width

    def _shows_memory(self, play: Play) -> bool:
        """Judged on single states: a batch could leave memory outside the copies in the wrong shape."""
        with self._copier.draws_undone():
            decide = Repeatable(functools.partial(one_by_one, [self._copier()]))
            play(decide, range(1))
            return not decide.repeats()

    def _checked_groups(self, play: Play, play_again: Play, episodes: int, as_batch: bool) -> ByEpisode:
        """All the episodes in groups: as batches, or state by state with a copy of the policy for each.

        It raises InconsistentError at any sign of memory. The episode that is played again is the costliest,
        since it is the likeliest to have met rare states.
        """
        fresh, parts = self._copier, []
        fitting = 1 + _COPIED_BYTES // (1 + fresh.bytes_each)
        for group in _groups(episodes, _GROUP if as_batch else min(_GROUP, fitting)):
            decide = fresh().decide if as_batch else functools.partial(one_by_one, [fresh() for _ in group])
            parts.append(play(SpotChecked(decide, witness=fresh()), group))
        result = _joined(parts, episodes)
        worst = int(result["cost"].reshape(episodes, -1).sum(axis=1).argmax())
        alone = play_again(functools.partial(one_by_one, [fresh()]), range(worst, worst + 1))
        if not np.allclose(alone["cost"][0], result["cost"][worst], rtol=_SAME_COST, atol=0):
            raise InconsistentError
        return result

    def _answers(self, rows: int | None) -> bool:
        """Whether a fresh copy answers a batch of so many states, or with None a single state."""
        state = self._sample_state[np.zeros(rows or 1, int)]
        with self._copier.draws_undone():
            return answers(self._fresh(0, 0), state, as_one=rows is None, scenario=self._scenario)

    @functools.cached_property
    def _sample_state(self) -> State:
        return sample_state(self._scenario)

    def _warn_of_memory(self) -> None:
        if self._warning_is_due:
            self._warning_is_due = False
            warnings.warn(
                f"the policy {type(self._policy).__name__} cannot be copied and has no reset(), so its "
                "memory carries over from one episode to the next; give it a reset() that clears it",
                RuntimeWarning,
                stacklevel=2,
            )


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


def _joined(parts: list[ByEpisode], episodes: int) -> ByEpisode:
    return {key: np.concatenate([part[key] for part in parts])[:episodes] for key in parts[0]}


def _groups(episodes: int, size: int) -> list[range]:
    return [range(first, min(first + size, episodes)) for first in range(0, episodes, size)]
