"""A simple rival to planning: the myopic scheduler, with a few numbers tuned by simulation."""

import functools
import math
from collections.abc import Mapping

import numpy as np

from baselines.mdp import features
from baselines.one_step.solve import choose_method
from baselines.schedulers.base import Scheduler
from baselines.schedulers.tuned_rule.rule import REQUEST, Numbers, Rule
from baselines.schedulers.tuned_rule.search import tune
from baselines.schedulers.tuned_rule.simulated import simulated_scenario
from relay_gym.errors import InputError, UnsupportedError
from relay_gym.scenario import Scenario
from relay_gym.state import States

_REAL = int, float, np.integer, np.floating
_LARGEST = Numbers(price=1e12, decay=1e3, burst=1e12, night=1e3, exponent=2.0)


class TunedRule(Scheduler):
    """The myopic scheduler with a price on power, a cap on what a store spends, and weights on the plants.

    Args:
        numbers: the rule's `Numbers`, or a mapping in which those left out are 0. By default they are
            tuned on first use, on episodes that no evaluation plays. `rule.py` has the formula.
        effort: multiplies the amount of simulation in that tuning.
    """

    assumes = features.PAPER_MODEL

    def __init__(
        self, scenario: Scenario, numbers: Numbers | Mapping[str, float] | None = None, effort: float = 1.0
    ) -> None:
        super().__init__(scenario)
        if not (self.net.limits.keeps or self.net.limits.slotted):
            raise UnsupportedError(
                "tuned-rule needs a bank, batteries or slots, as it has nothing else to ration; "
                "use joint or local-search"
            )
        if not (isinstance(effort, _REAL) and 0 < effort < math.inf):
            raise InputError(f"tuned-rule's effort must be a finite number above 0, got {effort!r:.60}")
        if numbers is not None and effort != 1:
            raise InputError("give tuned-rule either its numbers, or an effort with which to tune them")
        self._given = None if numbers is None else _checked(numbers, stores=self.net.limits.keeps)
        self._effort = float(effort)
        choose_method(self.net, REQUEST)

    @functools.cached_property
    def numbers(self) -> Numbers:
        """The given ones, or the tuned ones."""
        return self._given or tune(simulated_scenario(self.scenario), self._effort)

    @functools.cached_property
    def _rule(self) -> Rule:
        return Rule(self.scenario)

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        return self._rule.schedule(states, np.tile(self.numbers, (len(states.gain), 1)))


def _checked(numbers: object, *, stores: bool) -> Numbers:
    given = numbers._asdict() if isinstance(numbers, Numbers) else numbers
    if not isinstance(given, Mapping) or not given.keys() <= set(Numbers._fields):
        raise InputError(
            f"tuned-rule's numbers must be a mapping with keys among {', '.join(Numbers._fields)}; "
            f"got {numbers!r:.60}"
        )
    for name, value in given.items():
        largest = getattr(_LARGEST, name)
        if not (isinstance(value, _REAL) and 0 <= float(value) <= largest):
            raise InputError(f"tuned-rule's {name} must be a number from 0 to {largest:g}, got {value!r:.60}")
        if value and name != "exponent" and not stores:
            raise InputError(
                f"tuned-rule's {name} needs a bank or batteries; with slots alone, give exponent"
            )
    return Numbers(**{name: float(value) for name, value in given.items()})
