"""Random scenarios: networks from geometry and a path-loss law, and plants that share channels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from relay_gym.errors import InputError, check_count
from relay_gym.scenario import MAX_CHANNELS, MAX_PLANTS, MAX_RELAYS, MAX_SENSORS, Scenario
from relay_gym.scenario.sections import MAX_STATES

NEAR_FIELD = 0.05  # nodes closer than this have the gain of this distance
_MOST_OVER_MEDIAN = 10  # of a generated plant's lossless cost
# The arguments of `generate_plants` for the preset `bursty`. Its defaults are those of `channels`.
BURSTY: dict[str, Any] = {"radius": (0.9, 1.2), "levels": (0.1, 0.4, 0.7, 0.9, 0.99), "persistence": 0.8}


def _positions(
    nodes: Any, name: str, most: int, radii: tuple[float, float], rng: np.random.Generator
) -> np.ndarray:
    """Given (x, y) rows, or a number of nodes, one at random in each equal sector of a ring."""
    if isinstance(nodes, int | np.integer):
        if not 0 <= nodes <= most:
            raise InputError(f"{name} must be from 0 to the limit of {most}, not {nodes}")
        angle = 2 * np.pi * (np.arange(nodes) + rng.random(nodes)) / max(int(nodes), 1)
        return rng.uniform(*radii, (nodes, 1)) * np.column_stack([np.cos(angle), np.sin(angle)])
    positions = np.array(nodes, dtype=float)
    if positions.size and (positions.shape[1:] != (2,) or not np.isfinite(positions).all()):
        raise InputError(f"{name} must be a count, or rows of finite (x, y)")
    return positions.reshape(-1, 2)


def rounded(array: Any, digits: int = 4) -> Any:
    return np.vectorize(lambda x: float(f"{x:.{digits}g}"), otypes=[float])(array).tolist()


def generate_scenario(
    sensors: Any,
    relays: Any,
    states: int = 1,
    *,
    listens: int = 3,
    path_loss: float = 3.0,
    seed: int = 0,
    **overrides: Any,
) -> Scenario:
    """A network around a gateway at the origin. `sensors` and `relays` are counts or (x, y) rows.

    Random sensors lie 0.8 to 1.2 from the gateway and random relays 0.4 to 0.6. A link of length d has
    the mean gain d^-path_loss, and each relay hears its `listens` nearest sensors. The plant is a field
    that diffuses between `states` cells around the ring, with the paper's decay of 0.95 and unit noise.
    A sensor reads the two nearest cells, interpolated, with R = 1. The budget is 1 per transmitter.
    """
    if not 1 <= states <= MAX_STATES or listens < 1 or not 0 <= path_loss <= 10 or seed < 0:
        raise InputError(
            f"need states from 1 to {MAX_STATES}, listens >= 1, path_loss from 0 to 10, and seed >= 0"
        )
    rng = np.random.default_rng(seed)
    sensor_at = _positions(sensors, "sensors", MAX_SENSORS, (0.8, 1.2), rng)
    relay_at = _positions(relays, "relays", MAX_RELAYS, (0.4, 0.6), rng)

    def gain(offset: np.ndarray) -> Any:
        return rounded(np.maximum(np.linalg.norm(offset, axis=-1), NEAR_FIELD) ** -path_loss)

    def sensor(at: np.ndarray) -> dict[str, Any]:
        cell, part = divmod(np.arctan2(at[1], at[0]) / (2 * np.pi) * states, 1)
        reading = (1 - part) * cells[int(cell) % states] + part * cells[int(cell + 1) % states]
        return {"C": rounded(reading), "R": 1.0, "gain": gain(at), "position": rounded(at)}

    def relay(at: np.ndarray) -> dict[str, Any]:
        heard = np.sort(np.argsort(np.linalg.norm(sensor_at - at, axis=1), kind="stable")[:listens])
        listening = {"listens": heard.tolist(), "listen_gain": gain(sensor_at[heard] - at)}
        return listening | {"gain": gain(at), "position": rounded(at)}

    cells = np.eye(states)
    diffusion = 0.8 * cells + 0.1 * (np.roll(cells, 1, axis=0) + np.roll(cells, -1, axis=0))
    content = {
        "name": "generated",
        "power_budget": len(sensor_at) + len(relay_at),
        "process": {"A": rounded(0.95 * diffusion), "Q": 1.0},
        "sensors": [sensor(at) for at in sensor_at],
        "relays": [relay(at) for at in relay_at],
    }
    return Scenario.load(content, **overrides)


def generate_plants(
    plants: int,
    channels: int,
    seed: int = 0,
    *,
    radius: tuple[float, float] = (1.0, 1.3),
    levels: Sequence[float] = (0.8, 0.85, 0.9, 0.95, 0.99),
    persistence: float = 0.0,
    **overrides: Any,
) -> Scenario:
    """Plants whose sensors send their own estimates over shared Markov channels, at the filtered cost.

    A plant has two states and one output. A has normal entries, scaled to a spectral radius that is uniform
    on `radius`; C is uniform on (0, 1), and Q = R = I. Each link has its own law over the chances of
    success `levels`, from a Dirichlet(2). In a step it keeps its level with probability `persistence`,
    and otherwise draws it anew. If the override `channel` has `transition` or `probabilities`, all links
    follow that instead.
    """
    rng = np.random.default_rng(check_count(seed, "seed", 0))
    if check_count(plants, "plants") > MAX_PLANTS or check_count(channels, "channels") > MAX_CHANNELS:
        raise InputError(f"the limits are {MAX_PLANTS} plants and {MAX_CHANNELS} channels")
    if np.shape(radius) != (2,) or not 0 < radius[0] <= radius[1] <= 100:
        raise InputError(f"radius must be (least, most), above 0 and at most 100, not {radius}")
    if np.ndim(levels) != 1 or not len(levels) or not 0 <= persistence < 1:
        raise InputError("need a list of one or more levels, and a persistence from 0 to below 1")
    given = overrides.get("channel")
    has_law = isinstance(given, Mapping) and any(key in given for key in ("transition", "probabilities"))
    if has_law and persistence:
        raise InputError("persistence is for the laws that are drawn; remove it, or the law in channel")
    content = {
        "name": "generated",
        "channels": channels,
        "link": {"sends": "estimate"},
        "channel": {"fading": "markov", "success": levels},
        "cost": {"covariance": "filtered"},
        "plants": [
            plant if has_law else plant | _draw_chains(rng, channels, len(levels), persistence)
            for plant in _draw_plants(rng, plants, radius)
        ],
    }
    return Scenario.load(content, **overrides)


def _draw_plants(rng: np.random.Generator, count: int, radius: tuple[float, float]) -> list[dict[str, Any]]:
    """A plant that is barely observable would swamp the others' cost, and is drawn again."""
    from scipy.linalg import solve_discrete_are

    plants: list[dict[str, Any]] = [{}] * count
    lossless, redraw = np.zeros(count), np.arange(count)
    while len(redraw):
        for i in redraw:
            A = rng.normal(size=(2, 2))
            A = np.array(rounded(A * rng.uniform(*radius) / np.abs(np.linalg.eigvals(A)).max(), 6))
            C = np.array(rounded(rng.random(2)))
            P = solve_discrete_are(A.T, C[:, None], np.eye(2), np.eye(1))
            lossless[i] = np.trace(P) - C @ P @ P @ C / (C @ P @ C + 1)
            plants[i] = {"A": A, "Q": 1.0, "C": C, "R": 1.0}
        redraw = np.flatnonzero(lossless > _MOST_OVER_MEDIAN * np.median(lossless))
    return plants


def _draw_chains(rng: np.random.Generator, channels: int, states: int, persistence: float) -> dict[str, Any]:
    """A plant's own keys, for each channel. Rounding the cumulative law keeps each sum at 1."""
    cumulative = rng.dirichlet([2.0] * states, channels).cumsum(axis=1).round(4)
    laws = np.diff(cumulative, prepend=0).round(4)
    if not persistence:
        return {"probabilities": laws}
    return {"transition": (persistence * np.eye(states) + (1 - persistence) * laws[:, None]).round(12)}
