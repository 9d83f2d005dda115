"""A fitted fading law beside the gains that it was fitted to."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from agents.studies.plotting import COLOURS, figure, plain_log
from relay_gym.scenario.measured.fitting import Fit, lagged_correlation

MAX_LAG = 20
MAX_NAMED = 12  # links in the legend
_POINTS = 400  # on each link's curve
_LINK_COLOURS = COLOURS[:6]  # black is the fit's


def plot_fit(stem: Path, gains: np.ndarray, fit: Fit, links: Sequence[str]) -> None:
    """Write STEM.png and STEM.pdf. `gains` is (steps, links), with NaN for a gap."""
    fades = gains / np.where(fit.means > 0, fit.means, np.nan)
    lags = np.arange(min(MAX_LAG, len(gains) // 4) + 1)
    law = f"Rician, K = {fit.shape:.3g}" if fit.fading == "rician" else f"Nakagami, m = {fit.shape:.3g}"
    with figure(stem, 8.5, 3.3) as drawn:
        spread, memory = drawn.subplots(1, 2)
        for k, name in enumerate(links):
            look = {"color": _LINK_COLOURS[k % 6], "linestyle": ("-", "--")[k // 6 % 2], "linewidth": 0.9}
            ordered = np.sort(fades[fades[:, k] > 0, k])
            if not len(ordered):
                continue
            ranks = np.unique(np.geomspace(1, len(ordered), _POINTS).round().astype(int))
            label = name if k < MAX_NAMED else None
            spread.plot(10 * np.log10(ordered[ranks - 1]), ranks / len(ordered), label=label, **look)
            memory.plot(lags, [lagged_correlation(fades[:, [k]], lag) for lag in lags.tolist()], **look)
        low, high = spread.get_xlim()
        decibels = np.linspace(low, high, _POINTS)
        fitted = {"color": "black", "linewidth": 2}
        label = f"{law}\ncorrelation {fit.correlation:.2f}"
        spread.plot(decibels, fit.share_below(10 ** (decibels / 10)), label=label, **fitted)
        spread.set(yscale="log", ylim=(0.5 / len(gains), 1.2), title="Depth of fades")
        plain_log(spread.yaxis)
        spread.set(xlabel="gain over the link's mean (dB)", ylabel="share of steps below")
        memory.plot(lags, fit.gain_correlation(lags), **fitted)
        memory.set(xlabel="steps apart", ylabel="correlation of the gain", title="Memory")
        memory.locator_params(axis="x", integer=True)
        drawn.legend(loc="outside right upper")
