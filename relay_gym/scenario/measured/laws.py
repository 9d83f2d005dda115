"""A user's own fading law, from a SciPy distribution or from samples, as a table of `quantiles`."""

import difflib
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from relay_gym.errors import InputError
from relay_gym.fading.custom import mean_of
from relay_gym.runtime.progress import task
from relay_gym.scenario.measured import quantiles
from relay_gym.scenario.measured.findings import Findings
from relay_gym.scenario.measured.keys import ReplayKeys
from relay_gym.scenario.measured.levels import UNIT_NAMES, as_power, check_unit_is_given, linear_values
from relay_gym.scenario.measured.traces import Trace
from relay_gym.schema import values

SAMPLE_KEYS = ("unit", "columns", "where", "header", "variable", "missing", "gaps")
FEWEST_SAMPLES = 20
_FEW_SAMPLES = 1000
_NEGLIGIBLE = 1e-12  # a probability
_MOST_ATOMS = 2**20
_AMPLITUDE_LAWS = re.compile(r"(?i)\b(rayleigh|rice|nakagami)\b")


def is_custom(fading: Any) -> bool:
    """Whether a value of `channel.fading` stands for a law of the user's own."""
    if isinstance(fading, str):
        return values.keyword(fading) == "custom"
    return fading is not None and not np.isscalar(fading)


def is_distribution(source: Any) -> bool:
    return isinstance(source, Mapping) or hasattr(source, "cdf")


def distribution_table(source: Any, unit: str | None) -> np.ndarray:
    """Of a SciPy distribution of either kind, or of a table that names one."""
    try:
        with task("tabulating the fading law"), np.errstate(all="ignore"):
            law = _named(source) if isinstance(source, Mapping) else source
            median = _median(law)
            if unit is None:
                _refuse_amplitudes(law)
            tabulate = _discrete if _is_discrete(law, median) else _continuous
            return tabulate(law, median, unit)
    except ValueError as error:
        raise InputError(f"channel.fading: {error}") from None


def _named(table: Mapping[str, Any]) -> Any:
    from scipy import stats

    parameters = {str(key).strip(): value for key, value in table.items()}
    naming = next((key for key in parameters if key.lower() == "distribution"), None)
    if naming is None:
        raise ValueError('a table must name a law of scipy.stats, as {distribution = "gamma", a = 2} does')
    name = str(parameters.pop(naming)).strip().lower()
    kinds = stats.rv_continuous, stats.rv_discrete
    families = {key: each for key, each in vars(stats).items() if isinstance(each, kinds)}
    if name not in families:
        close = difflib.get_close_matches(name, families, n=1)
        raise ValueError(f"scipy.stats has no {name!r}" + (f"; did you mean {close[0]!r}?" if close else ""))
    family = families[name]
    shapes = re.findall(r"\w+", family.shapes or "")
    known = [*shapes, "loc", *["scale"] * isinstance(family, stats.rv_continuous)]
    # A key may be in any case, but its own spelling comes first: hypergeom has both n and N.
    spelt = {key.lower(): key for key in known} | {key: key for key in known}
    given = {spelt.get(key) or spelt.get(key.lower(), key): value for key, value in parameters.items()}
    if len(given) < len(parameters) or not set(shapes) <= given.keys() <= set(known):
        raise ValueError(f"{name} takes {', '.join(known)}; got {', '.join(parameters) or 'none'}")
    return family(**{key: values.number(value) for key, value in given.items()})


def _median(law: Any) -> float:
    try:
        median = law.median()
    except (TypeError, AttributeError):
        raise ValueError("give a law of one variable with its parameters, such as stats.gamma(2)") from None
    if np.size(median) != 1:
        raise ValueError("its parameters are arrays; give numbers, as all links share one law")
    if np.isnan(median):
        raise ValueError("SciPy gives NaN for its median; check that its parameters are in range")
    return np.asarray(median, dtype=float).item()


def _is_discrete(law: Any, median: float) -> bool:
    """Classic laws have a pmf or a pdf. Random variables have both, and at an atom the pdf is infinite."""
    return hasattr(law, "pmf") and (not hasattr(law, "pdf") or bool(np.isinf(law.pdf(median))))


def _refuse_amplitudes(law: Any) -> None:
    """SciPy's laws with the names of fading describe |h|, and taken as |h|^2 would fade far too little."""
    name = getattr(getattr(law, "dist", law), "name", None) or str(law)
    if (found := _AMPLITUDE_LAWS.search(name)) and "**" not in name:
        raise ValueError(
            f"SciPy's {found[0]} is a law of the amplitude, and a gain is a power; "
            'set channel.unit = "amplitude" to square it, or "linear" to take it as it is'
        )


def _refuse_negative(chance: float, unit: str | None) -> None:
    if chance > _NEGLIGIBLE and unit not in UNIT_NAMES:
        raise ValueError(
            f"it is negative with probability {chance:.3g}, which no gain is; "
            'truncate it at 0, or for decibels set channel.unit = "dB"'
        )


