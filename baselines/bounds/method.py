"""A lower bound declares what it assumes and what it ignores, so that it never serves by accident."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from baselines.bounds.terms import Terms
from baselines.mdp.features import Feature, unmet
from relay_gym.scenario import Scenario


@dataclass(frozen=True)
class BoundMethod:
    compute: Callable[[Scenario, Terms], float | None]  # None where it finds that it cannot serve after all
    assumes: Sequence[Feature]
    ignores: Sequence[Feature]  # the bound holds with these, but may be loose

    def __call__(self, scenario: Scenario, terms: Terms) -> float | None:
        """A lower bound on the long-run mean of Tr(W P), or None where the method does not apply."""
        return None if unmet(self.assumes, scenario) else self.compute(scenario, terms)

    def caveat(self, scenario: Scenario) -> str:
        """A clause such as "it ignores how long fades last"; empty if the method solves the whole problem."""
        ignored = [each.words for each in self.ignores if each.holds(scenario)]
        if len(ignored) > 1:
            ignored[-1] = f"and {ignored[-1]}"
        return f"it ignores {', '.join(ignored)}" if ignored else ""
