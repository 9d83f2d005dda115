"""Plants whose sensors send local estimates, so that each plant's cost depends only on its age.

model.py     the problem as arrays, read from a scenario
growth.py    how a plant's cost rises with its age, and its Whittle index
chains.py    the joint state of several links
finite.py    whether any policy keeps the mean cost finite
fresh.py     one plant that pays for its packets, on links drawn afresh; lasting.py, on Markov links
prices.py    the Lagrangian relaxation: the best prices, with the bound and the savings that they give
savings.py   the tables that `index` decides by
optimum.py   value iteration on all the ages and channel states
"""
