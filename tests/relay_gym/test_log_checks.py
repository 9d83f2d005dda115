"""The check of a log's times and values: a disturbed log gives the same replay, or names the line."""

import bz2
import gzip
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from benchmarks.disturbed_logs import DISTURBANCES, NETWORK, outcome
from relay_gym import InputError
from relay_gym.runtime import memory
from relay_gym.scenario import load_with_findings
from relay_gym.scenario.measured import sources, text

STEPS = 1000
RSSI = np.random.default_rng(0).normal(-70, 4, (STEPS, 2)).round(1)
GAINS = 10 ** (RSSI / 10)
SECONDS = np.arange(STEPS, dtype=float)


@pytest.fixture
def read(tmp_path):
    """The gains and the notes. A frame is written as CSV, and a mapping as a MAT file."""

    def read(content, **keys):
        path = tmp_path / "log"
        if isinstance(content, dict):
            savemat(path, content, appendmat=False)
        elif isinstance(content, pd.DataFrame):
            content.to_csv(path, index=False)
        elif content is not None:
            path.write_bytes(content)
        keys = {"fading": "replay", "file": path, "unit": "dBm", "measured_at": "0 dBm"} | keys
        scenario, findings = load_with_findings(NETWORK, {"channel": keys})
        return scenario.channel.file.gains, " ".join(findings.notes)

    return read


def packets(times=SECONDS, name="time", rssi=RSSI):
    """Step k is on the lines 2 k + 2 and 2 k + 3."""
    return pd.DataFrame({name: np.repeat(times, 2), "src": ["a", "b"] * len(times), "rssi": rssi.ravel()})


def columns(times=SECONDS, name="time"):
    return pd.DataFrame({name: times, "a": RSSI[:, 0], "b": RSSI[:, 1]})


@pytest.mark.parametrize("disturbance", DISTURBANCES)
def test_a_disturbed_log_gives_the_same_replay_or_names_the_line(tmp_path, disturbance):
    outcomes = {outcome(disturbance, seed, tmp_path) for seed in range(8)}
    assert outcomes == {"named" if disturbance == "a stray row" else "same"}


@pytest.mark.parametrize("period", [1, 1.024, 0.09765625])
@pytest.mark.parametrize(("late", "delay"), [(0, 0.15), (500, 0.15), (500, 0.7), (999, 0.4)])
def test_a_complete_log_has_no_gaps(read, period, late, delay):
    log = packets(SECONDS * period)
    log["time"] += period * np.random.default_rng(1).normal(0, 0.005, len(log))
    log.loc[2 * late, "time"] += period * delay
    assert_allclose(read(log)[0], GAINS)


def test_jitter_does_not_move_samples_between_longer_steps(read):
    log = packets()
    log["time"] += np.random.default_rng(1).normal(0, 0.02, len(log))
    assert_allclose(read(log, step=5)[0], GAINS.reshape(-1, 5, 2).mean(axis=1))


def test_a_slow_clock_leaves_only_the_gaps_that_it_must(read):
    log = packets(SECONDS * 1.0025)
    log["time"] += np.random.default_rng(1).normal(0, 0.02, len(log))
    gains = read(log, step=1, gaps="outage")[0]
    assert len(gains) == 1002
    assert_allclose(gains[gains[:, 0] > 0, 0], GAINS[:, 0])


CYCLES = {
    "8 bits": (np.arange(200, 1200) % 256, "seq", None),
    "16 bits": (np.arange(65_000, 66_000) % 2**16, "fcnt", None),
    "32 bits of ms": ((2**32 - 300_000 + 1000 * np.arange(STEPS)) % 2**32, "millis", None),
    **{
        spelling: (
            pd.date_range("2023-12-31 23:55", periods=STEPS, freq="s").strftime(spelling),
            "time",
            given,
        )
        for spelling, given in [
            ("%H:%M:%S", None),
            ("%I:%M:%S %p", None),
            ("%M:%S.%f", None),
            ("%H%M%S", "%H%M%S"),
            ("%b %d %H:%M:%S", "%b %d %H:%M:%S"),
        ]
    },
}


