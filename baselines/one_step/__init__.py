"""The one-step problem: minimise the sum over outcomes o of Prob(o | gains, configuration, power) * cost[o].

With cost[o] = Tr P'(o) this is the paper's scheduler; with a value function it plans ahead. To use it, state
the problem with `problem.py` and call `solve.py`, which picks one of the methods:

    assignment.py      separate plants on shared channels
    general/           any kind of relaying, on a small network
    xor/               the fast methods for forwarding and XOR over one hop
    subsets/           the same under slots, where the set of nodes that transmit is chosen too
    descent/, power/   the parts of power control that these share

`message_passing/` is a heuristic for the scenario's own cost on large networks, with a scheduler of its own.
"""
