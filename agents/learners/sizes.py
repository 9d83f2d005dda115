"""Refusing, before anything is allocated, settings whose buffers and networks cannot fit in memory."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from relay_gym import InputError
from relay_gym.errors import check_count
from relay_gym.runtime.memory import check_memory

_FLOAT = 4  # bytes
_PER_WEIGHT = 8  # numbers: in an actor and a critic, the weight, its gradient and Adam's two moments
_PER_UNIT = 4  # numbers for each sample of a batch: in an actor and a critic, the output and its gradient
_PER_SAMPLE = 8  # numbers beside an observation and an action: reward, value, advantage and the like
_SHARED_LAYERS = 4  # in an actor or a critic, about; all have the first width of net_arch
_LSTM_KEYS = ("lstm_hidden_size", "n_lstm_layers")
_LSTM_GATES, _LSTM_STATES = 4, 4  # the states are a hidden and a cell one, in an actor and a critic
_COPIES = 2  # of a buffer, while it is shuffled or saved


def _hidden_layers(net_arch: Any) -> list[int]:
    """The widths in `net_arch`, which is a list, or for SB3 a table of lists."""
    groups = net_arch.values() if isinstance(net_arch, Mapping) else [net_arch]
    if not all(isinstance(group, Sequence) and not isinstance(group, str) for group in groups):
        raise InputError(f"net_arch must be a list of widths, such as [64, 64], not {net_arch!r}")
    return [check_count(width, "each width in net_arch") for group in groups for width in group]


def check_sizes(hyperparams: Mapping[str, Any], sample_size: int) -> None:
    """`sample_size` counts the numbers that describe one step, such as its observation and action."""
    n_envs, batch = (check_count(hyperparams.get(key, 1), key) for key in ("n_envs", "batch_size"))
    if "buffer_size" in hyperparams:
        kept = max(check_count(hyperparams["buffer_size"], "buffer_size"), n_envs)
        kept_by = "buffer_size" if kept > n_envs else "n_envs"
    else:
        kept, kept_by = n_envs * check_count(hyperparams["n_steps"], "n_steps"), "n_envs x n_steps"
        batch = min(batch, kept) if "batch_size" in hyperparams else kept
    hidden = _hidden_layers(hyperparams["net_arch"] or [])
    if hyperparams.get("share_weights"):
        hidden = hidden[:1] * _SHARED_LAYERS
    widths = [sample_size, *hidden]

    weights = sum(a * b for a, b in itertools.pairwise([*widths, sample_size]))
    if "lstm_hidden_size" in hyperparams:
        units, layers = (check_count(hyperparams.get(key, 1), key) for key in _LSTM_KEYS)
        gates = _LSTM_GATES * units * (sample_size + 2 * units * layers)
        check_memory("the number of weights in the LSTM", gates, _FLOAT * _PER_WEIGHT)
        sample_size += _LSTM_STATES * units * layers
    check_memory("the number of weights in net_arch", weights, _FLOAT * _PER_WEIGHT)
    check_memory(kept_by, kept, _FLOAT * _COPIES * (sample_size + _PER_SAMPLE))
    check_memory("batch_size", batch, _FLOAT * _PER_UNIT * sum(widths))
