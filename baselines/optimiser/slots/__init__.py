"""The one-step problem when only some nodes may transmit. Those that do are the step's crew.

    choose.py    what the schedulers call
    search.py    which crews to try: all of them, or a local search
    equal.py     what crews are worth at equal power; `controlled.py` and `charged.py` choose the powers too
    crew.py      one crew's exact objective, with its costs from `set_costs.py`
    crowd.py     choosing holders when there are too many slots for that

None of it is compiled for a scenario without slots.
"""
