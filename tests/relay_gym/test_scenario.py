import json
import pickle
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose

from relay_gym import InputError, Scenario, generate_scenario
from relay_gym.scenario import link_gains, presets

CLEAN = """\
power_budget = 4.0
[process]
A = [[1.1, 0.2], [0.2, 0.8]]
Q = 0.1
[[sensors]]
C = [1, 0]
R = 0.5
gain = 10
[[relays]]
listens = [0]
"""


@pytest.fixture
def load(tmp_path):
    def load(content, name="plant.toml"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return Scenario.load(tmp_path / name)

    return load


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("# mesuré à 20 °C\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("power_budget", "Power-Budget").replace("[process]", "[PROCESS]").replace("R =", "r ="),
        CLEAN.replace("4.0", '"4.0"').replace("[0]", '["0"]').replace("0.5", '" 0.5"'),
        CLEAN.replace("[[1.1, 0.2], [0.2, 0.8]]", '"[1.1 0.2; 0.2 0.8]"').replace("[1, 0]", '"[1 0]"'),
        CLEAN.replace("gain = 10", 'gain = "10 dB"'),
        CLEAN.replace("[[relays]]", "[relays]"),
        json.dumps(tomllib.loads(CLEAN)),
    ],
)
def test_files_as_people_save_and_type_them(load, content):
    assert load(content) == load(CLEAN)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("power_budget", "power_bugdet", "power_bugdet.*did you mean 'power_budget'"),
        ("gain", "gian", r"sensors\[0\].*gian.*did you mean 'gain'"),
        ("Q = 0.1", "Q = [[1, 2], [2, 1]]", "Q must be positive semi-definite.*raise its diagonal"),
        ("Q = 0.1", "", "process.Q: is missing"),
        ("[[1.1, 0.2], [0.2, 0.8]]", "[[0.5, 0], [0, 1.2]]", "process.A.*not detectable.*add a sensor"),
        ("[1, 0]", "[1, 0, 0]", r"sensors\[0\].C: has 3 entries; give 2"),
        ("[0]", "[1]", r"relays\[0\].listens: no sensor 1; they count from 0"),
        ("0.5", "0,5", "R = 0,5.*ambiguous, write 0.5"),
        ("0.5", '"0,5"', r"sensors\[0\].R.*ambiguous; write 0.5"),
        ("0.5", "nan", r"sensors\[0\].R.*finite"),
        ("gain = 10", "gain = -3", 'gain.*write "-3 dB"'),
        ("gain = 10", "gain = 6 dB", 'put text in quotes: "6 dB"'),
        ("Q = 0.1", "Q = 0.1\nq = 2", "given twice"),
        ("[process]", "[channel]\nm = 2\n[process]", 'm applies only with fading = "nakagami"'),
        ("[process]", "[link]\nquantizer = 'stationary'\n[process]", "link.quantizer.*innovation"),
        ("[process]", "[bank]\ncapacity = 1\n[process]", "bank.capacity: raise it"),
        ("[process]", "format_version = 2\n[process]", "upgrade"),
        ("[0]", "[" * 5000 + "]" * 5000, "limit of 16 levels"),
    ],
    ids=lambda text: text[:24],
)
def test_a_fault_is_named_with_its_file_and_fix(load, old, new, message):
    with pytest.raises(InputError, match=f"plant.toml: .*{message}"):
        load(CLEAN.replace(old, new))


def test_a_huge_file_is_refused_unread(tmp_path):
    with (tmp_path / "huge.toml").open("wb") as file:
        file.truncate(2**30)
    with pytest.raises(InputError, match=r"limit of 16 MiB.*CSV or NPY"):
        Scenario.load(tmp_path / "huge.toml")


def test_a_misspelt_preset_gets_a_suggestion():
    with pytest.raises(InputError, match="did you mean 'tracking'"):
        Scenario.load("traking")


@pytest.mark.parametrize("suffix", ["toml", "json"])
@pytest.mark.parametrize("preset", presets())
def test_saving_loses_nothing(tmp_path, preset, suffix):
    Scenario.load(preset).save(tmp_path / f"copy.{suffix}")
    assert Scenario.load(tmp_path / f"copy.{suffix}") == Scenario.load(preset)


def test_overrides_merge_into_tables():
    scenario = Scenario.load("bank", power_budget=2, process={"A": 1.1})
    assert (scenario.power_budget, scenario.process.A, scenario.process.Q) == (2, ((1.1,),), ((1.0,),))


def test_a_large_matrix_in_a_multi_line_string(load):
    A = np.round(np.random.default_rng(0).random((16, 16)) / 20, 3)
    rows = "\n".join(" ".join(map(str, row)) for row in A)
    text = CLEAN.replace("[[1.1, 0.2], [0.2, 0.8]]", f'"""\n{rows}\n"""').replace("[1, 0]", str([1] * 16))
    assert np.array_equal(load(text).process.A, A)


def budgeted(budget, noise, **sensor):
    sensors = [{"C": 1, "R": 1, "gain": "-70 dB"} | sensor]
    return Scenario.load("bank", power_budget=budget, radio={"noise": noise}, sensors=sensors, relays=[])


