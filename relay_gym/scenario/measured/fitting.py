"""The fading law that best describes measured gains: Rician or Nakagami, with a correlation."""

from typing import NamedTuple

import numpy as np

from relay_gym.errors import InputError
from relay_gym.fading.nakagami import NAKAGAMI_RANGE
from relay_gym.fading.rician import MAX_K_FACTOR

MIN_SAMPLES = 20
MIN_PAIRS = 10  # for a correlation
MAX_FITTED = 100_000  # samples; more would only cost time
MAX_CORRELATION = 0.999
_DEEPEST_FADE = 1e-12  # stands for a recorded 0, which no law gives a density


class Fit(NamedTuple):
    """One law for all links, as a scenario has. A fade is a link's gain over its mean."""

    fading: str  # "rician" or "nakagami"
    shape: float  # Rician K or Nakagami m
    correlation: float  # of the scattered amplitude, from one step to the next
    means: np.ndarray  # (links,)

    def channel(self) -> dict[str, str | float]:
        """The keys of [channel]."""
        key = "k_factor" if self.fading == "rician" else "m"
        return {
            "fading": self.fading,
            key: float(f"{self.shape:.4g}"),
            "correlation": round(self.correlation, 4),
        }

    def share_below(self, fade: np.ndarray) -> np.ndarray:
        """The distribution function of a fade."""
        from scipy.special import chndtr, gammainc

        if self.fading == "rician":
            return chndtr(2 * (self.shape + 1) * fade, 2, 2 * self.shape)
        return gammainc(self.shape, self.shape * fade)

    def gain_correlation(self, lag: np.ndarray) -> np.ndarray:
        """The correlation of power gains that are `lag` steps apart."""
        rho, sight = self.correlation**lag, self.shape if self.fading == "rician" else 0
        return (rho**2 + 2 * sight * rho) / (1 + 2 * sight)


def fit_fading(gains: np.ndarray) -> Fit:
    """Fit (steps, links) gains, with NaN for a gap.

    Each law's shape is fitted to the pooled fades by maximum likelihood, and the likelier law is kept.
    The correlation is the one that gives the gains' own correlation from one step to the next.
    """
    from scipy.optimize import minimize_scalar

    means = np.nanmean(gains, axis=0)
    fades = gains[:, means > 0] / means[means > 0]
    pooled = np.maximum(fades[~np.isnan(fades)], _DEEPEST_FADE)
    if len(pooled) < MIN_SAMPLES:
        raise InputError(f"a fit needs at least {MIN_SAMPLES} values, not {len(pooled)}; shorten the step")
    if len(pooled) > MAX_FITTED:
        pooled = np.random.default_rng(0).choice(pooled, MAX_FITTED, replace=False)

    def likeliest(law: str) -> tuple[float, str, float]:
        log_density, shapes = _LAWS[law]
        best = minimize_scalar(
            lambda x: -log_density(pooled, np.expm1(x)).mean(), bounds=np.log1p(shapes), method="bounded"
        )
        return best.fun, law, float(np.expm1(best.x))

    _, law, shape = min(map(likeliest, _LAWS))
    # Solve rho^2 + 2 K rho = (1 + 2 K) c, the inverse of `gain_correlation`.
    c, sight = np.fmax(lagged_correlation(fades, 1), 0), shape if law == "rician" else 0
    rho = np.sqrt(sight**2 + (1 + 2 * sight) * c) - sight
    return Fit(law, shape, min(float(rho), MAX_CORRELATION), means)


def lagged_correlation(fades: np.ndarray, lag: int) -> float:
    """Of (steps, links) fades of mean 1 that are `lag` steps apart, pooled over links; NaN from too few."""
    early, late = fades[: len(fades) - lag] - 1, fades[lag:] - 1
    both = ~np.isnan(early + late)
    if both.sum() < MIN_PAIRS:
        return np.nan
    spread = np.sqrt((early[both] ** 2).sum() * (late[both] ** 2).sum())
    return float((early[both] * late[both]).sum() / spread) if spread else 0.0


def _rician_log_density(fade: np.ndarray, k: float) -> np.ndarray:
    from scipy.special import i0e

    bessel = np.log(i0e(2 * np.sqrt(k * (k + 1) * fade)))
    return np.log1p(k) - (np.sqrt((k + 1) * fade) - np.sqrt(k)) ** 2 + bessel


def _nakagami_log_density(fade: np.ndarray, m: float) -> np.ndarray:
    from scipy.special import gammaln

    return m * np.log(m) - gammaln(m) + (m - 1) * np.log(fade) - m * fade


_LAWS = {
    "rician": (_rician_log_density, (0.0, MAX_K_FACTOR)),
    "nakagami": (_nakagami_log_density, NAKAGAMI_RANGE),
}
