"""The finite-state Markov channel, which with two states is the Gilbert-Elliott channel.

    Prob(next state = b | state = a) = transition[a][b]

A state's level is a packet's chance (`success`), or a power gain (`gains`, scaled to the link's mean gain).
"""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
from pydantic import PrivateAttr

from relay_gym.fading import jit
from relay_gym.fading.chain import Chain, ChainKeys
from relay_gym.fading.law import Arrays, ChannelMemory, Law, Posterior
from relay_gym.fading.link_chains import LinkChains

_DECIMALS = 15  # of a chance; rounding to them undoes the round-off in mean * (0.95 / mean)


def _move(
    edges: np.ndarray,
    fades: np.ndarray,
    leader: np.ndarray,
    state: np.ndarray,
    fade: np.ndarray,
    stream: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """A chain's next state is the number of its present state's `edges` that a uniform draw passes."""
    lanes = jit.span(start, stop)
    for link in range(len(leader)):
        now, draw, own = state[leader[link]], fade[link], edges[link]
        if leader[link] == link:
            for j in lanes:
                draw[j] = jit.uniform(stream, j)
            for j in lanes:
                passed = 0
                for k in range(own.shape[1]):
                    passed += draw[j] > own[now[j], k]
                now[j] = passed
        for j in lanes:
            fade[link, j] = fades[link, now[j]]


def _edges(laws: np.ndarray) -> np.ndarray:
    """The K - 1 cumulative probabilities between the states of (..., K) laws; exactly 1 after the last."""
    total = np.cumsum(laws, axis=-1)
    return total[..., :-1] / total[..., -1:]


def _inverse_transform(values: np.ndarray, laws: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Of each link's (links, K) values, those that (points, links) uniform draws pick under its law."""
    return values[np.arange(len(values)), (draws[..., None] >= _edges(laws)).sum(axis=-1)]


class Markov(ChainKeys, Law):
    """Its keys may be incomplete, as a plant may have its own. It works once `with_chains` has given all."""

    shared: bool = False
    refusals: ClassVar[dict[str, str]] = {
        "correlation": "a Markov channel remembers through its transition; set that, and remove correlation"
    }
    _chains: LinkChains = PrivateAttr()

    def _with(self, chains: LinkChains) -> Self:
        law = self.model_copy()
        law._chains = chains
        return law

    def with_chains(self, chains: Sequence[Chain], channels: int) -> Self:
        """The law with a chain for each link. Link k is on channel k % channels; with 0, all are on one."""
        links = np.arange(len(chains))
        return self._with(LinkChains.padded(chains, links % max(channels, 1) if self.shared else links))

    @property
    def chains(self) -> LinkChains:
        return self._chains

    @property
    def varies(self) -> bool:  # type: ignore[override]
        return bool(self.chains.moving.any())

    @property
    def together(self) -> bool:
        chains = self.chains
        return bool(chains.moving[chains.leader != np.arange(len(chains.leader))].any())

    @property
    def memory(self) -> ChannelMemory:
        return ChannelMemory.NONE if self.chains.independent else ChannelMemory.MARKOV

    @property
    def coherence_time(self) -> float:
        return self.chains.coherence_time

    def allocate(self, links: int, copies: int) -> tuple[np.ndarray, ...]:
        return (np.zeros((links, copies), np.uint8),)  # each chain's state, in the row of its leader

    def _draw(self, laws: np.ndarray, arrays: Arrays) -> list[jit.Stage]:
        tables = _edges(laws), self.chains.fades, self.chains.leader
        return [jit.stage(_move, *tables, *arrays.state, arrays.fade, arrays.stream)]

    def start(self, arrays: Arrays) -> list[jit.Stage]:
        return self._draw(self.chains.after(0), arrays)

    def advance(self, arrays: Arrays) -> list[jit.Stage]:
        return self._draw(self.chains.transition, arrays) if self.varies else []

    def _ascending(self, by_state: np.ndarray) -> np.ndarray:
        """A (links, K, ...) array with each link's states in the order of their levels."""
        order = np.argsort(self.chains.fades, axis=1)
        return by_state[np.arange(len(order))[:, None], order]

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        fades, laws = self._ascending(self.chains.fades), self._ascending(self.chains.stationary)
        return _inverse_transform(fades, laws, levels)

    def points(self, levels: np.ndarray) -> np.ndarray:
        if not self.together:
            return self.quantile(levels)
        return _inverse_transform(self.chains.fades, self.chains.stationary, levels[:, self.chains.leader])

    def posterior(self, delay: int) -> Posterior:
        """A row for each link and late state; without a delay, one for each link."""
        chains, rows = self.chains, slice(None) if delay else slice(1)
        amplitudes, node = np.unique(np.sqrt(chains.fades), return_inverse=True)
        laws, late = self._ascending(chains.after(delay))[:, rows], self._ascending(amplitudes[node])[:, rows]
        if (laws == laws[0]).all() and (node == node[0]).all():  # then one link's rows serve all
            laws, late, node = laws[:1], late[0], node[:1]
        weights = np.zeros((*laws.shape[:2], len(amplitudes)))
        link, row, state = np.indices(laws.shape)
        np.add.at(weights, (link, row, node[link, state]), laws)
        return Posterior(amplitudes, weights.reshape(-1, len(amplitudes)), late)

    def mean_gains(self, stated: np.ndarray, noise: float) -> np.ndarray:
        """With `success`, the mean chance of each link that is neither perfect nor off."""
        return stated / noise if self.gains else np.where(stated == 1, self.chains.mean, stated)

    def on_links(self, mean: np.ndarray, noise: float) -> Self:
        fading = (mean > 0) & (mean < np.inf)
        levels = self.gains_of(np.where(fading[:, None], self.chains.fades, 1.0), mean[:, None])
        return self._with(dataclasses.replace(self.chains.only(fading), levels=levels))

    def gains_of(self, fade: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return fade * mean if self.gains else np.round(fade * mean, _DECIMALS)
