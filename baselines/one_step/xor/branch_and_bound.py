"""Branch and bound, for the exact best configuration at fixed powers.

What the relays' packets reveal depends only on the subspace of GF(2)^M that they span. So a
subspace is scored once for all configurations, and configurations that agree on their first relays
share the distribution over subspaces so far. By the monotonicity lemma no choice for the remaining
relays beats each of them delivering all that it hears, at its best delivery rate: that is the bound.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from relay_gym.model.relaying.patterns import pattern_probabilities
from relay_gym.model.relaying.xor import decode, eliminate
from relay_gym.runtime.jit import compiled, entry, span
from relay_gym.runtime.threads import in_parallel


class Subspaces(NamedTuple):
    """The subspaces that a group of relays can span; number 0 is the empty one."""

    first: np.ndarray  # (relays + 1,) relay r has operations first[r] to first[r + 1] - 1
    successor: np.ndarray  # (subspaces, operations + relays) after an operation, or all that a relay hears
    recovered: np.ndarray  # (subspaces, 2^sensors) given the directly received set


class Frontier(NamedTuple):
    """Row d holds the distribution over subspaces after d relays."""

    subspace: np.ndarray  # (relays + 1, most)
    chance: np.ndarray  # (relays + 1, most)
    size: np.ndarray  # (relays + 1,)
    place: np.ndarray  # (subspaces,) where a subspace stands in the row being built
    score: np.ndarray  # (subspaces,) mean cost; NaN until needed
    direct: np.ndarray  # (2^sensors,) probability of each directly received set
    least_loss: np.ndarray  # (relays,)


@entry
def _reduced(rows: np.ndarray) -> np.ndarray:
    for start in range(0, rows.shape[1], 256):
        eliminate(rows, span(start, min(start + 256, rows.shape[1])))
    return rows


@entry
def _decode_subspaces(bases: np.ndarray, out: np.ndarray) -> None:
    recovered, packets = np.empty(out.shape[1], np.int64), np.empty((bases.shape[1], out.shape[1]), np.int64)
    for v in range(len(bases)):
        rank = 0
        while rank < bases.shape[1] and bases[v, rank]:
            packets[rank, :] = bases[v, rank]
            rank += 1
        for direct in range(len(recovered)):
            recovered[direct] = direct
        decode(recovered, packets[:rank], span(0, len(recovered)))
        for direct in range(len(recovered)):
            out[v, direct] = recovered[direct]


def _extend(bases: np.ndarray, masks: list[int]) -> np.ndarray:
    """Each basis with these masks added, in reduced echelon form, which is unique to the subspace."""
    rows = _reduced(np.vstack([bases.T, np.repeat(masks, len(bases)).reshape(len(masks), -1)]).copy())
    return -np.sort(-rows.T, axis=1)[:, : bases.shape[1]]


@functools.lru_cache(maxsize=64)
def list_subspaces(sensors: int, operations: tuple[tuple[int, ...], ...]) -> Subspaces:
    """For each relay's operations, as masks over the group's own sensors."""
    first = np.cumsum([0, *map(len, operations)])
    bases = np.zeros((1, sensors), np.int64)
    columns: dict[int, np.ndarray] = {}
    for relay, masks in enumerate(operations):
        singles = [mask for mask in masks if mask & (mask - 1) == 0]
        stacked = np.vstack([bases, *(_extend(bases, [mask]) for mask in masks), _extend(bases, singles)])
        keys = stacked.astype(np.uint16, order="C").view(f"V{2 * sensors}").ravel()
        _, seen_at, inverse = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(seen_at)  # so that known subspaces keep their numbers
        numbers = np.argsort(order)[inverse].reshape(-1, len(bases))[1:]
        columns.update(zip([*range(first[relay], first[relay + 1]), first[-1] + relay], numbers, strict=True))
        bases = stacked[seen_at[order]]
    successor = np.zeros((max(map(len, columns.values())), len(columns)), np.int32)
    for column, numbers in columns.items():
        successor[: len(numbers), column] = numbers
    recovered = np.empty((len(bases), 2**sensors), np.uint16)
    _decode_subspaces(np.ascontiguousarray(bases), recovered)
    return Subspaces(first, successor, recovered)


@compiled
def _grow(subspaces: Subspaces, depth: int, column: int, loss: float, f: Frontier) -> None:
    """Row depth + 1, when the next relay's packet is `column` and is lost with this probability."""
    size = 0
    for e in range(f.size[depth]):
        for arrives in range(2):
            v = subspaces.successor[f.subspace[depth, e], column] if arrives else f.subspace[depth, e]
            chance = f.chance[depth, e] * (1 - loss if arrives else loss)
            if f.place[v] < size and f.subspace[depth + 1, f.place[v]] == v:
                f.chance[depth + 1, f.place[v]] += chance
            elif chance > 0:
                f.place[v], f.subspace[depth + 1, size], f.chance[depth + 1, size] = size, v, chance
                size += 1
    f.size[depth + 1] = size


