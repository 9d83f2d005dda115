"""All that a report needs of a final policy, so that a run can be reported on without it."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from agents.runs.archives import read_archive, write_archive
from agents.studies.policy_map import PolicyMap
from agents.studies.report.tail import Tail
from relay_gym import InputError, Result
from relay_gym.evaluation.stretches import Stretches

SEED = 0  # of the episodes, as in a report that is given none


class Scores(NamedTuple):
    result: Result
    tail: Tail
    map: PolicyMap | None  # None for a policy that has none

    def save(self, path: Path) -> None:
        """Numbers go into arrays, because JSON could not hold those that are infinite."""
        fields = {key: value for key, value in vars(self.result).items() if key not in ("steps", "stretches")}
        groups: dict[str, dict[str, Any]] = {
            "result": fields,
            "stretches": dataclasses.asdict(self.result.stretches) if self.result.stretches else {},
            "tail": {"histogram": self.tail.histogram},
            "axes": self.map.axes if self.map else {},
            "panels": self.map.panels if self.map else {},
        }
        arrays = {
            f"{group}-{place}": np.asarray(value)
            for group, values in groups.items()
            for place, value in enumerate(values.values())
        }
        write_archive(path, {"names": {group: list(values) for group, values in groups.items()}}, arrays)

    @classmethod
    def read(cls, path: Path) -> "Scores":
        description, arrays = read_archive(path)

        def group(name: str) -> dict[str, Any]:
            found = {key: arrays[f"{name}-{place}"] for place, key in enumerate(description["names"][name])}
            return {key: array if array.ndim else array.item() for key, array in found.items()}

        try:
            fields, tail = group("result"), Tail()
            fields["interval"] = tuple(fields["interval"].tolist())
            stretches = Stretches(**group("stretches")) if group("stretches") else None
            tail.histogram += group("tail")["histogram"]
            drawn = PolicyMap(group("axes"), group("panels")) if group("axes") else None
            return cls(Result(**fields, stretches=stretches), tail, drawn)
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{path} is damaged") from None
