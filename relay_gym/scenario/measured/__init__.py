"""Reading users' own files: measured links, reception tables and plants (docs/your-own-data.md).

    binary, dialect, text, sources   any file or array as a `Table`
    names, traces, matching          the links in a table, and which is which
    times, axis, steps               their times: read, checked, and divided into steps
    levels                           their values: checked, and turned into gains
    recordings, reception, plants    what each becomes in a scenario
    laws, quantiles                  a distribution or samples as a fading law
    survey, routes, drafts, fitting  `scenario import`: all links, the best, a scenario, a fading law

pandas and SciPy are imported only when a file needs them.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from relay_gym.errors import InputError
from relay_gym.fading.replay import Recording
from relay_gym.scenario import units
from relay_gym.scenario.links import Hop, fading_hops
from relay_gym.scenario.measured import laws
from relay_gym.scenario.measured.findings import Findings
from relay_gym.scenario.measured.keys import PlantKeys, ReplayKeys, TableKeys
from relay_gym.scenario.measured.plants import PlantReader
from relay_gym.scenario.measured.reception import read_reception
from relay_gym.scenario.measured.recordings import check_training_part, measured_gains, without_gaps
from relay_gym.scenario.measured.traces import Trace
from relay_gym.scenario.plants import Plant
from relay_gym.scenario.sections import Channel, Link, Process, Radio, Relay, Sensor
from relay_gym.schema import AnySection, Section, validated

# For each table of a scenario, the keys that say how to read its file.
READING_KEYS: dict[str, type[Section]] = {"process": PlantKeys, "link": TableKeys, "channel": ReplayKeys}
FILE_KEYS = {"process": "file", "link": "table", "channel": "file"}
_LOOKS_CONTINUOUS = (
    "looks like a continuous-time matrix, but is taken as discrete; "
    "set continuous = true and dt, or continuous = false to confirm"
)


def with_paths(content: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The content with each file name as a path from `folder`."""
    content = dict(content)
    for table, key in FILE_KEYS.items():
        if isinstance(content.get(table), dict):
            content[table] = _with_path(content[table], key, folder)
    if isinstance(plants := content.get("plants"), list | tuple):
        content["plants"] = [
            _with_path(_spelt_plant(plant, index), "file", folder) if isinstance(plant, Mapping) else plant
            for index, plant in enumerate(plants)
        ]
    return content


def _with_path(table: dict[str, Any], key: str, folder: Path) -> dict[str, Any]:
    name = table.get(key)
    is_matrix = key == "table" and isinstance(name, str) and "[" in name
    if not isinstance(name, str | os.PathLike) or is_matrix:
        return table
    return table | {key: folder / Path(str(name).strip().replace("\\", "/")).expanduser()}


def _spelt_plant(table: Mapping[str, Any], index: int) -> dict[str, Any]:
    try:
        return Plant.spell(table, "outputs", *PlantKeys.model_fields)
    except ValueError as error:
        raise InputError(f"plants[{index}]: {error}") from None


def with_measurements(content: dict[str, Any], power_unit: str | None, findings: Findings) -> dict[str, Any]:
    """The content with its files replaced by what they hold, and without the keys for reading them."""
    content = dict(content)
    if isinstance(content.get("plants"), list | tuple) and content["plants"]:
        if given := [key for key in ("process", "sensors") if content.get(key)]:
            raise InputError(
                f"{given[0]}: [[plants]] stands for both [process] and [[sensors]]; "
                f"remove {given[0]}, and give its keys in each plant"
            )
        content["plants"] = _with_plants(content["plants"], findings)
    elif isinstance(content.get("process"), dict | Section):
        plant = PlantReader(*_take_keys(PlantKeys, dict(content["process"]), "process"), findings)
        content["process"] = plant.process
        if plant.may_be_continuous:
            findings.warnings.append(f"process.A {_LOOKS_CONTINUOUS}")
        if isinstance(content.get("sensors"), list | tuple):
            content["sensors"] = [
                plant.sensor(f"sensors[{i}]", sensor) for i, sensor in enumerate(content["sensors"])
            ]
        if isinstance(control := content.get("control"), dict):
            content["control"] = control | {"B": plant.input_matrix(control.get("B"))}
    if isinstance(content.get("link"), dict):
        content["link"] = _with_reception(content["link"], findings)
    if isinstance(channel := content.get("channel"), dict):
        if laws.is_custom(channel.get("fading")):
            content["channel"] = _with_law(channel, findings)
        else:
            content["channel"] = _with_recording(content, power_unit, findings)
    return content


