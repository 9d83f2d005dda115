"""What every table of a scenario shares: the types of its keys, their spelling, and its error messages."""

import difflib
import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationError,
    model_validator,
)

from relay_gym.schema import values
from relay_gym.schema.values import MAX_MAGNITUDE

Number = Annotated[float, BeforeValidator(values.number), Field(ge=-MAX_MAGNITUDE, le=MAX_MAGNITUDE)]
Whole = Annotated[int, BeforeValidator(values.whole)]
Gain = Annotated[
    float, BeforeValidator(values.gain), PlainSerializer(lambda g: "perfect" if g == math.inf else g)
]
Matrix = Annotated[tuple[tuple[Number, ...], ...], BeforeValidator(values.matrix)]
Position = Annotated[tuple[Number, ...], BeforeValidator(values.row), Field(min_length=2, max_length=2)]
NodeName = Annotated[str, BeforeValidator(values.node_name)]
Choice = BeforeValidator(values.keyword)
Unit = Annotated[Literal["linear", "db"], Choice]


class Section(BaseModel):
    """A frozen table whose keys may come in any case."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def spell(cls, content: Mapping[Any, Any], *other_keys: str) -> dict[str, Any]:
        """The same content under the keys' own spelling; an unknown or repeated key is an error."""
        names = {name.lower().replace("_", ""): name for name in (*cls.model_fields, *other_keys)}
        result: dict[str, Any] = {}
        for key, value in content.items():
            folded = re.sub(r"[\s_-]", "", str(key).lower())
            if folded not in names:
                close = difflib.get_close_matches(folded, names, n=1)
                fix = f"did you mean {names[close[0]]!r}?" if close else f"use {', '.join(names.values())}"
                raise ValueError(f"unknown key {key!r}; {fix}")
            if names[folded] in result:
                raise ValueError(f"the key {names[folded]!r} is given twice; keep one")
            result[names[folded]] = value
        return result

    @model_validator(mode="before")
    @classmethod
    def _respell(cls, content: Any) -> Any:
        return cls.spell(content) if isinstance(content, Mapping) else content

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle from before a key existed gets that key's default."""
        stored = state["__dict__"]
        filled = {
            key: stored[key] if key in stored else field.get_default(call_default_factory=True)
            for key, field in type(self).model_fields.items()
        }
        super().__setstate__(state | {"__dict__": filled})

    def _only_with(self, choice: str, **keys: str) -> None:
        """Refuse a key that the chosen model would ignore."""
        for key, needed in keys.items():
            if getattr(self, key) != type(self).model_fields[key].default and getattr(self, choice) != needed:
                raise ValueError(f'{key} applies only with {choice} = "{needed}"; set that, or remove {key}')


AnySection = TypeVar("AnySection", bound=Section)


def validated(kind: type[AnySection], content: Any, table: str, power_unit: str | None = None) -> AnySection:
    """The content as a `kind`, or a ValueError that names the first wrong key as one of `table`."""
    try:
        return kind.model_validate(content, context={"power_unit": power_unit})
    except ValidationError as error:
        raise ValueError(_explain(error, table)) from None


def _explain(error: ValidationError, table: str) -> str:
    first = error.errors(include_url=False)[0]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in first["loc"])
    key = (table + key).lstrip(".")
    message = first["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if first["type"] == "missing":
        message = "is missing; add it (`relay-gym scenario new` writes an example)"
    elif first["type"] in ("model_type", "tuple_type"):
        message = "should be a table of keys, or a list of them; see `relay-gym scenario new`"
    elif first["type"] != "value_error" and isinstance(first["input"], str | int | float):
        message += f", got {first['input']!r}"
    # A table's own check may begin with the key within it that is wrong.
    joint = "." if re.match(r"\w+: ", message) and key.endswith("]") else ": "
    return f"{key}{joint}{message}" if key else message
