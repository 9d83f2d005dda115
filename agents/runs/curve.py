"""The points of a learning curve."""

from dataclasses import replace

from relay_gym import Policy, Result, Scenario
from relay_gym.evaluation import run_episodes
from relay_gym.evaluation.intervals import UNCHECKED, mean_interval
from relay_gym.evaluation.playing import Start, whole_days

_SEED = 2**40
_WARMUP, _STEPS = 20, 100  # each is rounded up to whole days
_EPISODES, _EPISODES_OF_MANY_NODES = 20, 4


def curve_row(steps: int, seconds: float, result: Result) -> dict[str, float]:
    """A point as progress.csv has it. The columns keep their names whatever the scenario's cost is."""
    low, high = result.interval
    return {
        "steps": steps,
        "seconds": round(seconds, 2),
        "mean_trace": result.mean,
        "mean_power": result.mean_power,
        "mean_trace_low": low,
        "mean_trace_high": high,
    }


def curve_point(policy: Policy, scenario: Scenario) -> Result:
    """A short evaluation for learning curves: always the same episodes, never those of a comparison.

    No further episodes are played to judge the tail. A close call keeps its interval, as a rough one.
    """
    # Decisions for many nodes are slow, and their luck averages out, unless they share the weather.
    averages_out = len(scenario.nodes) > 5 and whole_days(scenario, 1) == 1
    episodes = _EPISODES_OF_MANY_NODES if averages_out else _EPISODES
    short = scenario.for_training().model_copy(update={"horizon": min(scenario.horizon, _STEPS)})
    result = run_episodes(
        policy, short, episodes, _SEED, Start(whole_days(scenario, _WARMUP)), check_tail=False
    )
    if result.note != UNCHECKED:
        return result
    return replace(result, interval=mean_interval(result.episode_means, stretches=result.stretches))
