"""The keys that say how to read a file. They are used up in reading, so a loaded scenario has none."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from relay_gym.scenario import units
from relay_gym.schema import Choice, Number, Section, values


def _column(value: Any) -> str | int:
    return value.strip() if isinstance(value, str) else values.whole(value)


def _columns(value: Any) -> dict[str, str | int] | list[str | int]:
    if isinstance(value, Mapping):
        return {values.keyword(str(role)).replace("-", "_"): _column(name) for role, name in value.items()}
    return [_column(name) for name in ([value] if isinstance(value, str) else values.items(value))]


def _wanted(value: Any) -> dict[str, list[str]]:
    if not isinstance(value, Mapping):
        raise ValueError("expected columns and their values, such as {channel = 11}")
    lists = {name: [each] if isinstance(each, str) else values.items(each) for name, each in value.items()}
    return {str(name): [str(choice).strip() for choice in choices] for name, choices in lists.items()}


def _milliwatts(power: Any) -> float:
    if units.split(power)[1] is None:
        raise ValueError('needs its unit, such as "0 dBm"')
    return units.to_linear(power, "mW")


class TableKeys(Section):
    """For any table; all of those of [link]."""

    columns: Annotated[dict[str, str | int] | list[str | int], BeforeValidator(_columns)] | None = None
    where: Annotated[dict[str, list[str]], BeforeValidator(_wanted)] = Field(default_factory=dict)
    header: bool | None = None
    variable: str | None = None

    def roles(self, key: str, *known: str) -> dict[str, str | int]:
        """The columns that the user gave roles to, which must be among the `known`."""
        given = self.columns if isinstance(self.columns, dict) else {}
        if unknown := [role for role in given if role not in known]:
            raise ValueError(f"{key}.columns: unknown key {unknown[0]!r}; use {', '.join(known)}")
        return given


class ReplayKeys(TableKeys):
    """Of [channel]."""

    unit: Annotated[Literal["linear", "db", "dbm", "amplitude"], Choice] | None = None
    measured_at: Annotated[float, BeforeValidator(_milliwatts), Field(gt=0)] | None = None
    step: Annotated[Number, Field(gt=0)] | None = None
    time_format: str | None = None
    clock: Annotated[Literal["check", "trust", "ignore"], Choice] = "check"
    gaps: Annotated[Literal["hold", "outage"], Choice] | None = None
    missing: Annotated[tuple[Number, ...], BeforeValidator(values.items)] = ()


class PlantKeys(Section):
    """Of [process]."""

    file: Any = None
    names: dict[Annotated[Literal["a", "b", "c", "q", "r", "g", "e"], Choice], str] = Field(
        default_factory=dict
    )
    continuous: bool | None = None
    dt: Annotated[Number, Field(gt=0)] | None = None
