"""`index` and `optimal` for sensors that send local estimates. baselines/ages/ has the methods."""

import functools
from dataclasses import replace

import numpy as np

from baselines.ages.finite import finite_mean, rates
from baselines.ages.model import AgeModel, read_model
from baselines.ages.optimum import MAX_MOVES, AgeOptimum, count_moves, first_caps, solve_ages
from baselines.ages.savings import PricedSavings, WhittleSavings, long_run_savings
from baselines.mdp import features
from baselines.one_step.assignment import chances
from baselines.one_step.problem import Request, Savings, build_problem
from baselines.one_step.solve import choose_method, solve
from baselines.schedulers.base import Scheduler
from relay_gym.errors import UnsupportedError, rounded_count
from relay_gym.model.knowledge import belief
from relay_gym.model.network import network
from relay_gym.scenario import Scenario
from relay_gym.state import State, States, unpack

_LARGEST_ERROR = 0.02  # as a share of the mean; beyond it the Lagrangian bound says as much

_NO_RELAYS = features.Feature("no relays where sensors send estimates", lambda each: not each.relays)
_NO_STORE = features.Feature(
    "no bank or batteries where sensors send estimates", lambda each: not network(each).limits.keeps
)
_ONE_POWER = features.Feature(
    "links given by success, or a single slot or channel with Markov or constant gains",
    lambda each: (
        not each.has_power
        or (network(each).limits.slots == 1 and each.channel.fading in ("markov", "constant"))
    ),
)
_LEVELS_ARE_THE_STATE = features.Feature(
    "channel states that are known at most one step late, or drawn afresh",
    lambda each: (
        network(each).fading.independent or each.channel.knowledge == "current" or network(each).delay == 1
    ),
)


class _ByAge(Scheduler):
    """Plans on the model in which all the slots or channels are used, at equal power."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        share = scenario.power_budget / self.net.limits.slots
        self.model = read_model(scenario.for_training(), np.minimum(self.net.limits.peak, share))
        if rates(self.model).infinite:
            why = (
                finite_mean(scenario).words
                if not scenario.has_power
                else "at equal power the mean is infinite"
            )
            raise UnsupportedError(f"{self.title} has nothing to minimise: {why}")


def _as_known(model: AgeModel, scenario: Scenario) -> AgeModel:
    """The model's late knowledge is one step old. Older knowledge is taken as if it were drawn afresh."""
    delay = network(scenario).delay
    if model.fresh or not model.late or delay == 1:
        return model
    if not delay or model.transition is None:
        return model.averaged()
    return replace(model, transition=np.linalg.matrix_power(model.transition, delay), fresh=True)


class AgeIndex(_ByAge):
    """The assignment with the largest total index, where an index is success times long-run saving.

    With one chance of success for each plant, that is the Whittle index. Otherwise the savings come from
    solving each plant alone, at the Lagrangian bound's price for each channel.
    """

    title, assumes, instead = "index", (_NO_RELAYS, _NO_STORE), "joint or max-error"
    _request = Request("index", "quick", "equal")

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if not self.net.channels:  # the powers are then chosen too
            self._request = Request("index", "quick")
        choose_method(self.net, self._request)

    @functools.cached_property
    def _savings(self) -> WhittleSavings | PricedSavings:
        return long_run_savings(_as_known(self.model, self.scenario), self.net)

    def indices(self, state: State) -> np.ndarray:
        """Each link's index, in the shape of `state.sensor_gain`. With power, it is at an equal share."""
        states, limits = unpack(self.scenario, state), self.net.limits
        power = np.minimum(limits.peak, states.budget[:, None] / limits.slots)
        index = (
            chances(self.net, belief(self.scenario, states.gain), power) * self._savings(states)[..., None]
        )
        index = index if self.net.channels else index[..., 0]
        return index if states.batched else index[0]

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        cost = Savings(self._savings(states)[..., None] * [1.0, 0.0])
        allowance = self.net.limits.steady(states.level, states.budget)
        problem = build_problem(belief(self.scenario, states.gain), states.covariance, cost, allowance)
        return solve(self.net, problem, self._request)[:2]


class AgeOptimal(_ByAge):
    """The policy with the least long-run mean cost. It is solved on first use."""

    title, instead = "optimal", "index or joint, and baselines.lower_bound"
    assumes = _NO_RELAYS, _NO_STORE, _ONE_POWER, _LEVELS_ARE_THE_STATE

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        if (moves := count_moves(self.model, first_caps(self.model))) > MAX_MOVES:
            raise UnsupportedError(
                f"optimal would list {rounded_count(moves)} moves between ages and channel states, and its "
                f"limit is {MAX_MOVES:,}; use index, and baselines.lower_bound"
            )

    @functools.cached_property
    def _optimum(self) -> AgeOptimum:
        optimum = solve_ages(self.model)
        if optimum is None or optimum.error > _LARGEST_ERROR * optimum.mean:
            raise UnsupportedError(
                "optimal does not converge here, as the ages that matter are too high or the links' Markov "
                "chains mix too slowly; use index, and baselines.lower_bound"
            )
        return optimum

    @property
    def value(self) -> float:
        """The long-run mean of the scenario's cost."""
        return self._optimum.mean

    @property
    def error(self) -> float:
        """How far `value` may be off, from the cap on ages and from stopping the iteration."""
        return self._optimum.error

    def schedule(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        channel = self._optimum.decide(states.age, self.model.known_levels(self.net, states.gain))
        power = self.net.limits.steady(states.level, states.budget).divided(channel >= 0)
        return channel[:, : self.net.choices], power
