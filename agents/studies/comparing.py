"""One comparison from start to finish, for the command line and for Python."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from agents.runs.storage import to_json
from agents.studies import comparison
from agents.studies.default_rows import default_rows, rows_for_budgets
from agents.studies.outputs import GapTable, Table
from agents.studies.pooling import Entry, Failures, Rows, load_entries, raise_any, rows_in
from agents.studies.power_table import PowerTable, summarise_budgets
from agents.studies.records import RecordFolder
from agents.studies.words import listed_in
from agents.user_modules import blaming
from agents.wrapped.user_env import UserEnv
from relay_gym import InputError, Scenario
from relay_gym.errors import check_count, check_episodes
from relay_gym.runtime.progress import task
from relay_gym.runtime.writing import write_text
from relay_gym.scenario import Source


class Request(NamedTuple):
    rows: Rows
    scenarios: Sequence[Scenario]  # from `at_budgets`
    episodes: int | None = None
    seed: int = 0
    with_defaults: bool = False  # adds the main schedulers
    stated: Sequence[str] = ()  # what the outside rows trained on
    env: UserEnv | None = None  # in which the zips and functions act
    target: float | None = None  # a cost, for which the least budget is wanted
    against: str | None = None  # the row on whose power the savings are


def compare(
    policies: Mapping[str, Any] | Sequence[str] | None = None,
    scenario: Source = "paper-one-relay",
    episodes: int | None = None,
    seed: int = 0,
    *,
    power_budget: float | str | Iterable[float | str] | None = None,
    target: float | None = None,
    against: str | None = None,
    trained_on: str | Sequence[str] = (),
) -> Table:
    """Policies on the same episodes, as a table to print, draw and save (docs/comparing.md).

    A row whose loader or policy fails is left out with a warning, and `table.failed` says why.

    Args:
        policies: each row's name, with a policy, a function from an observation to an action, a word as on
            the command line, or a list of those for its training seeds. A list of words is read as the
            command line reads it. By default, the main schedulers.
        scenario: a preset's name, a file, a mapping or a `Scenario`.
        episodes: by default 200, or 10 where decisions are slow.
        seed: of the episodes.
        power_budget: replaces the scenario's. With several, the table has error against power.
        target: a mean cost. With several budgets, the table gives the least budget that reaches it.
        against: the row on whose power the savings are; by default no-relay-power, or else the weakest.
        trained_on: what your own rows trained on: one text for all, or one for each.
    """
    single = power_budget is None or isinstance(power_budget, str) or not isinstance(power_budget, Iterable)
    budgets: Any = [power_budget] * (power_budget is not None) if single else power_budget
    request = Request(
        {} if policies is None else _rows_of(policies),
        at_budgets(Scenario.load(scenario), list(budgets)),
        None if episodes is None else check_episodes(episodes),
        check_count(seed, "seed", 0),
        with_defaults=policies is None,
        stated=[trained_on] if isinstance(trained_on, str) else trained_on,
        target=target,
        against=against,
    )
    table, _ = carry_out(request)
    for message in [*(f"left out: {why}" for why in table.failed.values()), *table.alarms()]:
        warnings.warn(message, stacklevel=2)
    return table


def _rows_of(policies: Any) -> Rows:
    if isinstance(policies, list | tuple) and policies and all(isinstance(each, str) for each in policies):
        return rows_in(policies)
    if not (isinstance(policies, Mapping) and policies and all(isinstance(k, str) and k for k in policies)):
        raise InputError(
            f"give each row a name, as in {{'joint': 'joint', 'mine': policy}}; got {policies!r:.60}"
        )
    rows: dict[str, list[Any]] = {name: [] for name in policies}
    for name, value in policies.items():
        with blaming(name):
            for each in value if isinstance(value, list | tuple) else [value]:
                rows[name] += listed_in(os.fspath(each)) if isinstance(each, str | os.PathLike) else [each]
            if not rows[name]:
                raise InputError("the list of its training seeds is empty")
    return rows


def at_budgets(scenario: Scenario, budgets: Sequence[Any]) -> list[Scenario]:
    """The scenario at each distinct budget, from the lowest up; with none, at its own."""
    loaded = [Scenario.load(scenario, power_budget=budget) for budget in budgets] or [scenario]
    by_budget = {each.power_budget: each for each in loaded}
    return [by_budget[budget] for budget in sorted(by_budget)]


def carry_out(request: Request, record: Path | bool = False) -> tuple[Table, Path | None]:
    """The table, and the folder of any record. `record` is that folder, or True for a new one."""
    if len(request.scenarios) > 1:
        if record:
            raise InputError("--record is for one budget; give a single --power-budget")
        return _across_budgets(request), None
    (scenario,) = request.scenarios
    if request.target is not None or request.against is not None:
        if not scenario.has_power:
            raise InputError(f"{scenario.name!r} has no power, so there is none to save; drop the target")
        raise InputError("a target and a saving need several budgets, such as --power-budget 1 2 4 8")
    with task("loading policies"):
        entries, failed = _load(request, scenario, default_rows(scenario) if request.with_defaults else [])
    episodes, records = _episodes(request, entries), None
    if record:
        records = RecordFolder(None if record is True else record, scenario, entries, episodes, request.seed)
    with_fmincon = (
        request.with_defaults and comparison.suits_fmincon(scenario) and "fmincon" not in request.rows
    )
    content = comparison.compare(
        scenario,
        entries,
        episodes,
        request.seed,
        failed,
        with_fmincon=with_fmincon,
        keep=records.keep if records else None,
    )
    if records:
        write_text(records.folder / "comparison.json", to_json(content))
    return GapTable(content), records.folder if records else None


def _load(request: Request, scenario: Scenario, defaults: Sequence[str]) -> tuple[list[Entry], Failures]:
    rows = dict(request.rows) | {name: [name] for name in defaults if name not in request.rows}
    return load_entries(rows, scenario, request.stated, request.env)


def _episodes(request: Request, entries: Sequence[Entry]) -> int:
    names = [entry.scheduler for entry in entries]
    return request.episodes or comparison.default_episodes(request.scenarios[0], names)


def _across_budgets(request: Request) -> PowerTable:
    scenarios, target = request.scenarios, request.target
    if scenarios[0].power_budget == 0:
        raise InputError("power is compared on a logarithmic scale, so each budget must be above 0")
    if target is not None and not (isinstance(target, Real) and 0 < target < math.inf):
        raise InputError(f"the target is a mean cost, and must be a number above 0, not {target!r}")
    with task("loading policies"):
        defaults = rows_for_budgets(scenarios) if request.with_defaults else []
        names = list(dict.fromkeys([*request.rows, *defaults]))
        if request.against not in (None, *names):
            raise InputError(
                f"savings are against one of the rows {', '.join(names)}, not {request.against!r}"
            )
        loaded = [_load(request, scenario, defaults) for scenario in scenarios]
    episodes, comparisons, results = _episodes(request, loaded[0][0]), [], []
    lost: Failures = {}  # at the budgets where no row finished
    with task("comparing at each budget", len(scenarios)) as advance:
        for scenario, (entries, failed) in zip(scenarios, loaded, strict=True):
            if found := comparison.play(scenario, entries, episodes, request.seed, failed):
                comparisons.append(comparison.summarise(scenario, entries, found, request.seed, failed))
                results.append(found)
            else:
                budget = scenario.format_power(scenario.power_budget)
                lost = {name: f"{why} (at the budget {budget})" for name, why in failed.items()} | lost
            advance(1)
    if not comparisons:
        raise_any(lost)
    content = summarise_budgets(comparisons, results, names, request.against, target)
    return PowerTable(content | {"failed": content["failed"] | lost})
