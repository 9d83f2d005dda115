"""Measured links: every layout and format gives the same gains, and what is unclear is refused."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.io import savemat

from relay_gym import InputError, Scenario
from relay_gym.model.network import network
from relay_gym.scenario import link_gains, load_with_findings

# The links are sensor 0, sensor 1, relay 0, and the relay's link from sensor 1.
NETWORK = {
    "power_budget": 1,
    "process": {"A": 0.9, "Q": 1},
    "sensors": [{"C": 1, "R": 1}, {"C": 1, "R": 1}],
    "relays": [{"listens": [1]}],
}
NAMED = NETWORK | {
    "power_budget": "0 dBm",
    "radio": {"noise": "-100 dBm", "gateway": "0"},
    "sensors": [{"C": 1, "R": 1, "node": "007"}, {"C": 1, "R": 1, "node": "7"}],
    "relays": [{"listens": [1], "node": "48"}],
}
GAINS = np.array([[0.5, 1.25, 2, 7], [3, 0.125, 4, 8.5], [1.5, 6, 0.25, 9]])
ROWS = "0.5,1.25,2,7\n3,0.125,4,8.5\n1.5,6,0.25,9\n"
ENDS = [("007", "0"), ("7", "0"), ("48", "0"), ("7", "48")]
RSSI = np.array([[-90.0, -80, -60, -70], [-91, -82, -63, -74], [-95, -86, -67, -78]])
IN_DBM = {"unit": "dBm", "measured_at": "0 dBm"}


def replayed_gains(scenario):
    fading = network(scenario).fading
    return fading.mean * fading.law.file.part(scenario.channel.part, scenario.channel.split)


@pytest.fixture
def read(tmp_path):
    def read(content, network=NETWORK, name="gains.csv", **keys):
        if isinstance(content, str | bytes):
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
            content = tmp_path / name
        return load_with_findings(network, {"channel": {"fading": "replay", "file": content, **keys}})

    return read


def gains(result):
    return result[0].channel.file.gains


def written(save, *arguments, **keywords):
    save(file := io.BytesIO(), *arguments, **keywords)
    return file.getvalue()


def csv(names, order=range(4), values=GAINS):
    return pd.DataFrame(values[:, list(order)], columns=names).to_csv(index=False)


def log(times=("0", "1", "2"), header="time,src,dst,rssi", ends=ENDS):
    rows = [f"{t},{a},{b},{RSSI[i, k]}" for i, t in enumerate(times) for k, (a, b) in enumerate(ends)]
    return "\n".join([header, *rows]) + "\n"


LAYOUTS = {
    "pandas' numbers for names": pd.DataFrame(GAINS).to_csv(index=False),
    "pandas' index too": pd.DataFrame(GAINS).to_csv(),
    "a counter called id": pd.DataFrame(GAINS, columns=list("abcd")).to_csv(index_label="id"),
    "a counter and no header": pd.DataFrame(GAINS).to_csv(header=False),
    "R's row numbers": '"a" "b" "c" "d"\n"1" 0.5 1.25 2 7\n"2" 3 0.125 4 8.5\n"3" 1.5 6 0.25 9\n',
    "dates": pd.DataFrame(GAINS, pd.date_range("2024-01-01", periods=3, freq="s")).to_csv(),
    "named": csv(["relay 0", "sensor 1 -> relay 0", "sensor 0", "sensor 1"], [2, 3, 0, 1]),
    "named briefly": csv(["s1_r0", "R0", "s1", "s0"], [3, 2, 1, 0]),
    "named from 1": csv(["Relay1", "Sensor2", "Sensor1", "relay1<-sensor2"], [2, 1, 0, 3]),
    "named but for listening": csv(["relay 0", "listen 0", "sensor 0", "sensor 1"], [2, 3, 0, 1]),
    "named among others": csv(["s1", "s0", "s5", "r0", "s1 to r0"], [1, 0, 0, 2, 3]),
    "named in a comment": written(np.savetxt, GAINS[:, ::-1], header="s1->r0 r0 s1 s0"),
    "a column of notes": "a,b,c,d,note\n" + ROWS.replace("\n", ",door open\n"),
    "comments and a second header": "a,b,c,d\n" + ROWS.replace("\n3,", "\n# again\na,b,c,d\n3,"),
    "letters that may also head a counter": "j,k,n,t\n" + ROWS.replace("8.5", "8.50") + ROWS,
    "full-width digits in a code fence": "```\n" + ROWS.replace("1.25", "\uff11.25") + "```\n",
    "padding": ROWS + ",,,\n,,,\n",
    "a row per link": written(np.savetxt, np.tile(GAINS, (2, 1)).T, delimiter=","),
    "a named row per link": "s1,1.25,0.125,6\ns0,0.5,3,1.5\nr0,2,4,0.25\ns1->r0,7,8.5,9\n",
    "a row per link under a header": pd.DataFrame(GAINS.T, ["s0", "s1", "r0", "s1->r0"]).to_csv(),
    "gzip": gzip.compress(ROWS.encode()),
    "npy": written(np.save, GAINS),
    "npz": written(np.savez, H=GAINS, time=np.arange(3)),
    "npz of links": written(np.savez, r0=GAINS[:, 2], s0=GAINS[:, 0], s1=GAINS[:, 1], s1_r0=GAINS[:, 3]),
    "mat": written(savemat, {"fs": 10, "data": {"H": GAINS}}),
    "an array with a row per link": np.tile(GAINS, (2, 1)).T,
    "a data frame": pd.DataFrame(GAINS[:, ::-1], columns=["s1->r0", "r0", "s1", "s0"]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_gains(read, layout):
    found = gains(read(LAYOUTS[layout]))
    assert found.tolist() == np.tile(GAINS, (len(found) // 3, 1)).tolist() != []


@pytest.mark.parametrize(
    "content",
    [
        csv(["7 -> 48", "48 -> 0", "7 -> 0", "007 -> 0"], [3, 2, 1, 0], RSSI),
        csv(["48", "7", "007", "48_7 (dBm)"], [2, 1, 0, 3], RSSI),
        "src,dst,0,1,2\n"
        + "".join(f"{a},{b},{','.join(map(str, RSSI[:, k]))}\n" for k, (a, b) in enumerate(ENDS)),
        log(),
        log(header="Timestamp [s], Sender, Receiver, RSSI (dBm)").replace(",", ";").replace(".", ","),
        log(["2024-03-01 10:00:00", "2024-03-01 10:00:01", "2024-03-01 10:00:02"]).replace(",", " "),
        log().replace(".0\n", " dBm\n"),
        log([f"2024-03-01,10:00:0{i}" for i in range(3)], "Date,Time,From,To,RSSI"),
        log([f"2024-03-01,10:00:0{i}" for i in range(3)], "date,time,tx,rx,rssi").replace(",", " "),
        log(["a", "b", "c"], "note,src,dst,gw_rssi"),
        gzip.compress(
            (
                '{"node_count": 4, "channels": [11, 12, 13, 14, 15, 16]}\n'
                + log(header="datetime,src,dst,mean_rssi")
            ).encode()
        ),
    ],
    ids=range(11),
)
def test_links_are_found_by_their_nodes(read, content):
    assert_allclose(replayed_gains(read(content, NAMED, **IN_DBM)[0]), 10 ** ((RSSI + 100) / 10))


def test_a_log_with_no_header_takes_positions(read):
    content = log(header="", ends=[(b, a) for a, b in ENDS])
    result = read(content, NAMED, **IN_DBM, columns={"time": 0, "from": 2, "to": 1, "value": 3})
    assert_allclose(gains(result), 10 ** (RSSI / 10))
    assert not any(link.reciprocal for link in result[1].links)


@pytest.mark.parametrize(
    "times",
    [
        ("1700000000.1", "1700000000.6", "1700000001.1"),
        ("1700000000100", "1700000000600", "1700000001100"),
        ("1700000000100000000", "1700000000600000000", "1700000001100000000"),
        ("2024-03-01T10:00:00Z", "2024-03-01T11:00:00.5+01:00", "2024-03-01T10:00:01Z"),
        ("2024/03/01 10:00:00.0", "2024/03/01 10:00:00.5", "2024/03/01 10:00:01.0"),
        ("2024.03.01_10.00.00.0", "2024.03.01_10.00.00.5", "2024.03.01_10.00.01.0"),
        ("31/01/2024 23:59:59.5", "01/02/2024 00:00:00", "01/02/2024 00:00:00.5"),
        ("1/31/2024 11:59:59.5 PM", "2/1/2024 12:00:00.0 AM", "2/1/2024 12:00:00.5 AM"),
        ("01.02.2024 23:59:59.5", "02.02.2024 00:00:00", "02.02.2024 00:00:00.5"),
        ("01 Mar 2024 10:00:00", "01 Mar 2024 10:00:00.5", "01 Mar 2024 10:00:01"),
        ("23:59:59.5", "00:00:00", "00:00:00.5"),
        ("0.01", "0.49", "1.02"),
    ],
    ids=lambda times: times[1],
)
def test_timestamps_in_the_usual_spellings(read, times):
    assert_allclose(gains(read(log(times), NAMED, **IN_DBM, step=0.5)), 10 ** (RSSI / 10))


def test_a_log_is_resampled_as_pandas_does_it(read):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            "time": np.append(0, rng.uniform(0, 100, 599)),
            "link": rng.integers(4, size=600),
            "channel": rng.integers(11, 13, 600),
            "rssi": rng.normal(-70, 5, 600),
        }
    )
    rows.loc[0, "channel"] = 12
    rows["src"], rows["dst"] = np.array(ENDS)[rows.link].T
    kept = rows[rows.channel == 12]
    expected = (10 ** ((kept.rssi - 3) / 10)).groupby([kept.time // 2, kept.link]).mean().unstack()
    keys = {"unit": "dBm", "measured_at": "3 dBm", "step": 2, "where": {"channel": 12}}
    content = rows.drop(columns="link").to_csv(index=False)
    assert_allclose(gains(read(content, NAMED, **keys, gaps="outage")), expected.fillna(0))
    held, findings = read(content, NAMED, **keys, gaps="hold")
    assert_allclose(held.channel.file.gains, expected.ffill().bfill())
    assert [link.gaps for link in findings.links] == pytest.approx(expected.isna().mean().tolist())
    means = 10 * np.log10((10 ** (kept.rssi / 10)).groupby(kept.link).mean())
    assert [link.mean for link in findings.links] == pytest.approx(means.tolist())


def test_a_spreadsheets_dates_count_days(read):
    content = log(["45352.5", "45352.75", "45353"], header="datetime,src,dst,rssi")
    assert_allclose(gains(read(content, NAMED, **IN_DBM, step=6 * 3600)), 10 ** (RSSI / 10))


def test_a_link_heard_one_way_is_reciprocal(read):
    result = read(log(ends=[*ENDS[:3], ("48", "7")]), NAMED, **IN_DBM)
    assert_allclose(gains(result), 10 ** (RSSI / 10))
    assert [link.link for link in result[1].links if link.reciprocal] == ["7 -> 48"]


def test_a_logged_transmit_power_is_used(read):
    content = log(header="time,src,dst,rssi,txpower").replace(".0\n", ",-10\n")
    assert_allclose(gains(read(content, NAMED, unit="dBm")), 10 ** (RSSI / 10 + 1))


@pytest.mark.parametrize("gap", [",,,", "NaN,nan,NA,#N/A", "#N/A,#N/A,#N/A,#N/A", '"","","",""'])
def test_a_row_with_nothing_in_it_is_a_gap(read, gap):
    content = ROWS.replace("\n3,", f"\n{gap}\n3,")
    with pytest.raises(InputError, match=r'line 2.*sensor 0 -> gateway.*"hold".*"outage"'):
        read(content)
    assert gains(read(content, gaps="hold")).tolist() == GAINS[[0, 0, 1, 2]].tolist()
    assert gains(read(content, gaps="outage")).tolist() == np.insert(GAINS, 1, 0, axis=0).tolist()


def test_a_counter_is_no_gain_even_where_a_link_is_short(read):
    values = np.random.default_rng(0).random((20, 3))
    with pytest.raises(InputError, match="has 3 columns of gains; give 4"):
        read(pd.DataFrame(values).to_csv(header=False))


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (
            written(np.savetxt, GAINS, header="link0 (dB),b (dB),c (dB),d (dB)", delimiter=","),
            {},
            "mentions dB",
        ),
        (written(np.savetxt, GAINS, header="gains in dB"), {}, "mentions dB"),
        ("link0_dBm,b,c,d\n" + ROWS, {}, 'mentions dBm; set channel.unit = "dBm"'),
        ("0,1,2,3\n4,5,6,7\n", {}, "may be a header or values"),
        (csv(["relay 0", "a", "b", "sensor 0"]), {}, "no column is named for the link sensor 1 -> gateway"),
        (csv(["s0", "s0 gain", "r0", "s1"]), {}, "all name the link sensor 0"),
        (ROWS + "1,2,3,4,5,6,7\n", {}, "4 values, but line 4 has 7"),
        (ROWS, {"unit": "dBm"}, r"needs a noise floor; add \[radio\]"),
        (ROWS, {"step": 1}, "no column of times"),
        (ROWS, {"gap": "hold"}, "did you mean 'gaps'"),
        (gzip.compress(ROWS.encode())[:-9], {}, "cut or damaged"),
        (written(np.save, GAINS).replace(b"False", b"Fal(e"), {}, "not a complete NPY"),
        (written(np.save, GAINS).replace(b"<f8", b"<\xff8"), {}, "not a complete NPY"),
        (written(np.save, GAINS * 1j), {}, r"abs\(h\) \*\* 2"),
        (written(np.savez, a=GAINS, b=GAINS), {}, "choose one with `variable`"),
        (written(savemat, {"H": GAINS})[:-20], {}, "not a complete MAT"),
        (b"MATLAB 7.3 MAT-file", {}, "-v7"),
        (bytes(range(256)), {}, "not text"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_an_unclear_table_is_refused_with_the_fix(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (log(), {"measured_at": None}, "measured_at: is missing"),
        (log(), {"measured_at": 14}, "measured_at: needs its unit"),
        (log().replace("007", "07"), {}, r"sensors\[0\].node.*no node '007'.*'07'"),
        (log().replace("7,48", "007,48"), {}, "no values for the link 7 -> 48 in either direction"),
        (log().replace("-82.0", "oops"), {}, r"line 7, column 4 \(rssi\).*'oops'"),
        (log().replace("-82.0", "127"), {}, "line 7.*channel.missing = 127"),
        (log(["01/02/2024 10:00", "01/03/2024 10:00", "01/04/2024 10:00"]), {}, "day or the month"),
        (log(["10:00:00", "soon", "10:00:02"]), {}, "cannot read the time"),
        (log(), {"step": 60}, "longer than all of"),
        (log(), {"step": 1e-9}, "above the limit"),
        (log(), {"where": {"src": 9}}, "no row.*has src = 9"),
        (log(header="time,src,dst,level"), {}, r"columns = \{value = "),
        (
            log(["0", "1", "9"]).replace("7,48", "7,9", 2),
            {"gaps": "hold", "split": 0.5},
            "7 -> 48 has no value in the training",
        ),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_an_unclear_log_is_refused_with_the_fix(read, content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, NAMED, **IN_DBM | keys)


def test_a_split_keeps_the_test_part_from_training(read):
    recorded = np.random.default_rng(0).exponential(size=(10, 4))
    scenario = read(recorded, split=0.7)[0]
    testing = scenario.for_testing()
    assert scenario.for_training() is scenario and testing.for_testing() is testing
    assert testing.for_training() == scenario != testing
    assert testing.channel.recorded("training").tolist() == recorded[:7].tolist()
    for each, part in ((scenario, recorded[:7]), (testing, recorded[7:])):
        assert each.channel.recorded(each.channel.part).tolist() == part.tolist()
        assert_allclose(replayed_gains(each), part)
    assert link_gains(testing) == link_gains(scenario) == recorded[:7].mean(axis=0).tolist()
    whole = read(recorded)[0]
    assert whole.for_testing() is whole


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_saved_replay_needs_no_log(read, tmp_path, suffix):
    scenario = read(log(), NAMED, **IN_DBM, split=0.6, gaps="hold")[0].for_testing()
    (tmp_path / "gains.csv").unlink()
    scenario.save(tmp_path / f"copy.{suffix}")
    assert Scenario.load(tmp_path / f"copy.{suffix}") == scenario == Scenario.load(scenario, horizon=200)
    with pytest.raises(InputError, match="read for other nodes"):
        Scenario.load(scenario, sensors=NAMED["sensors"][::-1])
    with pytest.raises(InputError, match="only while a file is read"):
        Scenario.load(scenario, channel={"step": 2})
