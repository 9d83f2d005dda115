"""Spending: which powers a step allows, and what is left afterwards."""

from relay_gym.model.spending.bank import BankLimits
from relay_gym.model.spending.batteries import BatteryLimits
from relay_gym.model.spending.harvest import BernoulliHarvest, ExponentialHarvest, Harvest
from relay_gym.model.spending.limits import Limits
from relay_gym.model.spending.solar import SolarHarvest
from relay_gym.model.spending.unpowered import SendFlags
from relay_gym.scenario import Scenario

STORES: dict[str, type[Limits]] = {"bank": BankLimits, "battery": BatteryLimits}  # by the scenario's section
HARVESTS: dict[str, type[Harvest]] = {
    "constant": Harvest,
    "exponential": ExponentialHarvest,
    "bernoulli": BernoulliHarvest,
    "solar": SolarHarvest,
}


def build_spending(scenario: Scenario) -> tuple[Limits, Harvest]:
    for section, kind in STORES.items():
        if keys := getattr(scenario, section):
            return kind(scenario), HARVESTS[keys.refill](keys)
    return (Limits if scenario.has_power else SendFlags)(scenario), Harvest(None)
