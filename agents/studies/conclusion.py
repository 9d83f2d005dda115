"""The sentence that closes a comparison: how far from the best possible, and what to try next."""

import math
from collections.abc import Mapping
from typing import Any

from agents.studies.comparison import ENV_IDS, OUTSIDE
from agents.studies.descriptions import is_own, scheduler_of
from agents.studies.resolve import USER
from agents.studies.tables import Comparison, percent, reference_is_optimal

_PLANNING_PAYS = ("bank", "battery", "fleet", "solar", "channels", "bursty")  # more than the best single step


def conclusion(comparison: Comparison, program: str) -> str:
    """About the user's best row, or else the best of all. Its last line is a command of `program`."""
    rows = comparison["policies"]
    own = [row for row in rows if is_own(row)]
    row = (own or [row for row in rows if scheduler_of(row) not in OUTSIDE] or rows)[0]
    if len(own) == 1:
        subject = "Your policy" if row["kind"] == USER else "Your agent"
    elif own:
        subject = f"Your best, {row['name']},"
    else:
        subject = f"The best here, {row['name']},"
    return (
        f"{subject} {_distance(row, comparison)}; next, train an agent that plans ahead, where that pays:\n"
        f"  {program} --algo lookahead --env {_next_environment(comparison)}"
    )


def _distance(row: Mapping[str, Any], comparison: Comparison) -> str:
    exact = comparison["limit"]["kind"] == "optimum"
    gap = row["gap_to_best" if exact and reference_is_optimal(comparison) else "gap_to_limit"]
    if row["diverged"]:
        return "lets the error grow without limit"
    if not row["settled"]:
        return "has not settled, so its distance from the best possible is unknown"
    if scheduler_of(row) in OUTSIDE or row["beats_limit"] or not math.isfinite(gap["mean"]):
        return "cannot be measured against the best possible"
    if gap["mean"] <= 0:
        return "is level with the best possible, to within sampling error"
    hedge = "at most " * (not exact) + "about " * (not math.isfinite(gap["interval"][1]))
    return f"is {hedge}{percent(gap).removeprefix('+')} above the best possible"


def _next_environment(comparison: Comparison) -> str:
    """This one, if planning pays here and no agent in the table plans; otherwise the next where it pays."""
    here, place = comparison["scenario"], 0
    if here in _PLANNING_PAYS:
        tried = any(row["kind"] == "model-based" for row in comparison["policies"])
        place = (_PLANNING_PAYS.index(here) + tried) % len(_PLANNING_PAYS)
    return ENV_IDS[_PLANNING_PAYS[place]]
