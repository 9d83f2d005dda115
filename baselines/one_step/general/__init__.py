"""The general method, which serves any kind of relaying on a small network.

All it knows of the relaying is the independent events of each configuration, and the outcome of each pattern
of them. `choices.py` tabulates those once for a network, and `search.py` tries them all in each state.
"""
