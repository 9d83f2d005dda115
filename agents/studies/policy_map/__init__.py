"""What a policy does, over two parts of the state: a partial dependence plot of its decisions.

Each point of the grid puts its two values into a sample of the states that the policy itself visits. The map
has the most frequent operation and the mean powers over that sample.
"""

import copy
import dataclasses
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.studies.policy_map.decisions import describe, parse_node, usual_nodes
from agents.studies.policy_map.parts import Part, parse_part, usual_parts
from agents.user_modules import blaming
from relay_gym import Decision, InputError, Policy, Scenario, State, UnsupportedError
from relay_gym.evaluation.deciding import Batched, FollowingPolicy
from relay_gym.evaluation.playing import Start, play, sample_state, whole_days

_EPISODES, _WARMUP, _STEPS = 16, 20, 48  # one state of each episode enters the sample
_CLEAR_MAJORITY = 0.75


class PolicyMap(NamedTuple):
    axes: dict[str, np.ndarray]  # the values of the two parts, x first
    panels: dict[str, np.ndarray]  # by title, (y, x) arrays of words or of powers


@dataclasses.dataclass(frozen=True)
class MapOptions:
    """The flags of the command `map`. What is left out is chosen to suit the scenario."""

    x: str | None = None
    y: str | None = None
    x_range: Sequence[float] | None = None
    y_range: Sequence[float] | None = None
    nodes: Sequence[str] = ()
    seed: int = 0


def has_map(policy: Policy) -> bool:
    """Whether it decides from the state alone: without memory, and not behind the user's wrappers."""
    return not (getattr(policy, "remembers", hasattr(policy, "reset")) or isinstance(policy, FollowingPolicy))


def map_policies(
    policies: Mapping[str, Policy], scenario: Scenario, options: MapOptions
) -> dict[str, PolicyMap]:
    """A map of each policy, all on one grid."""
    visited, nodes = {}, [parse_node(word, scenario) for word in options.nodes]
    for word in filter(None, (options.x, options.y)):  # so that a misspelt part is refused at once
        parse_part(word, scenario, sample_state(scenario))
    for name, policy in policies.items():
        with blaming(name):
            if not has_map(policy):
                raise UnsupportedError(
                    "memory or wrappers need whole episodes, so there is no map; use watch"
                )
            visited[name] = _visited_states(Batched(policy), scenario, options.seed)
    axes = _axes(scenario, _joined(list(visited.values())), options)
    maps = {}
    for name, policy in policies.items():
        with blaming(name):
            maps[name] = _map(Batched(policy), scenario, visited[name], axes, nodes)
    return maps


def maps_if_any(policies: Mapping[str, Policy], scenario: Scenario, seed: int = 0) -> dict[str, PolicyMap]:
    """The usual maps, beside results that must not be lost if a policy fails on states that it never met."""
    mapped = {name: policy for name, policy in policies.items() if has_map(policy)}
    try:
        return map_policies(mapped, scenario, MapOptions(seed=seed)) if mapped else {}
    except UnsupportedError:  # nothing in the state varies
        return {}
    except InputError as error:
        warnings.warn(f"no map is drawn: {error}", stacklevel=2)
        return {}


def map_rows(maps: Mapping[str, PolicyMap]) -> Iterator[dict[str, Any]]:
    """A row of a table for each point of each map."""
    for name, each in maps.items():
        (x, x_values), (y, y_values) = each.axes.items()
        for row, column in np.ndindex(len(y_values), len(x_values)):
            panels = {title: values[row, column].item() for title, values in each.panels.items()}
            yield {"policy": name, x: x_values[column].item(), y: y_values[row].item()} | panels


def _joined(batches: Sequence[State]) -> State:
    columns = {f.name: [getattr(each, f.name) for each in batches] for f in dataclasses.fields(State)}
    return State(
        **{key: None if parts[0] is None else np.concatenate(parts) for key, parts in columns.items()}
    )


def _visited_states(policy: Policy, scenario: Scenario, seed: int) -> State:
    """Those of all episodes in the first step, then in the second, and so on."""
    states, steps = [], whole_days(scenario, _STEPS)

    def decide(state: State) -> Decision:
        states.append(copy.deepcopy(state))
        return policy.decide(state)

    for _ in play(decide, scenario, Start(whole_days(scenario, _WARMUP)), seed, range(_EPISODES), steps):
        pass
    return _joined(states[-steps:])


def _axes(scenario: Scenario, visited: State, options: MapOptions) -> dict[Part, np.ndarray]:
    named = [parse_part(word, scenario, visited) if word else None for word in (options.x, options.y)]
    distinct: dict[int | Part, Part] = {}
    for part in [*filter(None, named), *usual_parts(scenario, visited)]:
        distinct.setdefault(part.tied(scenario, visited), part)
    others = (part for part in distinct.values() if part not in named)
    x, y = (part or next(others, None) for part in named)
    if x is None or y is None:
        raise UnsupportedError(
            "fewer than two of the state's usual parts vary here; name two with --x and --y"
        )
    nested = x.field == y.field and not (x.index and y.index)
    if nested or x.tied(scenario, visited) == y.tied(scenario, visited):
        raise InputError(f"{x} and {y} cannot be set apart; choose two different parts")
    axes = {}
    for part, limits in (x, options.x_range), (y, options.y_range):
        if limits and not 0 <= limits[0] < limits[1] < np.inf:
            raise InputError(f"{part}: a range is LOW HIGH, with 0 <= LOW < HIGH")
        if part.field == "P" and not part.read(visited).all():
            raise InputError(f"{part} reaches 0 here, so it cannot be scaled; choose another part")
        axes[part] = part.axis(scenario, part.read(visited), limits)
        if len(axes[part]) < 2:
            raise InputError(f"{part} does not vary here; choose another part, or a wider range")
    return axes


def _map(
    policy: Policy, scenario: Scenario, visited: State, axes: Mapping[Part, np.ndarray], nodes: Sequence[int]
) -> PolicyMap:
    # Each episode gives a state of another step, so that the sample covers the day. Evenly spaced steps
    # would meet a policy that takes turns at the same turn each time.
    episode, steps = np.arange(_EPISODES), len(visited.sensor_gain) // _EPISODES
    sample = (episode * steps // _EPISODES + episode % (steps // _EPISODES)) * _EPISODES + episode
    (x, x_values), (y, y_values) = axes.items()
    y_grid, x_grid, rows = np.meshgrid(y_values, x_values, sample, indexing="ij")
    state = y.put(scenario, x.put(scenario, visited[rows.ravel()], x_grid.ravel()), y_grid.ravel())
    decision = policy.decide(copy.deepcopy(state))
    panels = {}
    for title, values in describe(scenario, state, decision, nodes or usual_nodes(scenario, [x, y])):
        values = values.reshape(rows.shape)
        panels[title] = values.mean(axis=2) if values.dtype.kind == "f" else _most_frequent(values)
    return PolicyMap({str(part): values for part, values in axes.items()}, panels)


def _most_frequent(words: np.ndarray) -> np.ndarray:
    """Along the last axis. Where none has a clear majority, the first two are named: a near tie is luck."""
    distinct = np.unique(words)
    shares = (words[..., None] == distinct).mean(axis=-2)
    leading = np.sort(np.argsort(shares, axis=-1)[..., -2:], axis=-1)
    either = np.char.add(np.char.add(distinct[leading[..., 0]], ", or "), distinct[leading[..., -1]])
    return np.where(shares.max(axis=-1) >= _CLEAR_MAJORITY, distinct[shares.argmax(axis=-1)], either)