def _with_plants(tables: Sequence[Any], findings: Findings) -> list[Any]:
    """Each of [[plants]], read as a [process] and its one sensor."""
    plants, doubts = list(tables), []
    for index, table in enumerate(tables):
        if not isinstance(table, Mapping):
            continue
        own, keys = _take_keys(PlantKeys, table, name := f"plants[{index}]")
        process = {key: own.pop(key) for key in Process.model_fields if key in own}
        weight = {key: own.pop(key) for key in ["weight"] if key in own}
        reader = PlantReader(process, keys, findings, name)
        if not own.keys() & {"C", "outputs"} and (C := reader.matrix("C")) is not None:
            own["outputs"] = range(len(C))
        plants[index] = dict(reader.process) | reader.sensor(name, own) | weight
        doubts.append(reader.may_be_continuous)
    if doubts and all(doubts):  # among many discrete plants, some look continuous by chance
        findings.warnings.append(f"plants: each A {_LOOKS_CONTINUOUS}")
    return plants


def _take_keys(
    kind: type[AnySection], table: Mapping[str, Any], name: str
) -> tuple[dict[str, Any], AnySection]:
    """A table's own keys, and those for reading its file."""
    reading = {key: value for key, value in table.items() if key in kind.model_fields}
    own = {key: value for key, value in table.items() if key not in reading}
    return own, validated(kind, reading, name)


def _refuse_unused(keys: Section, name: str, *kept: str) -> None:
    if unused := sorted(keys.model_fields_set - set(kept)):
        raise InputError(
            f"{name}.{unused[0]}: applies only while a file is read; "
            f"give it together with {name}.{FILE_KEYS[name]}, or remove it"
        )


def _with_reception(table: dict[str, Any], findings: Findings) -> dict[str, Any]:
    link, keys = _take_keys(TableKeys, table, "link")
    source = link.get("table")
    if not isinstance(source, Path | Mapping) and not hasattr(source, "columns") and not keys.columns:
        _refuse_unused(keys, "link")
        return link
    bits = validated(Link, {"bits": link["bits"]} if "bits" in link else {}, "link").bits
    return link | {"table": read_reception(source, keys, bits, findings)}


def _with_law(table: dict[str, Any], findings: Findings) -> dict[str, Any]:
    channel, keys = _take_keys(ReplayKeys, table, "channel")
    given = [key for key in ("fading", "file", "quantiles") if not isinstance(channel.get(key), str | None)]
    if len(given) > 1:
        raise InputError(f"channel: {given[0]} and {given[1]} each give a law; remove one")
    if given in ([], ["quantiles"]):
        _refuse_unused(keys, "channel", *["unit"] * (keys.unit == "linear"))
        return channel
    source = channel.pop(given[0])
    is_distribution = given == ["fading"] and laws.is_distribution(source)
    if unused := sorted(keys.model_fields_set - set(["unit"] if is_distribution else laws.SAMPLE_KEYS)):
        kind = "a distribution" if is_distribution else "samples of a law"
        raise InputError(f"channel.{unused[0]}: does not apply to {kind}; remove it")
    if is_distribution:
        quantiles = laws.distribution_table(source, keys.unit)
    else:
        quantiles = laws.sample_table(source, f"channel.{given[0]}", keys, findings)
    return channel | {"fading": "custom", "quantiles": quantiles}


def _with_recording(content: dict[str, Any], power_unit: str | None, findings: Findings) -> dict[str, Any]:
    table = content["channel"]
    if power_unit is None and units.spelt(table.get("unit")) == "dBm":
        raise InputError('channel.unit: "dBm" needs a noise floor; add [radio] with noise = "-100 dBm"')
    channel, keys = _take_keys(ReplayKeys, table, "channel")
    source = channel.get("file")
    if source is None or isinstance(source, Recording):
        _refuse_unused(keys, "channel", *["unit"] * (source is None or keys.unit == "linear"))
        return channel | ({"unit": keys.unit} if keys.unit else {})
    if keys.measured_at is not None and keys.unit != "dbm":
        raise InputError('channel.measured_at: applies only with unit = "dBm"; set that, or remove it')
    hops = _hops(content, power_unit)
    nodes = tuple(node.name for hop in hops for node in (hop.sender, hop.receiver) if node.name)
    trace = Trace(source, keys, len(hops), nodes)
    gains = measured_gains(trace, hops, findings)
    if channel.get("split") is not None:
        check_training_part(validated(Channel, channel | {"file": Recording(gains)}, "channel"), hops)
    gains = without_gaps(trace, hops, gains)
    return channel | {"file": Recording(gains, links=tuple(map(str, hops)) if nodes else ())}


def _hops(content: dict[str, Any], power_unit: str | None) -> list[Hop]:
    """The links to look for, which must be known before the scenario as a whole can be validated."""

    def tables(kind: type[AnySection], key: str) -> list[AnySection]:
        given = content.get(key, ())
        if not isinstance(given, list | tuple):
            raise InputError(f"{key}: should be a table of keys, or a list of them")
        return [validated(kind, each, f"{key}[{i}]", power_unit) for i, each in enumerate(given)]

    radio = validated(Radio, content["radio"], "radio", power_unit) if power_unit else None
    sensors = tables(Plant, "plants") if content.get("plants") else tables(Sensor, "sensors")
    hops = fading_hops(sensors, tables(Relay, "relays"), radio)
    if not hops:
        raise InputError("channel.file: there is no link to replay; add a sensor whose gain is not perfect")
    return hops
