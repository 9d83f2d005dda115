"""The distribution of a decision, and its place in the flat action.

Each relay's operation is categorical. The scheduled set is a `Subset`. The split of a shared
store among the nodes that may transmit is Dirichlet, and each store's spend level is Beta.
"""

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Dirichlet

from agents.learners.hybrid.layout import PolicyLayout

_NEVER = -1e9  # the logit of what cannot be chosen
_LEAST_SHARE = 1e-9


class Subset:
    """Sets of exactly `size` nodes, with odds of exp(the sum of the members' logits).

    Unlike drawing nodes one after another, this has a probability that does not depend on their order,
    which the action does not keep. Logits are (batch, nodes), and a set is (batch, size), ascending.
    """

    def __init__(self, logits: Tensor, size: int) -> None:
        self.logits, self.size = logits, size
        # Member j of a set is node j + m, for an offset m that never falls from one member to the next.
        # `ending[j][:, m]` is the log of the total weight of all ways to choose members 0 to j so.
        offsets = logits.shape[1] - size + 1
        self.ending = [logits[:, :offsets]]
        for j in range(1, size):
            self.ending.append(logits[:, j : j + offsets] + self.ending[-1].logcumsumexp(dim=1))

    def mode(self) -> Tensor:
        return largest(self.logits, self.size)

    def sample(self) -> Tensor:
        """From the last member down to the first."""
        offsets = torch.arange(self.ending[0].shape[1], device=self.logits.device)
        offset, members = offsets[-1].expand(len(self.logits)), []
        for j in reversed(range(self.size)):
            possible = self.ending[j].masked_fill(offsets > offset[:, None], _NEVER)
            offset = Categorical(logits=possible, validate_args=False).sample()
            members.append(j + offset)
        return torch.stack(members[::-1], dim=1)

    def log_prob(self, members: Tensor) -> Tensor:
        return self.logits.gather(1, members).sum(dim=1) - self.ending[-1].logsumexp(dim=1)


def largest(values: Tensor, count: int) -> Tensor:
    """The columns of each row's largest values, in ascending order."""
    return values.topk(count, dim=1).indices.sort(dim=1).values


def _around(mode: Tensor, concentration: Tensor) -> Dirichlet:
    """Parameters above 1 put the mode there, and keep the density finite at the edges."""
    return Dirichlet(1 + concentration * mode, validate_args=False)


class JointDistribution:
    """The distribution of flat actions, with the methods that SB3 calls.

    Args:
        outputs: (batch, logits) as `layout.logits` lists them.
        log_concentration: (2,) of the split of power, and of the spend levels.
        offered: (relays, most operations) true where the relay has that operation.

    What a node without a slot would have sent or spent has no effect. So `log_prob` leaves it out, which
    keeps that noise out of the gradient.
    """

    def __init__(
        self, outputs: Tensor, log_concentration: Tensor, offered: Tensor, layout: PolicyLayout
    ) -> None:
        self.layout, self.offered, self.scores = layout, offered, layout.logits["scores"]
        scores, self.power_logits, spend, slot = outputs.split(list(layout.logits.values()), dim=1)
        self.power_concentration, spend_concentration = log_concentration.exp()
        # Where each score stands in the flattened table of operations.
        self.places = (~offered).flatten().argsort(stable=True)[: self.scores]
        if self.scores:
            self.operations = Categorical(logits=self._by_relay(scores), validate_args=False)
        if layout.slots:
            self.scheduled = Subset(slot, layout.slots)
        if layout.spends:
            # A spend level is a split in two, spent and kept. It starts thrifty: an agent that begins
            # with an empty store never sees what a full one is worth.
            thrifty = torch.stack([spend - 1, 1 - spend], dim=2).softmax(dim=2)
            self.spend = _around(thrifty, spend_concentration)

    def _by_relay(self, scores: Tensor) -> Tensor:
        if self.offered.numel() == self.scores:
            return scores.reshape(len(scores), *self.offered.shape)
        table = scores.new_full((len(scores), self.offered.numel()), _NEVER)
        table[:, self.places] = scores
        return table.view(len(scores), *self.offered.shape)

    def _likeliest_split(self, scheduled: Tensor | None) -> Tensor:
        return (self.power_logits if scheduled is None else self.power_logits.gather(1, scheduled)).softmax(
            dim=1
        )

    def split(self, scheduled: Tensor | None = None) -> Dirichlet:
        """Of a shared store's power among the scheduled nodes, or among all nodes."""
        return _around(self._likeliest_split(scheduled), self.power_concentration)

    def _spread(self, scheduled: Tensor, values: Tensor | float) -> Tensor:
        """(batch, transmitters) with these values for the scheduled nodes, and 0 for the others."""
        return torch.zeros_like(self.scheduled.logits).scatter(1, scheduled, values)

    def _weights(self, *, deterministic: bool) -> Tensor:
        scheduled = None
        if self.layout.slots:
            scheduled = self.scheduled.mode() if deterministic else self.scheduled.sample()
            if self.layout.batteries:
                return self._spread(scheduled, 1.0)
        shares = self._likeliest_split(scheduled) if deterministic else self.split(scheduled).sample()
        if scheduled is None:
            return shares.sqrt()
        # A weight of 0 would lose the slot.
        return self._spread(scheduled, shares.clamp_min(_LEAST_SHARE).sqrt())

    def get_actions(self, deterministic: bool = False) -> Tensor:
        fractions = []
        if self.layout.slots or not self.layout.batteries:
            fractions.append(self._weights(deterministic=deterministic))
        if self.layout.spends:
            # A store drains at the mean rate of spending, so that is the one that training has tuned.
            fractions.append((self.spend.mean if deterministic else self.spend.sample())[..., 0])
        if self.scores:
            chosen = self.operations.logits.argmax(dim=2) if deterministic else self.operations.sample()
            table = nn.functional.one_hot(chosen, self.offered.shape[1])
            fractions.insert(0, table.flatten(1)[:, self.places].to(fractions[0]))
        return 2 * torch.cat(fractions, dim=1) - 1

    def log_prob(self, actions: Tensor) -> Tensor:
        layout, fractions = self.layout, (actions + 1) / 2
        scores, weights, spend = fractions.tensor_split(
            [self.scores, actions.shape[1] - layout.spends], dim=1
        )
        parts, scheduled, sends = [], None, actions.new_ones(len(actions), layout.transmitters)
        if layout.slots:
            scheduled = largest(weights, layout.slots)
            weights, sends = weights.gather(1, scheduled), self._spread(scheduled, 1.0)
            parts.append(self.scheduled.log_prob(scheduled))
        if not layout.batteries:
            parts.append(self.split(scheduled).log_prob(weights.square().clamp_min(_LEAST_SHARE)))
        if layout.spends:
            each = self.spend.log_prob(torch.stack([spend, 1 - spend], dim=2).clamp_min(_LEAST_SHARE))
            parts.append((each * sends if layout.batteries else each).sum(dim=1))
        if self.scores:
            each = self.operations.log_prob(self._by_relay(scores).argmax(dim=2))
            parts.append((each * sends[:, layout.sensors :]).sum(dim=1))
        return torch.stack(parts).sum(dim=0)

    def entropy(self) -> Tensor:
        """Of the operations alone: a bonus on the powers' entropy would pull them towards equal shares."""
        if self.scores:
            return self.operations.entropy().sum(dim=1)
        return self.power_logits.new_zeros(len(self.power_logits))