@pytest.mark.parametrize("clock", CYCLES)
def test_times_that_start_again_are_counted_on(read, clock):
    times, name, spelling = CYCLES[clock]
    log = packets(times, name)
    for rows in (log, log[::-1], log.sort_values("src", kind="stable"), columns(times, name)[::-1]):
        gains, notes = read(rows, time_format=spelling)
        assert_allclose(gains, GAINS)
        assert "starts again" in notes
    with pytest.raises(InputError, match=r"line \d+"):
        read(log.sample(frac=1, random_state=0), time_format=spelling)


@pytest.mark.parametrize("restart", [600, 300, 990])
@pytest.mark.parametrize("name", ["time", "seq"])
def test_a_restart_is_named_and_a_key_settles_it(read, name, restart):
    times = np.append(np.arange(restart), np.arange(STEPS - restart))
    with pytest.raises(InputError, match=rf'line {2 * restart + 2},.*clock = "ignore"'):
        read(packets(times, name))
    assert_allclose(read(None, clock="ignore")[0], GAINS)
    assert len(read(None, clock="trust")[0]) == max(restart, STEPS - restart)
    gains, notes = read(columns(times, name))
    assert_allclose(gains, GAINS)
    assert f"line {restart + 2}," in notes


def test_a_restart_long_before_the_first_time_is_named(read):
    with pytest.raises(InputError, match=r"line 1202,.*jumps by -5,599 s"):
        read(packets(np.append(5000 + np.arange(600), np.arange(400))))


def test_a_first_column_that_is_no_time_does_not_order_the_rows(read):
    assert_allclose(read(columns(SECONDS % 2, "slot"))[0], GAINS)
    content = packets(RSSI[:, 0]).to_csv(index=False, header=False).encode()
    with pytest.raises(InputError, match="does not run like a time"):
        read(content, columns={"from": 1, "value": 2})
    assert_allclose(read(None, columns={"from": 1, "value": 2}, clock="ignore")[0], GAINS)


def test_rows_that_go_back_for_a_reason_are_no_restart(read):
    log = packets()
    for rows in ([log[600:], log[:600]], [log[:600], log[700:800], log[600:700], log[800:]], [log, log[:50]]):
        assert_allclose(read(pd.concat(rows))[0], GAINS)
    by_channel = pd.concat([log.assign(channel=11), log.assign(channel=12, rssi=log.rssi + 10)])
    assert_allclose(read(by_channel)[0], 5.5 * GAINS)


def test_a_far_row_is_kept_on_the_users_word(read):
    with pytest.raises(InputError, match=r'line 2000,.*501 s after.*clock = "trust"'):
        read(packets(np.append(SECONDS[:-1], 1499)))
    assert len(read(None, clock="trust", gaps="hold")[0]) == 1500
    with pytest.raises(InputError, match=r"line 600,.*before the rest"):
        read(packets(SECONDS + 1.7e9 * (SECONDS >= 300)), step=3600)


def test_unlike_time_zones_are_refused(read):
    times = pd.date_range("2024-01-01", periods=STEPS, freq="s").strftime("%Y-%m-%d %H:%M:%S")
    with pytest.raises(InputError, match=r"line 12,.*from CET to IST"):
        read(packets(times + np.where(SECONDS < 5, " CET", " IST")))


@pytest.mark.parametrize("zone", [None, "Europe/Rome"])
def test_a_frames_index_gives_its_times(read, zone):
    index = pd.date_range("2024-10-27 01:00", periods=STEPS, freq="min", tz=zone)
    frame = pd.DataFrame(RSSI, index, ["a", "b"])
    assert_allclose(read(None, file=frame[::-1])[0], GAINS)
    assert_allclose(read(None, file=frame, step=120)[0], (GAINS[::2] + GAINS[1::2]) / 2)


def test_rows_with_no_time_are_skipped_with_a_note(read):
    gains, notes = read(packets(np.where(SECONDS == 7, np.nan, SECONDS)), gaps="outage")
    assert_allclose(gains, GAINS * (SECONDS != 7)[:, None])
    assert "2 rows with no time were skipped, from line 16" in notes


@pytest.mark.parametrize(
    ("name", "sent"), [("tx_power (mW)", 100), ("txpower_W", 0.1), ("Ptx [dBW]", -10), ("txpower", 20)]
)
def test_the_power_sent_is_in_its_headers_unit(read, name, sent):
    assert_allclose(read(packets().assign(**{name: sent}), measured_at=None)[0], GAINS / 100)


