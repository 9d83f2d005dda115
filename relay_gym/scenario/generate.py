"""Networks from geometry: node positions and a path-loss law give the gains and listening sets."""

from typing import Any

import numpy as np

from relay_gym.errors import InputError
from relay_gym.scenario import MAX_RELAYS, MAX_SENSORS, Scenario
from relay_gym.scenario.sections import MAX_STATES

NEAR_FIELD = 0.05  # nodes closer than this have the gain of this distance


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
