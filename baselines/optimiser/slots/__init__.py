"""The one-step problem when only some nodes may transmit. Those that do are the step's crew.

    crew.py      one crew's exact objective, compiled
    equal.py     crews at equal power; `controlled.py` and `charged.py` choose the powers too
    search.py    which crews to try: all of them, or a local search
    crowd.py     the way to choose holders when there are too many slots for that

None of it is compiled for a scenario without slots.
"""
