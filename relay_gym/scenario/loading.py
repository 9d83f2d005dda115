"""From what a user gives to the content that `Scenario` validates: opened, spelt, merged and read."""

import difflib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

from relay_gym.errors import InputError
from relay_gym.fading.chain import ChainKeys
from relay_gym.scenario import units
from relay_gym.scenario.files import read_mapping
from relay_gym.scenario.measured import FILE_KEYS, READING_KEYS
from relay_gym.scenario.measured.laws import is_custom
from relay_gym.scenario.measured.plants import is_system
from relay_gym.scenario.sections import Radio
from relay_gym.schema import Section, values

FORMAT_VERSION = 1
PRESETS = Path(__file__).with_name("presets")


def presets() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def open_source(source: Any) -> tuple[Mapping[str, Any], str, Path | None]:
    """The raw content of a preset, file or mapping; what to call it in an error; and its file, if any."""
    if isinstance(source, Mapping):
        return source, "scenario", None
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a scenario is a preset's name, a path or a mapping, not a {type(source).__name__}")
    if source in presets():
        path = PRESETS / f"{source}.toml"
        return read_mapping(path), f"scenario {source!r}", path
    path = Path(source).expanduser()
    if not os.path.exists(path):
        close = difflib.get_close_matches(str(source), presets(), n=1)
        fix = f"did you mean {close[0]!r}?" if close else f"the presets are {', '.join(presets())}"
        raise InputError(f"{source}: no such scenario file or preset; {fix}")
    return read_mapping(path), str(path), path


def with_keys_spelt(content: Mapping[str, Any], top: type[Section]) -> dict[str, Any]:
    """The content under the keys' own spelling, in the table `top` and in those within it."""
    version = content.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ValueError(f"format_version {version} is newer than this release reads; upgrade relay-gym")
    result = top.spell(content)
    if is_system(result.get("process")):
        result["process"] = {"file": result["process"]}
    for key in ("sensors", "relays", "plants"):
        if isinstance(result.get(key), Mapping):  # [relays] for [[relays]]
            result[key] = [result[key]]
    for key, field in top.model_fields.items():
        section: Any = (get_args(field.annotation) or [field.annotation])[0]  # Bank, of `Bank | None`
        if isinstance(result.get(key), Mapping) and hasattr(section, "spell"):
            reading = READING_KEYS[key].model_fields if key in READING_KEYS else ()
            try:
                result[key] = section.spell(result[key], *reading)
            except ValueError as error:
                raise ValueError(f"{key}: {error}") from None
    return result


def merged(content: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    """The content with the overrides in place. One that is a table is merged into its table."""
    content = _with_power_unit(content)  # first, so that an override cannot change what a bare number means
    for key, value in overrides.items():
        if isinstance(value, dict) and isinstance(table := content.get(key), dict):
            outdated = _outdated_by(key, value) | _outdated_law(table, value) | _outdated_chain(value)
            value = {name: each for name, each in table.items() if name not in outdated} | value
        content = content | {key: value}
    return _with_power_unit(content)


def _outdated_by(table: str, override: dict[str, Any]) -> set[str]:
    """The keys of a table that no longer hold once an override replaces its file."""
    if FILE_KEYS.get(table) not in override:
        return set()
    is_another_file = isinstance(override[FILE_KEYS[table]], Path)
    return {"A"} | (set() if is_another_file else set(READING_KEYS[table].model_fields))


def _outdated_law(table: dict[str, Any], override: dict[str, Any]) -> set[str]:
    """The keys that give a fading law of the user's own, if an override gives another law."""
    if not is_custom(table.get("fading")):
        return set()
    fading = override.get("fading", "custom")
    if not (isinstance(fading, str) and is_custom(fading)) or "quantiles" in override:
        return {"file", "quantiles", *READING_KEYS["channel"].model_fields}
    return {"quantiles"} if "file" in override else set()


def _outdated_chain(override: dict[str, Any]) -> set[str]:
    """The keys of a Markov chain that an override replaces by their alternative, or by another law."""
    fading = override.get("fading", "markov")
    if not isinstance(fading, str) or values.keyword(fading) != "markov":
        return {"shared", *ChainKeys.model_fields}
    pairs = ({"success", "gains"}, {"transition", "probabilities"})
    return {key for pair in pairs if pair & override.keys() for key in pair}


def _with_power_unit(content: dict[str, Any]) -> dict[str, Any]:
    radio = content.get("radio")
    if not isinstance(radio, dict) or "unit" in radio or "power_budget" not in content:
        return content
    return content | {"radio": radio | {"unit": units.shown_unit(content["power_budget"])}}


def power_unit(content: dict[str, Any]) -> str | None:
    """The unit that results show, which is needed before any power can be read."""
    radio = content.get("radio")
    if not isinstance(radio, dict):
        return radio.unit if isinstance(radio, Radio) else None
    unit = units.spelt(radio.get("unit", "mW"))
    if unit not in ("dBm", "mW", "W"):
        raise ValueError(f'radio.unit: should be "dBm", "mW" or "W", got {unit!r}')
    return unit
