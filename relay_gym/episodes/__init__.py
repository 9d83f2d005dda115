"""The parts of `evaluate`: playing episodes, grouping them safely, the warm-up, and the intervals."""

from typing import Any

from relay_gym.errors import InputError, check_count

MAX_EPISODES = 10_000_000  # a result keeps several numbers for each


def check_episodes(value: Any, name: str = "episodes") -> int:
    if (episodes := check_count(value, name)) > MAX_EPISODES:
        raise InputError(f"{name} is {episodes:,}, above the limit of {MAX_EPISODES:,}; ask for fewer")
    return episodes