@pytest.mark.parametrize(
    ("budget", "noise", "linear", "shown"),
    [
        ("-20 dBm", "-100 dBm", 0.01, "-20.0 dBm"),
        ("\u221250dBW", "0.1 pW", 0.01, "-20.0 dBm"),
        ("0.01 mW", "-100 DBM", 0.01, "0.01 mW"),
        ("10 \u00b5W", 1e-10, 0.01, "0.01 mW"),
        ("1e-5 W", "-100 dBm", 1e-5, "1e-05 W"),
        (0.01, "1e-13 W", 0.01, "0.01 mW"),
    ],
)
def test_a_link_budget_gives_one_snr_in_any_unit(tmp_path, budget, noise, linear, shown):
    scenario = budgeted(budget, noise, peak_power="-23 dBm")
    assert (scenario.power_budget, scenario.format_power(linear)) == (pytest.approx(linear), shown)
    assert link_gains(scenario)[0] * scenario.power_budget == pytest.approx(10)
    assert scenario.sensors[0].peak_power == pytest.approx(linear * 10**-0.3)
    assert Scenario.load(scenario, power_budget="-10 dBm").power_budget == pytest.approx(10 * linear)
    assert Scenario.load(scenario, power_budget=2 * linear).power_budget == 2 * linear
    scenario.save(tmp_path / "copy.toml")
    assert Scenario.load(tmp_path / "copy.toml") == scenario


def test_a_power_without_its_unit_or_its_noise_is_refused():
    with pytest.raises(InputError, match=r'radio.noise: a bare number is in mW; for dBm write "-100 dBm"'):
        budgeted("0 dBm", -100)
    with pytest.raises(InputError, match=r"power_budget: .*add \[radio\]"):
        Scenario.load("bank", power_budget="0 dBm")


def test_a_pickle_from_before_a_key_existed_gets_its_default():
    old = Scenario.load("bank")
    for section, key in ((old, "radio"), (old.channel, "split"), (old.sensors[0], "node")):
        del section.__dict__[key]
    opened = pickle.loads(pickle.dumps(old))
    assert opened == Scenario.load("bank") and hash(opened) == hash(Scenario.load("bank"))


def test_a_scenario_with_no_files_loads_no_library_for_them():
    code = "import sys, relay_gym; relay_gym.Scenario.load('tracking'); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "relay_gym.scenario" in modules and not {"pandas", "scipy.io", "scipy.linalg"} & set(modules)


GAINS = [[0.5, 1.25, 2], [3, 0.125, 4]]
TABLE = "0.5,1.25,2\n3,0.125,4\n"
REPLAY = CLEAN + "[channel]\nfading = 'replay'\nfile = 'gains.csv'\n"


@pytest.mark.parametrize(
    "table",
    [
        TABLE.encode("utf-16"),
        *(TABLE.replace(",", mark).encode("utf-8-sig") for mark in (",", ";", "\t", " ", " | ", ", ")),
        TABLE.replace(",", ";").replace(".", ",").encode(),
        ("Hall 3, café side\n\nsensor,relay,listen\n" + TABLE.replace("\n", "\r\n,,\r\n")).encode("cp1252"),
        b"time,a,b,c\n0,0.5,1.25,2\n1,3,0.125,4\n",
        b"t,a,b,c\ns,-,-,-\n0,0.5,1.25,2\n1,3,0.125,4\n",
        b'"0.5","1.25","2",\n"3","0.125","4",\n',
    ],
)
def test_measured_gains_as_people_save_them(load, tmp_path, table):
    (tmp_path / "gains.csv").write_bytes(table)
    assert load(REPLAY).channel.file.gains.tolist() == GAINS


def test_gains_in_decibels_from_npy_survive_saving(load, tmp_path):
    np.save(tmp_path / "gains.npy", 10 * np.log10(GAINS))
    scenario = load(REPLAY.replace(".csv", ".npy") + "unit = 'dB'")
    assert_allclose(scenario.channel.file.gains, GAINS)
    scenario.save(tmp_path / "copy.toml")
    assert Scenario.load(tmp_path / "copy.toml") == scenario


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("1,2,3\n4,5\n", "line 2: 2 values, but line 1 has 3"),
        ("1,2,3\n4,x,6\n", "line 2, column 2"),
        ("1,2,3\n4,,6\n", "line 2, column 2"),
        ("1,2\n", "has 2 columns of gains; give 3"),
        ("-3,2,1\n", 'set channel.unit = "dB"'),
        ("a (dB),b (dB),c (dB)\n1,2,3\n", "header mentions dB"),
        ("a,b,c\ndB,dB,dB\n1,2,3\n", "header mentions dB"),
        ("time,a,b,c\n0,1,2,\n1,3,4,\n", "column 4 is headed 'c' but has no values"),
        ("1,250;2;3\n", "ambiguous"),
        ("", "no rows of numbers"),
    ],
)
def test_a_fault_in_measured_gains_is_named(load, tmp_path, table, message):
    (tmp_path / "gains.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        load(REPLAY)


def test_generated_gains_follow_the_path_loss():
    scenario = generate_scenario([[1, 0], [0, 2], [-3, 0]], [[0.5, 0]], listens=2, path_loss=2)
    assert [sensor.gain for sensor in scenario.sensors] == pytest.approx([1, 1 / 4, 1 / 9], rel=1e-3)
    assert scenario.relays[0].gain == 4
    assert dict(scenario.relays[0].heard) == pytest.approx({0: 4, 1: 1 / 4.25}, rel=1e-3)


def test_the_generator_is_seeded_and_made_the_large_presets():
    assert generate_scenario(8, 6, 4, name="mesh") == Scenario.load("mesh")
    assert generate_scenario(32, 16, 8, name="large") == Scenario.load("large")
    assert generate_scenario(8, 6, 4, seed=1) != generate_scenario(8, 6, 4)
    with pytest.raises(InputError, match="limit of 64"):
        generate_scenario(65, 1)
