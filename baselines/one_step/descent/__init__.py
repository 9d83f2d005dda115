"""Power control by descent on the exact objective, for any kind of relaying.

`objective.py` is the expected cost of one configuration, and `bfgs.py` descends on it. `multi_start.py` does
so for many configurations, from the starts of `on_off.py` or `cells.py`, and `exchange.py` finishes under a
steep curve. `slsqp.py` is the paper's recipe instead.
"""
