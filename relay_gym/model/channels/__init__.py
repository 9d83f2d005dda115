"""The channel: how each link's gain moves, and what the gateway knows of it."""

from relay_gym.model.fading import Fades, Fading, advance_fades, allocate_fades, build_fading, start_fades

__all__ = ["Fades", "Fading", "advance_fades", "allocate_fades", "build_fading", "start_fades"]