@compiled
def _bound(subspaces: Subspaces, cost: np.ndarray, depth: int, f: Frontier) -> float:
    """No completion of the first `depth` relays costs less; exact when none remain."""
    relays = len(f.least_loss)
    for relay in range(depth, relays):
        _grow(subspaces, relay, subspaces.first[relays] + relay, f.least_loss[relay], f)
    total = 0.0
    for e in range(f.size[relays]):
        v = f.subspace[relays, e]
        if math.isnan(f.score[v]):
            score = 0.0
            for direct in span(0, len(cost)):
                score += f.direct[direct] * cost[subspaces.recovered[v, direct]]
            f.score[v] = score
        total += f.chance[relays, e] * f.score[v]
    return total


@compiled
def _search(
    subspaces: Subspaces,
    loss: np.ndarray,
    cost: np.ndarray,
    f: Frontier,
    bounds: np.ndarray,
    path: np.ndarray,
    best_path: np.ndarray,
) -> None:
    """Depth first, always into the untried operation with the lowest bound."""
    depth, best, entered = 0, math.inf, True
    while depth >= 0:
        chosen = subspaces.first[depth]
        for operation in range(subspaces.first[depth], subspaces.first[depth + 1]):
            if entered:
                _grow(subspaces, depth, operation, loss[operation], f)
                bounds[operation] = _bound(subspaces, cost, depth + 1, f)
            if bounds[operation] < bounds[chosen]:
                chosen = operation
        path[depth] = chosen - subspaces.first[depth]
        if not bounds[chosen] < best:
            depth, entered = depth - 1, False
        elif depth == len(path) - 1:
            best, entered = bounds[chosen], False
            for relay in range(len(path)):
                best_path[relay] = path[relay]
        else:
            _grow(subspaces, depth, chosen, loss[chosen], f)
            bounds[chosen], depth, entered = math.inf, depth + 1, True


@entry
def _search_all(
    subspaces: Subspaces,
    direct_loss: np.ndarray,
    loss: np.ndarray,
    cost: np.ndarray,
    f: Frontier,
    out: np.ndarray,
) -> None:
    bounds, path = np.empty(loss.shape[1]), np.empty(out.shape[1], np.int64)
    for s in range(len(out)):
        pattern_probabilities(direct_loss[s], f.direct)
        f.score[:] = math.nan
        for relay in range(len(path)):
            f.least_loss[relay] = 1.0
            for operation in range(subspaces.first[relay], subspaces.first[relay + 1]):
                f.least_loss[relay] = min(f.least_loss[relay], loss[s, operation])
        _search(subspaces, loss[s], cost[s], f, bounds, path, out[s])


def best_operations(
    subspaces: Subspaces, direct_loss: np.ndarray, loss: np.ndarray, cost: np.ndarray
) -> np.ndarray:
    """(states, relays) operation indices, for a cost that never rises as more is recovered.

    Takes (states, sensors) direct losses, (states, operations) packet losses and (states, 2^sensors) costs.
    """
    relays, (count, sets) = len(subspaces.first) - 1, subspaces.recovered.shape
    direct_loss, loss, cost = map(np.ascontiguousarray, (direct_loss, loss, cost))
    out = np.zeros((len(cost), relays), np.int64)

    def work(start: int, stop: int) -> None:
        rows, part = (relays + 1, min(2**relays, count)), slice(start, stop)
        f = Frontier(
            np.zeros(rows, np.int64),
            np.ones(rows),
            np.ones(relays + 1, np.int64),
            np.zeros(count, np.int64),
            np.empty(count),
            np.empty(sets),
            np.empty(relays),
        )
        _search_all(subspaces, direct_loss[part], loss[part], cost[part], f, out[part])

    in_parallel(work, len(out), max(1, 20_000 // count // sets))
    return out
