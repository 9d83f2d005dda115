"""Where a network trains. The simulator, stored agents and comparisons are always on the CPU."""

import torch

from relay_gym import InputError

CPU = torch.device("cpu")


def find_device(name: str | torch.device) -> torch.device:
    """The device, once a number has been there and back. SB3 would fall back on the CPU without a word."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise InputError(f"unknown device {name!r}; write cpu, cuda, cuda:1, mps or auto") from None
    try:
        torch.ones(1, device=device).cpu()
    except Exception as error:  # each backend raises a kind of its own
        reason = str(error).strip().partition("\n")[0].partition(". ")[0]
        raise InputError(
            f"torch {torch.__version__} cannot train on the device '{device}' here: {reason}"
        ) from None
    return device
