"""The one place that chooses a method for the one-step problem, from what each declares that it serves."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from baselines.one_step import general
from baselines.one_step.descent import multi_start
from baselines.one_step.problem import ANY, CostTable, Problem, Request, Solution
from baselines.one_step.size import FEW_SLOTS, has_few_packets, has_few_slots, has_few_starts
from baselines.one_step.subsets import elimination, search
from baselines.one_step.xor import alternating, best_response, exhaustive, per_relay
from relay_gym.errors import UnsupportedError
from relay_gym.model.network import Network
from relay_gym.model.relaying import SCHEMES
from relay_gym.model.relaying.xor import XOR

# Numbers of slots, where 0 stands for a network without any.
_NONE, _FEW, _MANY = range(1), range(1, FEW_SLOTS + 1), range(FEW_SLOTS + 1, 2**31)
_SOME, _WHATEVER = range(1, _MANY.stop), range(_MANY.stop)
_ANY_POWER = "equal", "controlled", "priced"


class Method(NamedTuple):
    """A method, and the requests that it serves."""

    name: str
    run: Callable[[Network, Problem, Request], Solution]
    search: tuple[str, ...]
    power: tuple[str, ...]
    slots: range
    check_size: Callable[[Network, Request], object] = lambda net, request: None  # raises UnsupportedError
    schemes: Collection[str] = (XOR.name,)  # the kinds of relaying
    holds_relays: bool = False  # whether it serves rules other than ANY
    tabulates: bool = True  # whether it takes a cost for each set of sensors, where those are few


METHODS = (
    Method(
        "branch and bound",
        exhaustive.search,
        search=("global",),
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
    ),
    Method(
        "alternating optimisation",
        alternating.search,
        search=("local",),
        power=("controlled",),
        slots=_NONE,
        check_size=per_relay.check_start,
        holds_relays=True,
    ),
    Method(
        "best-response iteration",
        best_response.search,
        search=("local",),
        power=("priced",),
        slots=_NONE,
        check_size=per_relay.check_start,
    ),
    Method(
        "local search over scheduled sets",
        search.search_locally,
        search=("local",),
        power=_ANY_POWER,
        slots=_FEW,
        holds_relays=True,
    ),
    Method(
        "greedy backward elimination",
        elimination.search,
        search=("local",),
        power=_ANY_POWER,
        slots=_MANY,
        check_size=per_relay.check_start,
        holds_relays=True,
    ),
    Method(
        "general",
        general.search,
        search=("global", "local"),
        power=_ANY_POWER,
        slots=_WHATEVER,
        check_size=general.check_size,
        schemes=SCHEMES,
        tabulates=False,
    ),
)


def choose_method(net: Network, request: Request) -> Method:
    """The first of the `METHODS` that serves the request. A scheduler calls it to refuse at once."""
    slots, search = net.limits.slots if net.limits.slotted else 0, request.search
    if search == "quick":
        search = "global" if not slots and request.power == "controlled" and has_few_starts(net) else "local"
    refusals = []
    for method in METHODS:
        if (
            search in method.search
            and request.power in method.power
            and slots in method.slots
            and request.scheme in method.schemes
            and (method.holds_relays or request.rule == ANY)
        ):
            try:
                method.check_size(net, request)
                return method
            except UnsupportedError as refusal:
                refusals.append(refusal)
    if refusals:
        raise refusals[0]
    raise UnsupportedError(
        f"{request.caller} holds the relays to a rule, which no {search} search with {request.power} power "
        f"serves under {request.scheme} relaying. Use joint, which lets them choose"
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
    method = choose_method(net, request)
    mostly_unreachable = has_few_slots(net) and net.sensors > FEW_SLOTS  # of the sets of sensors
    if method.tabulates and has_few_packets(net) and not mostly_unreachable:
        problem = problem._replace(cost=CostTable(problem.cost.of(net, problem.covariance)))
    return method.run(net, problem, request)