@pytest.mark.parametrize(("marker", "share"), [(-200, 0.001), (-200, 0.7), (-999, 0.1), (9999, 0.01)])
def test_a_marker_is_named_with_the_key_to_give(read, marker, share):
    lost = (SECONDS >= 3) & (3 + share * STEPS > SECONDS)
    with pytest.raises(InputError, match=f"line 8,.*channel.missing = {marker};"):
        read(packets(rssi=np.where(lost[:, None], marker, RSSI)))
    assert_allclose(read(None, missing=marker, gaps="outage")[0], GAINS * ~lost[:, None])


def test_a_deep_fade_is_kept_on_the_users_word_and_a_near_marker_noted(read):
    rssi = RSSI.copy()
    rssi[5] = -200
    assert_allclose(read(packets(rssi=rssi), missing=[])[0], 10 ** (rssi / 10))
    rssi[5:9] = -128
    assert "channel.missing = -128" in read(packets(rssi=rssi))[1]


def test_linear_values_are_noted_and_checked(read):
    frame = pd.DataFrame(-RSSI, columns=["rss_a", "rss_b"])
    assert "taken as linear" in read(frame, unit=None, measured_at=None)[1]
    frame.iloc[4] = 1e20
    with pytest.raises(InputError, match=r"line 6,.*channel.missing = 1e\+20"):
        read(frame, unit=None, measured_at=None)


def test_matlabs_cells_name_the_nodes(read):
    log = packets()[::-1]
    variables = {"time": log.time.to_numpy(), "node": log.src.to_numpy(object), "rssi": log.rssi.to_numpy()}
    assert_allclose(read(variables)[0], GAINS)
    assert_allclose(read({"log": log.astype({"src": object}).to_records(index=False)})[0], GAINS)
    labelled = {"H": RSSI[::-1, ::-1], "names": np.array(["b", "a"], object), "t": SECONDS[::-1]}
    assert_allclose(read(labelled)[0], GAINS)
    with pytest.raises(InputError, match="'node', which only MATLAB can read"):
        read(variables | {"node": np.array([[1, 2], [3]], object)})


def test_positions_pick_among_a_row_per_link(read):
    rows = np.vstack([RSSI.T, RSSI.T - 10])
    assert_allclose(read(None, file=rows, columns=[0, 1])[0], GAINS)
    content = pd.DataFrame(rows).to_csv(index=False, header=False).encode()
    assert_allclose(read(content, columns=[2, 1])[0], GAINS * [0.1, 1])


def test_bzip2_is_read_at_any_level(read):
    assert_allclose(read(bz2.compress(packets().to_csv(index=False).encode(), 1))[0], GAINS)


@pytest.mark.parametrize("content", [b"1\n" * 5000, b"1,2,3,4,5\n" * 500, (b"1," * 2000 + b"\n") * 2])
def test_too_many_cells_are_refused_before_they_are_parsed(read, monkeypatch, content):
    monkeypatch.setattr(text, "MAX_VALUES", 1000)
    monkeypatch.delattr(pd, "read_csv")
    with pytest.raises(InputError, match="above the limit of 1,000 rows"):
        read(gzip.compress(content))


def test_a_file_that_exhausts_the_memory_is_refused(read, monkeypatch):
    monkeypatch.setattr(sources, "unpacked", lambda path: bytes(2**62))
    with pytest.raises(InputError, match="log: does not fit in memory"):
        read(b"1\n")


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::/jobs/7", "", "memory.max"), ("4:memory:/jobs/7", "memory", "memory.limit_in_bytes")],
)
def test_the_limits_of_a_control_group_and_its_parents_are_found(tmp_path, line, folder, name):
    jobs = tmp_path / "sys/fs/cgroup" / folder / "jobs"
    files = {tmp_path / "proc/self/cgroup": f"2:cpu:/\n{line}", jobs / name: "2000", jobs / "7" / name: "max"}
    for path, content in files.items():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(content + "\n")
    assert memory.cgroup_limits(tmp_path) == (2000,)


def test_the_least_limit_on_memory_counts(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(memory, "cgroup_limits", lambda: (10**8,))
    memory.check_memory("n", 100, 10**6)
    with pytest.raises(InputError, match=re.escape("the limit is 100 with 0.1 GB")):
        memory.check_memory("n", 101, 10**6)
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**7, 10**7))
    with pytest.raises(InputError, match="does not fit in memory"):
        memory.check_memory("n", 11, 10**6)
