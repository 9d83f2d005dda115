"""The points of a learning curve."""

from relay_gym.episodes.playing import Start, whole_days
from relay_gym.evaluation import Result, run_episodes
from relay_gym.scenario import Scenario
from relay_gym.state import Policy


def curve_point(policy: Policy, scenario: Scenario) -> Result:
    """A short evaluation for learning curves: always the same episodes, never those of a comparison."""
    short = scenario.for_training().model_copy(update={"horizon": min(scenario.horizon, 100)})
    episodes = 1 if scenario.num_sensors + scenario.num_relays > 5 else 20
    return run_episodes(policy, short, episodes, 2**40, Start(whole_days(scenario, 20)), check_tail=False)
