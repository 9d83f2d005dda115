"""The one-step problem: minimise the sum over sets S of Prob(S | gains, configuration, power) * cost[S].

With cost[S] = Tr P'(S) this is the paper's scheduler; with a value function it plans ahead.
"""
