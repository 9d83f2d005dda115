"""The folder that `compare --record` writes. docs/comparing.md describes its files."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from agents.runs.folder import SCENARIO, file_name
from agents.runs.storage import FORMAT_VERSION, new_folder, to_json
from agents.studies.pooling import Entry
from relay_gym import InputError, Result, Scenario
from relay_gym.evaluation.recording import check_record
from relay_gym.runtime.writing import atomic, write_text

INDEX = "record.json"


class RecordFolder:
    """Saves each policy's steps as it finishes, so that only one policy's are ever in memory."""

    def __init__(
        self, wanted: Path | None, scenario: Scenario, entries: Sequence[Entry], episodes: int, seed: int
    ) -> None:
        """Refuses, before it creates anything, a record that would not fit in memory or on the disk."""
        size = check_record(scenario, episodes) * sum(len(entry.words) for entry in entries)
        place = (wanted or Path("results")).absolute()
        free = shutil.disk_usage(next(each for each in (place, *place.parents) if each.exists())).free
        if size > free:
            raise InputError(
                f"the record would take {size / 2**30:.3g} GB, and the disk has {free / 2**30:.3g} GB free; "
                "ask for fewer episodes or policies"
            )
        self._index: dict[str, Any] = {"scenario": scenario.name, "seed": seed, "policies": []}
        with new_folder(wanted, Path("results", "record")) as self.folder:
            scenario.save(self.folder / SCENARIO)

    def keep(self, row: str, policy: str, result: Result) -> None:
        assert result.steps is not None
        listed = self._index["policies"]
        name = f"{len(listed)}-{file_name(row)}.npz"  # numbered, as the seeds of a row share its name
        arrays: dict[str, Any] = {"format_version": FORMAT_VERSION, **result.steps}
        with atomic(self.folder / name) as file:
            np.savez(file, **arrays)
        episodes, steps = result.steps["cost"].shape
        about = {"episodes": episodes, "steps": steps, "warmup": result.warmup, "mean": result.mean}
        listed.append({"row": row, "policy": policy, "file": name} | about)
        write_text(self.folder / INDEX, to_json(self._index))
