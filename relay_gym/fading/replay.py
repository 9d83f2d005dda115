"""Trace-driven fading: measured gains, replayed in a loop from a random row."""

from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from relay_gym.fading import jit
from relay_gym.fading.law import AMPLITUDES, Arrays, ChannelMemory, Law, Posterior
from relay_gym.schema import Choice, Number, Unit

_LATE_BINS = 16
_MOST_ROWS = 2**15  # from which the coherence time is estimated


class Recording:
    """Measured linear power gains, (steps, fading links); equal to another with the same numbers."""

    links: tuple[str, ...] = ()  # such as "20 -> 0", if the columns were chosen by their nodes

    def __init__(self, gains: np.ndarray, links: tuple[str, ...] = ()) -> None:
        self.links = links
        self.gains = np.array(gains, dtype=float, order="C")
        self.gains.flags.writeable = False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recording) and np.array_equal(self.gains, other.gains)

    def __hash__(self) -> int:
        return hash(self.gains.shape)

    def part(self, name: str, split: float | None) -> np.ndarray:
        """The gains for "training" or for "testing": all of them if there is no split."""
        if split is None:
            return self.gains
        cut = round(split * len(self.gains))
        return self.gains[:cut] if name == "training" else self.gains[cut:]


def correlation_time(series: np.ndarray) -> float:
    """The integrated autocorrelation time, in rows, of the columns of `series` taken together.

    Their mean autocorrelation is summed up to the first lag at which it is no longer positive.
    """
    varying = series[:, series.std(axis=0) > 1e-9 * np.abs(series).max(axis=0)]
    if not varying.size:
        return 1.0
    standard = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    spectrum = np.square(np.abs(np.fft.rfft(standard, axis=0))).mean(axis=1)
    correlation = np.fft.irfft(spectrum, len(series)) / len(series)
    return float(1 + 2 * correlation[1 : np.argmax(correlation <= 0)].sum())


def _empirical_weights(amplitude: np.ndarray) -> np.ndarray:
    """Weights on 0 and then AMPLITUDES for a sample. Each positive value is shared by its two neighbours."""
    size = len(AMPLITUDES)
    place = np.interp(amplitude[amplitude > 0], AMPLITUDES, np.arange(size))
    below = np.minimum(place.astype(int), size - 2)
    upper_share = place - below
    counts = np.bincount(below, 1 - upper_share, size) + np.bincount(below + 1, upper_share, size)
    return np.append(np.count_nonzero(amplitude == 0), counts) / len(amplitude)


def _pick_row(rows: int, cursor: np.ndarray, stream: np.ndarray, start: int, stop: int) -> None:
    for j in jit.span(start, stop):
        cursor[j] = int(jit.uniform(stream, j) * rows)


def _read_row(
    recording: np.ndarray, cursor: np.ndarray, links: np.ndarray, fade: np.ndarray, start: int, stop: int
) -> None:
    for j in jit.span(start, stop):
        for link in links:
            fade[link, j] = recording[cursor[j], link]
        cursor[j] = (cursor[j] + 1) % len(recording)


class Replay(Law):
    """As loaded, `file` holds gains. After `on_links` it holds fades, with a column for every link."""

    has_rare_fades: ClassVar[bool] = False

    file: Recording = Field(description='file = "gains.csv"')
    unit: Unit = "linear"
    split: Annotated[Number, Field(gt=0, lt=1)] | None = None
    part: Annotated[Literal["training", "testing"], Choice] = "training"

    def check(self) -> None:
        if self.split is None:
            if self.part != "training":
                raise ValueError(
                    "part applies only to a replay with a split; set split = 0.7, or remove part"
                )
            return
        training, testing = self._training, self.file.part("testing", self.split)
        if not len(training) or not len(testing):
            raise ValueError("split leaves one part with no steps; move it, or use a longer recording")
        # Gains are replayed as multiples of their mean in training, so that mean must not be 0.
        if len(late := np.flatnonzero(testing.any(axis=0) & ~training.any(axis=0))):
            raise ValueError(
                f"split: link {late[0]} of the recording is silent throughout the training part; "
                "raise split, or leave that link out"
            )

    @property
    def _training(self) -> np.ndarray:
        return self.file.part("training", self.split)

    @property
    def _replayed(self) -> np.ndarray:
        return self.file.part(self.part, self.split)

    @property
    def memory(self) -> ChannelMemory:
        return ChannelMemory.OTHER

    @property
    def coherence_time(self) -> float:
        return correlation_time(np.sqrt(self._replayed[:_MOST_ROWS]))

    @property
    def period(self) -> int:
        return len(self._replayed)

    def allocate(self, links: int, copies: int) -> tuple[np.ndarray, ...]:
        return (np.zeros(copies, np.int64),)

    def start(self, arrays: Arrays) -> list[jit.Stage]:
        return [jit.stage(_pick_row, self.period, *arrays.state, arrays.stream), *self.advance(arrays)]

    def advance(self, arrays: Arrays) -> list[jit.Stage]:
        return [jit.stage(_read_row, self._replayed, *arrays.state, arrays.links, arrays.fade)]

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return np.take_along_axis(np.sort(self._replayed, axis=0), (levels * self.period).astype(int), axis=0)

    def points(self, levels: np.ndarray) -> np.ndarray:
        """Whole rows, as recorded links may fade together."""
        return self._replayed[(levels[:, 0] * self.period).astype(int)]

    def posterior(self, delay: int) -> Posterior:
        """Each link's empirical law in each quantile bin of its late amplitude, from the training part."""
        amplitude = np.sqrt(self._training)
        late = np.roll(amplitude, delay, axis=0)
        weights, centres = [], []
        for k in range(amplitude.shape[1]):
            for rows in np.array_split(np.argsort(late[:, k]), min(_LATE_BINS, len(late)) if delay else 1):
                weights.append(_empirical_weights(amplitude[rows, k]))
                centres.append(late[rows, k].mean())
        by_link = np.reshape(centres, (late.shape[1], -1))
        return Posterior(np.append(0, AMPLITUDES), np.array(weights), by_link)

    def mean_gains(self, stated: np.ndarray, noise: float) -> np.ndarray:
        means = stated / noise
        means[np.isfinite(means)] = (self._training / noise).mean(axis=0)
        return means

    def on_links(self, mean: np.ndarray, noise: float) -> Self:
        fades, recorded = np.ones((len(self.file.gains), len(mean))), np.isfinite(mean)
        fades[:, recorded] = self.file.gains / noise / np.where(mean[recorded] > 0, mean[recorded], 1)
        return self.model_copy(update={"file": Recording(fades)})

    def reordered(self, columns: np.ndarray) -> Self:
        return self.model_copy(update={"file": Recording(self.file.gains[:, columns])})
