"""A few plain words for each row of a comparison, for a reader who knows none of the names."""

from collections.abc import Mapping
from typing import Any

from agents.studies.resolve import SCHEDULER, USER
from baselines.schedulers.registry import NAIVE

# At most 24 characters each, which is what 80 columns leave beside a name, a mean and a gap.
_SCHEDULERS = {
    "optimal": "the best long-run plan",
    "power-price": "puts a price on power",
    "index": "plans each plant's turns",
    "tuned-rule": "tuned one-step optimiser",
    "joint": "paper's best single step",
    "fmincon": "joint, by paper's solver",
    "local-search": "fast one-step search",
    "message-passing": "fast on large networks",
    "best-route": "likeliest free paths",
    "select-then-power": "relaying, then powers",
    "always-xor-power": "always XOR, best powers",
    "no-relay-power": "relays off, best powers",
    "exhaustive": "best relays, equal power",
    "per-relay": "each relay picks alone",
    "half-bits": "relays half of each",
    "retransmit": "resends lost packets",
    "always-xor": "always XOR, equal power",
    "no-relay": "relays off, equal power",
    "equal-power": "splits the power equally",
    "round-robin": "sensors take turns",
    "max-error": "largest error first",
    "max-age": "longest unheard first",
    "random": "random choices",
}


def scheduler_of(row: Mapping[str, Any]) -> str:
    """Its name in the registry, whatever the row is called; empty for any other policy."""
    return row.get("scheduler", row["name"]) if row["kind"] == SCHEDULER else ""


def is_own(row: Mapping[str, Any]) -> bool:
    """Whether the user brought or trained the row's policy, as against a scheduler or a shipped agent."""
    policies = [one.get("policy", "") for one in row.get("seeds", [])] or [row["name"]]
    shipped = "commands" in row or all(policy.startswith("pretrained:") for policy in policies)
    return row["kind"] != SCHEDULER and not shipped


def describe(row: Mapping[str, Any]) -> str:
    if row.get("wrong_about"):
        return "believes a wrong model"
    if name := scheduler_of(row):
        return "trusts outdated gains" if name.endswith(NAIVE) else _SCHEDULERS.get(name, SCHEDULER)
    if row["kind"] == USER:
        return "your policy"
    if row["kind"] == "model-based":
        return "yours, given this model" if is_own(row) else "agent given this model"
    return "your agent" if is_own(row) else "model-free agent"
