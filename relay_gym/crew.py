"""Sharing the blocks of a step between threads, inside compiled code.

A step of thousands of copies takes about as long as waking a thread does. So helpers stay awake
for a moment after each step, and whoever reaches a block first runs it. The leader never waits for
a helper that has not begun: with none, as after a fork, it runs every block itself.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic

from relay_gym.runtime.jit import inlined

LEADER = 0
_PATIENCE = 400_000  # looks for more work before a helper goes to sleep: about half a millisecond


class Crew(NamedTuple):
    order: np.ndarray  # (2,) what the leader asks for
    waiting: np.ndarray  # (blocks,) 1 until someone takes the block
    running: np.ndarray  # (blocks,) 1 until the block is finished


def crew(blocks: int) -> Crew:
    return Crew(np.zeros(2, np.int64), np.zeros(blocks, np.int64), np.zeros(blocks, np.int64))


@intrinsic
def _exchange(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Atomically store array[index] = value, and return what was there."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.atomic_rmw("xchg", cgutils.gep(builder, data, args[1]), args[2], "seq_cst")

    return types.int64(array, types.int64, types.int64), generate


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    """array[index], as another thread last stored it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        return builder.load_atomic(cgutils.gep(builder, data, args[1]), "seq_cst", 8)

    return types.int64(array, types.int64), generate


@inlined
def offer(crew: Crew) -> None:
    for block in range(len(crew.waiting) - 1, -1, -1):
        crew.running[block] = 1
        _exchange(crew.waiting, block, 1)


@inlined
def take(crew: Crew, member: int, members: int) -> int:
    """The next block for this member to run, or -1 when it should return to Python.

    Each member begins at a place of its own, so a block mostly stays in one core's cache.
    """
    blocks = len(crew.waiting)
    home, looks = member * blocks // members, 0
    while looks < _PATIENCE:
        unfinished = 0
        for offset in range(blocks):
            block = home + offset - (blocks if home + offset >= blocks else 0)
            if _load(crew.waiting, block) and _exchange(crew.waiting, block, 0):
                return block
            if member == LEADER:
                unfinished |= _load(crew.running, block)
        if member != LEADER:
            looks += blocks
        elif not unfinished:
            break
    return -1


@inlined
def finish(crew: Crew, block: int) -> None:
    _exchange(crew.running, block, 0)
