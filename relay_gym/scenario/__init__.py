"""A scenario: the plants, their network and its power, validated once and then frozen."""

import functools
import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
from pydantic import SerializerFunctionWrapHandler, model_serializer, model_validator

from relay_gym.errors import InputError
from relay_gym.runtime.writing import write_together
from relay_gym.scenario import loading, measured
from relay_gym.scenario.checks import MAX_PLANTS, MAX_RELAYS, MAX_SENSORS, check_and_fill_in  # noqa: F401
from relay_gym.scenario.files import MAX_BYTES, to_toml
from relay_gym.scenario.loading import FORMAT_VERSION, PRESETS, presets  # noqa: F401  (for importers)
from relay_gym.scenario.measured.findings import Findings
from relay_gym.scenario.plants import owned_states  # noqa: F401
from relay_gym.scenario.tables import (  # noqa: F401
    MAX_CHANNELS,
    OPERATIONS,
    Tables,
    is_stable,
    link_gains,
    link_law,
    noise_power,
    separate_plants,
)
from relay_gym.schema import validated

_REMOVABLE = ("power_budget", "process", "sensors", "plants")  # by an override of None


class Scenario(Tables):
    """Build one with `Scenario.load`. The attributes are the keys of the file (docs/scenarios.md).

    [[plants]] fill in `sensors`. If they send measurements they fill in `process` and `cost.weight` too, as
    one block-diagonal plant; if they send estimates, `process` is None. With `success`, `power_budget` is
    filled in as 1 for each transmitter. What is filled in is never saved.
    """

    @classmethod
    def load(cls, source: "Source", **overrides: Any) -> "Scenario":
        """A scenario from a preset's name, a TOML or JSON file, a mapping or another scenario.

        Overrides replace top-level keys. One that is a mapping is merged into its table:
        `Scenario.load("bank", power_budget=2, process={"A": 1.1})`.
        """
        if isinstance(source, Scenario) and not overrides:
            return source
        return load_with_findings(source, overrides)[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write TOML, or JSON if the name ends so. Replayed gains go beside it as NAME.gains.npy.

        If the disk fills up, the old files stay as they were.
        """
        write_together(saved_files(self, Path(path)))

    def for_training(self) -> "Scenario":
        """The scenario that replays only the first part of a split recording, as a loaded one does."""
        return self._replaying("training")

    def for_testing(self) -> "Scenario":
        """The scenario that replays only the part after `channel.split`; itself if there is no split."""
        return self._replaying("testing")

    def _replaying(self, part: str) -> "Scenario":
        if self.channel.split is None or self.channel.part == part:
            return self
        return self.model_copy(update={"channel": self.channel.model_copy(update={"part": part})})

    def _content(self) -> dict[str, Any]:
        content = self.model_dump(exclude_defaults=True, context={"power_unit": self.power_unit})
        content = {key: value for key, value in content.items() if value != {}}
        return {"format_version": FORMAT_VERSION, "name": self.name} | content

    @model_serializer(mode="wrap")
    def _without_filled_in(self, serialise: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        content = serialise(self)
        for key in ["process", "sensors"] * bool(self.plants) + ["power_budget"] * (not self.has_power):
            content.pop(key, None)
        if self.plants and content.get("cost"):
            content["cost"].pop("weight", None)
        return content

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_and_fill_in(self)
        return self


Source: TypeAlias = Scenario | str | os.PathLike[str] | Mapping[str, Any]


def load_with_findings(source: Source, overrides: Mapping[str, Any]) -> tuple[Scenario, Findings]:
    """`Scenario.load`, and what was found and assumed in reading the scenario's files."""
    content, where, path = (
        (source._content(), f"scenario {source.name!r}", None)
        if isinstance(source, Scenario)
        else loading.open_source(source)
    )
    findings = Findings()
    try:
        content = measured.with_paths(
            loading.with_keys_spelt(content, Scenario), path.parent if path else Path()
        )
        content.setdefault("name", path.stem if path else "custom")
        overrides = measured.with_paths(loading.with_keys_spelt(overrides, Scenario), Path())
        content = loading.merged(content, overrides)
        content = {key: value for key, value in content.items() if value is not None or key not in _REMOVABLE}
        unit = loading.power_unit(content)
        scenario = validated(Scenario, measured.with_measurements(content, unit, findings), "", unit)
        _refuse_hidden_law(scenario, overrides)
        return scenario, findings
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None


def _refuse_hidden_law(scenario: Scenario, overrides: Mapping[str, Any]) -> None:
    """A sensor's own Markov law comes before that of [channel], so this override would change nothing."""
    laws, channel = {"transition", "probabilities"}, overrides.get("channel")
    given = [key for key in laws if isinstance(channel, Mapping) and channel.get(key) is not None]
    if given and not scenario.relays and all(laws & sensor.own_chain.keys() for sensor in scenario.sensors):
        raise ValueError(
            f"channel.{given[0]}: would change nothing, as each sensor has a law of its own; "
            "change theirs, or give this one to generate_plants"
        )


load_preset = functools.cache(Scenario.load)  # by its name; a file could change between calls


def is_preset(scenario: Scenario, *, apart_from: str | None = None) -> bool:
    """Whether it is the preset of its name, in every key or in all but one."""
    if scenario.name not in presets():
        return False
    preset = load_preset(scenario.name)
    ignored = {apart_from: getattr(preset, apart_from)} if apart_from else {}
    return scenario.model_copy(update=ignored) == preset


def saved_files(scenario: Scenario, path: Path) -> dict[Path, bytes]:
    """What `scenario.save(path)` writes."""
    content, beside = scenario._content(), {}
    if scenario.channel.file is not None:
        content["channel"]["file"] = name = f"{path.stem}.gains.npy"
        np.save(gains := io.BytesIO(), scenario.channel.file.gains)
        beside[path.with_name(name)] = gains.getvalue()
    text = json.dumps(content, indent=1) + "\n" if path.suffix.lower() == ".json" else to_toml(content)
    if len(data := text.encode()) > MAX_BYTES:
        raise InputError(
            f"{path}: the scenario would be larger than the {MAX_BYTES // 2**20} MiB that can be read back; "
            "use fewer plants or channels, or give their chain once in [channel]"
        )
    return {path: data} | beside
