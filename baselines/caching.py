"""The key under which long-run results are cached."""

from relay_gym.scenario import Scenario


def timeless(scenario: Scenario) -> Scenario:
    """Without the name and horizon, which no long-run result depends on, so that caches are shared."""
    return scenario.model_copy(update={"name": "", "horizon": 1})
