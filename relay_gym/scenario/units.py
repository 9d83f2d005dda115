"""Powers in dBm, mW or W. A scenario holds each as a float in one linear unit: W, or else mW."""

import math
import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainSerializer, SerializationInfo, ValidationInfo

from relay_gym.schema import values

MILLIWATTS = {"W": 1e3, "mW": 1.0, "uW": 1e-3, "nW": 1e-6, "pW": 1e-9}
DECIBELS_OVER = {"dBW": "W", "dBm": "mW"}
_SPELLINGS = {unit.lower(): unit for unit in (*MILLIWATTS, *DECIBELS_OVER)}
_WITH_UNIT = re.compile(r"(?i)(.*[\d.]) ?(dbm|dbw|[munp]?w)")


def spelt(unit: Any) -> Any:
    """A unit of power in its own case; anything else as it is."""
    return _SPELLINGS.get(values.keyword(unit), unit) if isinstance(unit, str) else unit


def split(power: Any) -> tuple[Any, str | None]:
    """The amount and the unit of a text such as "-20 dBm". A bare number has no unit."""
    if not isinstance(power, str):
        return power, None
    found = _WITH_UNIT.fullmatch(re.sub("[\u00b5\u03bc]", "u", values.plain(power)))
    return (found[1], spelt(found[2])) if found else (power, None)


def shown_unit(power: Any) -> str:
    """The unit for results, given the budget as the user wrote it."""
    unit = split(power)[1]
    return "dBm" if unit in DECIBELS_OVER else "W" if unit == "W" else "mW"


def linear_unit(shown: str) -> str:
    return DECIBELS_OVER.get(shown, shown)


def to_linear(power: Any, shown: str | None) -> float:
    """A power in the linear unit of a scenario whose results are in `shown`; None is one without [radio]."""
    amount, unit = split(power)
    amount = values.number(amount)
    if unit is None:
        if shown and amount < 0:
            raise ValueError(f'a bare number is in {linear_unit(shown)}; for dBm write "{amount:g} dBm"')
        return amount
    if shown is None:
        raise ValueError(f'a power in {unit} needs a noise floor; add [radio] with noise = "-100 dBm"')
    if unit in DECIBELS_OVER:
        if abs(amount) > values.MAX_DECIBELS:
            raise ValueError(f"{amount:g} {unit} is out of range; the limit is {values.MAX_DECIBELS} {unit}")
        amount = 10 ** (amount / 10)
    return amount * (MILLIWATTS[linear_unit(unit)] / MILLIWATTS[linear_unit(shown)])


def decibels(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio > 0 else -math.inf


def format_power(power: float, shown: str | None) -> str:
    if shown == "dBm":
        return f"{round(decibels(power), 1) + 0.0:.1f} dBm"  # adding 0 turns -0.0 into 0.0
    return f"{power:.4g} {shown}" if shown else f"{power:g}"


def _read(power: Any, info: ValidationInfo) -> float:
    return to_linear(power, (info.context or {}).get("power_unit"))


def _write(power: float, info: SerializationInfo) -> float | str:
    shown = (info.context or {}).get("power_unit")
    return f"{power!r} {linear_unit(shown)}" if shown else power


# The type of every key that is a power. `Scenario` passes its unit as the context, both ways.
Power = Annotated[
    float, BeforeValidator(_read), Field(ge=0, le=values.MAX_MAGNITUDE), PlainSerializer(_write)
]
