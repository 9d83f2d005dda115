"""Pictures and text of an episode as it runs."""

from collections import deque
from typing import Any

from relay_gym.render.frame import Frame
from relay_gym.render.text import describe
from relay_gym.scenario import Scenario
from relay_gym.simulator import Simulator

HISTORY = 200  # steps of the cost on show


class Viewer:
    """Remembers the last step, with the true gains, and draws it on request."""

    _age: Any = None  # for a viewer that an earlier release pickled, whose scenario shows no ages

    def __init__(self, scenario: Scenario, mode: str, fps: int) -> None:
        self.scenario, self.mode, self.fps = scenario, mode, fps
        self._history: deque[tuple[int, float, float]] = deque(maxlen=HISTORY)
        self._picture: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_picture": None}

    def start(self, simulator: Simulator) -> None:
        self._history.clear()
        self._note_state(simulator)
        self.record(simulator)

    def _note_state(self, simulator: Simulator) -> None:
        """Keep what the next step will meet, since taking it overwrites that."""
        self._gain, self._age = simulator.gains()[0], simulator.age[0].copy()

    def record(self, simulator: Simulator) -> None:
        self._frame = Frame.of(simulator, self._gain, self._age)
        self._note_state(simulator)
        self._history.append((simulator.time, self._frame.cost, self._frame.error_cost))
        if self.mode == "human":
            self.render()

    def render(self) -> Any:
        if self.mode == "ansi":
            return describe(self.scenario, self._frame, [cost for _, cost, _ in self._history])
        if self._picture is None:
            from relay_gym.render.picture import Picture

            self._picture = Picture(self.scenario, window=self.mode == "human")
        self._picture.draw(self._frame, list(self._history))
        return self._picture.show(1 / self.fps) if self.mode == "human" else self._picture.pixels()

    def close(self) -> None:
        if self._picture:
            self._picture.close()
        self._picture = None