def _continuous(law: Any, median: float, unit: str | None) -> np.ndarray:
    def cdf(gain: np.ndarray) -> np.ndarray:
        x = 10 * np.log10(gain) if unit in UNIT_NAMES else np.sqrt(gain) if unit == "amplitude" else gain
        levels = np.ravel(law.cdf(x))
        if (unknown := np.isnan(levels)).any():
            raise ValueError(f"its cdf is NaN at {x[unknown][0]:.3g}; give samples of it instead")
        return levels

    _refuse_negative(np.asarray(law.cdf(-np.finfo(float).tiny)).item(), unit)
    typical = as_power(np.array(median), unit).item()
    if typical < 1 / values.MAX_MAGNITUDE:  # most of it is an atom at 0
        typical = as_power(np.array(law.mean()), unit).item()
    if not 1 / values.MAX_MAGNITUDE <= typical <= values.MAX_MAGNITUDE:
        raise ValueError(f"its typical gain, {typical:.3g}, is out of range; scale it to about 1")
    return quantiles.from_cdf(cdf, typical)


def _atoms(law: Any, median: float) -> tuple[np.ndarray, np.ndarray]:
    """A discrete law's ascending values and their chances, but for a negligible rest."""
    low, high = map(float, law.support())
    family = getattr(law, "dist", law)
    if hasattr(family, "xk"):  # from rv_discrete(values=...), and perhaps shifted
        return family.xk + (low - family.xk[0]), family.pk
    for reach in 4 ** np.arange(3, 1 + math.log(_MOST_ATOMS, 4)):
        points = np.arange(max(low, median - reach), min(high, median + reach) + 0.5)
        # After a shift by a fraction, rounding can make the pmf miss its own values.
        chances = law.pmf(points) if median.is_integer() else law.cdf(points + 0.5) - law.cdf(points - 0.5)
        if 1 - chances.sum() < _NEGLIGIBLE:
            return points, chances
    mean = float(law.mean())
    if not math.isfinite(mean):
        raise ValueError("its mean is infinite; fades are scaled to a mean of 1, so truncate it")
    if not abs(points @ chances - mean) <= 1e-3 * abs(mean):
        raise ValueError(f"it is spread over more than {_MOST_ATOMS:,} values; give a continuous law")
    return points, chances


def _discrete(law: Any, median: float, unit: str | None) -> np.ndarray:
    points, chances = _atoms(law, median)
    _refuse_negative(chances[points < 0].sum(), unit)
    kept = (points >= 0) | (unit in UNIT_NAMES)
    table = quantiles.from_atoms(as_power(points[kept].astype(float), unit), chances[kept])
    bulk = table[: np.searchsorted(table[:, 0], 1 - 1e3 * _NEGLIGIBLE) + 1]
    if not mean_of(table) <= 2 * mean_of(bulk) < math.inf:  # as it may be in decibels
        raise ValueError("its mean is infinite, or nearly; fades are scaled to a mean of 1, so truncate it")
    return table


def sample_table(source: Any, key: str, keys: ReplayKeys, findings: Findings) -> np.ndarray:
    """Of samples in a file or an array, which the scenario gave under `key`. Each is equally likely."""
    trace = Trace(source, keys, links=1, key=key)
    name = trace.table.source
    if trace.is_log:
        raise InputError(
            f"{name}: is a log of packets, where the deepest fades have no row; replay it, or take "
            'its values as they are with channel.columns = ["rssi"] and one link in channel.where'
        )
    if not trace.series:
        raise InputError(f"{name}: has no column of gains; name one with channel.columns")
    if len(trace.series) > 1:
        raise InputError(
            f"{name}: has {len(trace.series)} columns of numbers, and all links share one law; choose one "
            "with channel.columns, or divide each by its mean and join them"
        )
    check_unit_is_given(trace, trace.series)
    gains = linear_values(trace, trace.series[0])
    if (gaps := np.isnan(gains)).any() and keys.gaps != "outage":
        raise InputError(
            f"{trace.place(trace.series[0], int(gaps.argmax()))}: is NaN or missing, as are {gaps.sum():,} "
            f'of {len(gaps):,} samples; remove them, or set channel.gaps = "outage" to count them as gain 0'
        )
    gains = np.where(gaps, 0.0, gains)
    if len(gains) < FEWEST_SAMPLES:
        raise InputError(
            f"{name}: {len(gains)} samples are too few for a law; give {FEWEST_SAMPLES} or more, "
            "or for a few exact values a discrete distribution or channel.quantiles"
        )
    if keys.unit is None and 5 < np.median(gains) < 200 and gains.std() < gains.mean() / 2:
        raise InputError(
            f"{name}: values from {gains.min():.3g} to {gains.max():.3g} look like decibels; set "
            'channel.unit = "dB" (and negate path losses), or "linear" if they are power gains'
        )
    findings.notes += trace.table.notes
    if len(gains) < _FEW_SAMPLES:
        findings.warnings.append(
            f"{name}: {len(gains)} samples show no fade rarer than 1 in {len(gains)}, so outage may look "
            "better than it is"
        )
    change = gains - gains.mean()
    if change[1:] @ change[:-1] > max(0.3, 4 / math.sqrt(len(gains))) * (change @ change):
        findings.warnings.append(f"{name}: successive samples are correlated, but are drawn independently")
    return quantiles.from_atoms(*np.unique(gains, return_counts=True))
