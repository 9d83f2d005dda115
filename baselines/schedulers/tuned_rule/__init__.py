"""`tuned-rule`: the myopic scheduler with a few numbers that are tuned by simulation.

scheduler.py   the scheduler and its options
rule.py        what the numbers mean, and the decision that they give
search.py      the coordinate search for them
simulated.py   the scenario that the search simulates
work.py        how much simulation a network's size allows
"""
