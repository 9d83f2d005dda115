"""Random logs, each disturbed in one way, which must give the same replay or a refusal with the line."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import Row
from relay_gym import InputError, Scenario

SEEDS = 100
NETWORK = {
    "power_budget": "0 dBm",
    "radio": {"noise": "-100 dBm"},
    "process": {"A": 0.9, "Q": 1},
    "sensors": [{"C": 1, "R": 1, "node": "a"}, {"C": 1, "R": 1, "node": "b"}],
}
DISTURBANCES = ("shuffled", "reversed", "jittered", "a stray row", "another zone", "another unit")
_END_OF_SUMMER_TIME = 1_729_990_800  # in Europe, 2024


def outcome(disturbance: str, seed: int, folder: Path) -> str:
    """For one log: "same", "named" for a refusal with the stray row's line, "refused" or "wrong"."""
    rng = np.random.default_rng(seed)
    steps, period, is_log = int(rng.integers(60, 400)), float(rng.choice([0.25, 1, 15, 600])), seed % 2 == 0
    rssi = rng.normal(-70, 6, (steps, 2)).round(1)
    rssi[1:-1][rng.random((steps - 2, 2)) < rng.choice([0, 0.2])] = np.nan
    rows = pd.DataFrame(rssi, columns=["a", "b"])
    rows.insert(0, "time", _END_OF_SUMMER_TIME + period * (np.arange(steps) - steps // 2))
    if is_log:
        rows = rows.melt("time", var_name="src", value_name="rssi").dropna()
        rows["time"] += (rows["src"] == "b") * period * rng.choice([0, 0.2, 0.6])
        rows = rows.sort_values("time")
    rows, stray_line = _disturbed(rows.reset_index(drop=True), disturbance, period, rng)
    rows.to_csv(folder / "log.csv", index=False)
    keys = {"fading": "replay", "file": folder / "log.csv", "unit": "dBm", "measured_at": "0 dBm"}
    keys |= {"gaps": "outage", "step": period if seed % 4 < 2 else None}
    try:
        gains = Scenario.load(NETWORK, channel=keys).channel.recorded("training")
    except InputError as error:
        return "named" if f"line {stray_line}," in str(error) else "refused"
    expected = np.nan_to_num(10 ** (rssi / 10))
    return "same" if gains.shape == expected.shape and np.allclose(gains, expected, atol=0) else "wrong"


def _disturbed(
    rows: pd.DataFrame, disturbance: str, period: float, rng: np.random.Generator
) -> tuple[pd.DataFrame, int | None]:
    """The rows, and the line of a stray one."""
    times = rows["time"]
    if disturbance == "shuffled":
        rows = rows.sample(frac=1, random_state=rng)
    elif disturbance == "reversed":
        rows = rows[::-1]
    elif disturbance == "jittered":
        jitter = rng.uniform(-1, 1, len(rows)) * rng.choice([0.005, 0.05, 0.2])
        jitter[rng.integers(len(rows))] += rng.uniform(0, 0.25)
        rows["time"] = times + period * jitter
    elif disturbance == "a stray row":
        row, far = int(rng.integers(len(rows))), np.ptp(times) * rng.choice([1, 30])
        rows.loc[row - 0.5] = rows.loc[row]
        rows.loc[row - 0.5, "time"] = rng.choice([0, times.min() - far, times.max() + far])
        return rows.sort_index(), row + 2
    elif disturbance == "another zone":
        local = pd.to_datetime(times, unit="s", utc=True).dt.tz_convert(
            str(rng.choice(["Europe/Paris", "Europe/London", "Asia/Kolkata"]))
        )
        rows["time"] = local.dt.strftime("%Y-%m-%d %H:%M:%S.%f" + rng.choice([" %Z", "%z", " %z %Z"]))
    else:
        unit, scale = [("ms", 1e3), ("us", 1e6), ("min", 1 / 60)][rng.integers(3)]
        rows["time"] = times * scale
        in_watts = rng.random() < 0.5
        for name in {"rssi", "a", "b"} & set(rows):
            rows[name] = rows[name] - 30 if in_watts else 10 ** (rows[name] / 10)
            rows = rows.rename(columns={name: f"{name} ({'dBW' if in_watts else 'mW'})"})
        rows = rows.rename(columns={"time": f"time ({unit})"})
    return rows, None


def disturbed_logs() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        counts = Counter(outcome(each, seed, Path(folder)) for each in DISTURBANCES for seed in range(SEEDS))
    right = counts["same"] + counts["named"]
    yield Row(
        "disturbed logs that give the same replay, or a refusal with the line",
        f"{right} of {counts.total()}",
        "all",
        right == counts.total(),
    )
