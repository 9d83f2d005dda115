"""Each claim of the paper beside what we measure."""

from collections.abc import Mapping, Sequence

import numpy as np

from agents.studies.paper.experiments import BUDGETS, POWER, SELECTION, Point
from agents.studies.power_needed import power_needed
from relay_gym.evaluation.intervals import mean_interval

CLOSE = 0.02  # our reading of "close"
READING = (
    "Schemes are compared at equal average power, on the same episodes. Close means within 2% at every "
    "power, and ahead means that the paired 95% interval is clear of zero at every power.\n"
    "half-bits: each relay sends the top b/2 bits of both measurements in one b-bit packet, used with "
    "delta_{b/2} only where the direct packet is lost.\n"
    "retransmit: the second try meets the next step's fading."
)


def _interpolated(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    from scipy.interpolate import PchipInterpolator

    return PchipInterpolator(x, y)(at)


def _curve(points: Sequence[Point], scheme: str) -> tuple[np.ndarray, np.ndarray]:
    """ln(average power), and the (points, episodes) means."""
    results = [point.result for point in points if point.scheme == scheme]
    return np.log([result.mean_power for result in results]), np.array(
        [result.episode_means for result in results]
    )


def _excess(points: Sequence[Point], scheme: str, over: str) -> np.ndarray:
    """(budgets, episodes) paired excess of one scheme over another, as a fraction, at equal power."""
    first, second = (_interpolated(*_curve(points, name), np.log(BUDGETS)) for name in (scheme, over))
    return (first - second) / second.mean(axis=1, keepdims=True)


def _claim(says: str, measured: str, holds: bool) -> dict[str, str]:
    return {"claim": says, "measured": measured, "verdict": "we agree" if holds else "we disagree"}


def _close(points: Sequence[Point], scheme: str, to: str) -> dict[str, str]:
    excess = _excess(points, scheme, to).mean(axis=1)
    return _claim(
        f"{scheme} is close to {to}",
        f"{excess.min():+.2%} to {excess.max():+.2%}",
        np.abs(excess).max() < CLOSE,
    )


def _ahead(points: Sequence[Point], leaders: Sequence[str], rival: str) -> dict[str, str]:
    excess = np.stack([_excess(points, rival, leader) for leader in leaders])
    low = np.array([[mean_interval(episodes)[0] for episodes in each] for each in excess]).min(axis=0)
    unclear = [f"{budget:g}" for budget, end in zip(BUDGETS, low, strict=True) if end <= 0]
    measured = f"{rival} is {excess.mean(axis=2).min():+.1%} to {excess.mean(axis=2).max():+.1%} against them"
    return _claim(
        f"{' and '.join(leaders)} are ahead of {rival}",
        measured + f"; not behind at power {', '.join(unclear)}" * bool(unclear),
        not unclear,
    )


def power_savings(points: Sequence[Point], scheme: str, against: str) -> dict[float, float]:
    """For each budget of a scheme, its saving on the power that the other needs for the same mean."""
    log_power, means = _curve(points, against)
    needed = power_needed(np.exp(log_power), means.mean(axis=1), _curve(points, scheme)[1].mean(axis=1))
    return {
        budget: float(1 - budget / power)
        for budget, power in zip(BUDGETS, needed, strict=True)
        if 0 < power < np.inf
    }


def check(curves: Mapping[str, Sequence[Point]]) -> list[dict[str, str]]:
    selection, power = curves[SELECTION.name], curves[POWER.name]
    savings = power_savings(power, "joint", against="no-relay-power")
    measured = ", ".join(f"{saving:.0%} at {budget:g}" for budget, saving in savings.items())
    claims = [
        _claim(
            "a relay saves at least 30-40% of the power",
            measured,
            round(min(savings.values(), default=0), 2) >= 0.3,
        )
    ]
    for experiment, points in ((SELECTION, selection), (POWER, power)):
        best, simpler, *rivals = experiment.schemes
        claims += [
            _close(points, simpler, best),
            *(_ahead(points, (best, simpler), rival) for rival in rivals),
        ]
    return claims
