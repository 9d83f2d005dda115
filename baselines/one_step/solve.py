"""The one place that chooses a method for the one-step problem, from what each declares that it serves."""

import math
from collections.abc import Callable
from typing import NamedTuple

from baselines.one_step import assignment
from baselines.one_step.descent import multi_start
from baselines.one_step.general import search as general
from baselines.one_step.problem import ANY, CostTable, Problem, Request, Solution
from baselines.one_step.size import FEW_SLOTS, count_slots, has_few_packets, has_few_slots, has_few_starts
from baselines.one_step.subsets import elimination, search
from baselines.one_step.xor import alternating, best_response, exhaustive, per_relay
from relay_gym.errors import UnsupportedError
from relay_gym.expectation import ROUTINE_EXACT_PACKETS
from relay_gym.model.network import Network
from relay_gym.model.relaying import relaying_of

# Numbers of slots, where 0 stands for a network without any.
_NONE, _FEW, _MANY = range(1), range(1, FEW_SLOTS + 1), range(FEW_SLOTS + 1, 2**31)
_SOME, _WHATEVER = range(1, _MANY.stop), range(_MANY.stop)
_ANY_POWER = "equal", "controlled", "priced"
_MOST_IN_SETS = 128  # transmitters, where the costs of sets of local estimates come from a square matrix


def _one_hop_xor(net: Network, request: Request) -> bool:
    return relaying_of(net, request.scheme).one_hop_xor


class Method(NamedTuple):
    """A method, and the requests that it serves."""

    name: str
    run: Callable[[Network, Problem, Request], Solution]
    search: tuple[str, ...]
    power: tuple[str, ...]
    slots: range
    check_size: Callable[[Network, Request], object] = lambda net, request: None  # raises UnsupportedError
    serves: Callable[[Network, Request], bool] = _one_hop_xor  # which networks and kinds of relaying
    most_estimates: float = math.inf  # transmitters, where sensors send local estimates
    holds_relays: bool = False  # whether it serves rules other than ANY
    tabulates: bool = True  # whether it takes a cost for each set of sensors, where those are few


METHODS = (
    Method(
        "linear assignment",
        assignment.search,
        search=("global", "local"),
        power=("equal", "controlled"),
        slots=_WHATEVER,
        check_size=assignment.check_size,
        serves=assignment.serves,
        holds_relays=True,
        tabulates=False,
    ),
    Method(
        "branch and bound",
        exhaustive.search,
        search=("global", "local"),
        power=("equal",),
        slots=_NONE,
        check_size=exhaustive.independent_groups,
        tabulates=False,
    ),
    Method(
        "multi-start BFGS",
        multi_start.search,
        search=("global",),
        power=("controlled",),
        slots=_NONE,
        check_size=multi_start.check_size,
    ),
    Method(
        "enumeration of scheduled sets",
        search.try_every_set,
        search=("global",),
        power=("equal", "controlled"),
        slots=_SOME,
        check_size=search.check_size,
        most_estimates=_MOST_IN_SETS,
    ),
    Method(
        "alternating optimisation",
        alternating.search,
        search=("local",),
        power=("controlled",),
        slots=_NONE,
        check_size=per_relay.check_start,
        most_estimates=ROUTINE_EXACT_PACKETS,
        holds_relays=True,
    ),
    Method(
        "best-response iteration",
        best_response.search,
        search=("local",),
        power=("priced",),
        slots=_NONE,
        check_size=per_relay.check_start,
        most_estimates=ROUTINE_EXACT_PACKETS,
    ),
    Method(
        "local search over scheduled sets",
        search.search_locally,
        search=("local",),
        power=_ANY_POWER,
        slots=_FEW,
        most_estimates=_MOST_IN_SETS,
        holds_relays=True,
    ),
    Method(
        "greedy backward elimination",
        elimination.search,
        search=("local",),
        power=_ANY_POWER,
        slots=_MANY,
        check_size=per_relay.check_start,
        most_estimates=ROUTINE_EXACT_PACKETS,
        holds_relays=True,
    ),
    Method(
        "general",
        general.search,
        search=("global", "local"),
        power=_ANY_POWER,
        slots=_WHATEVER,
        check_size=general.check_size,
        serves=lambda net, request: not net.channels,
        holds_relays=True,
        tabulates=False,
    ),
)


def _as_posed(net: Network, request: Request) -> Request:
    """The request with its search settled. Without power, all nodes that transmit are equal."""
    if not net.has_power and request.power != "equal":
        request = request._replace(power="equal")
    if request.search == "quick":
        is_quick = not count_slots(net) and request.power == "controlled" and has_few_starts(net)
        request = request._replace(search="global" if is_quick else "local")
    return request


def _check_size(method: Method, net: Network, request: Request) -> None:
    method.check_size(net, request)
    if net.estimator.by_age and net.transmitters > method.most_estimates:
        raise UnsupportedError(
            f"{request.caller} would search among {net.transmitters} transmitters; with local estimates its "
            f"limit is {method.most_estimates}. Use max-error or max-age"
        )


def choose_method(net: Network, request: Request) -> Method:
    """The first of the `METHODS` that serves the request. A scheduler calls it to refuse at once."""
    request, slots, refusals = _as_posed(net, request), count_slots(net), []
    for method in METHODS:
        if (
            request.search in method.search
            and request.power in method.power
            and slots in method.slots
            and (method.holds_relays or request.rule == ANY)
            and method.serves(net, request)
        ):
            try:
                _check_size(method, net, request)
                return method
            except UnsupportedError as refusal:
                refusals.append(refusal)
    if refusals:
        raise refusals[0]
    raise UnsupportedError(
        f"{request.caller} has no search on channels that puts a price on each battery; use joint"
    )


def can_solve_globally(net: Network) -> bool:
    """Whether a global search with power control is within its limits."""
    try:
        choose_method(net, Request("joint", "global"))
    except UnsupportedError:
        return False
    return True


def solve(net: Network, problem: Problem, request: Request) -> Solution:
    """The configuration, the powers and any scheduled set with the least expected cost, in each state."""
    request = _as_posed(net, request)
    method = choose_method(net, request)
    mostly_unreachable = has_few_slots(net) and net.sensors > FEW_SLOTS  # of the sets of sensors
    if method.tabulates and has_few_packets(net) and not mostly_unreachable:
        problem = problem._replace(cost=CostTable(problem.cost.of(net, problem.covariance)))
    return method.run(net, problem, request)
