"""The one-step problem under slots, which also chooses the scheduled set: the nodes that transmit.

`search.py` picks the sets to try, and `valuation.py`, `controlled.py` or `priced.py` values them exactly.
With too many slots for that, `elimination.py` takes over. A scenario without slots compiles none of it.
"""
