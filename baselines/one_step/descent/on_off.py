"""The starts of power control under a gentle curve, whose local minima differ in which nodes are on.

There is one for each set of the transmitters that matter, at equal power among them. Its number is the set's
mask.
"""

import math

from baselines.one_step.descent.bfgs import Descent, to_amplitudes
from baselines.one_step.descent.objective import UNUSED, Case, bound_at
from relay_gym.runtime.jit import inlined

_OFF_SHARE = 0.03  # of the spend: a minimum that gives a transmitter more is one in which it is on


@inlined
def next_on_off(case: Case, last: int, screening: bool, to_beat: float, off_weight: float, d: Descent) -> int:
    """Put the start after number `last` in `d`, and return its number; 0 if none is left.

    A transmitter that is off starts with `off_weight` times the power of one that is on. After the
    screening, a start is skipped if more power than any point near it has would not reach `to_beat`.
    """
    size, useful = len(d.amplitude), 0
    for k in range(len(case.links.sender)):
        useful |= (d.losses.of_link[k] != UNUSED) << case.links.sender[k]
    for on in range(last + 1, 1 << size):
        if on & ~useful:
            continue
        if not screening:
            for t in range(size):
                d.trial[t] = math.sqrt(min(case.cap[t], case.spend * (1.0 if on >> t & 1 else _OFF_SHARE)))
            if bound_at(case, d.trial, d.losses, d.patterns) >= to_beat:
                continue
        for t in range(size):
            d.amplitude[t] = 1.0 if on >> t & 1 else off_weight
        to_amplitudes(d.amplitude, case.spend, case.cap)
        return on
    return 0
