"""`scenario import` and `scenario check` on the small log of docs/guide/radio-log.md."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

from agents.cli import main
from relay_gym import Scenario
from relay_gym.scenario import link_gains
from relay_gym.scenario.measured.fitting import fit_fading

PAGE = (Path(__file__).parents[2] / "docs" / "guide" / "radio-log.md").read_text(encoding="utf-8")
NETWORK = "scenario import site.csv --gateway gw --sensors roof cellar --relays stairs"


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.S)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Commands, in a folder that holds the page's log."""
    monkeypatch.chdir(tmp_path)
    exec(blocks("python")[0], {})

    def run(command, code=0):
        assert main(shlex.split(command, comments=True)) == code
        printed = capsys.readouterr()
        return printed.err if code else printed.out

    return run


def test_check_lists_the_links_as_the_guide_shows_them(run):
    assert "nodes 4, links 5" in (listing := run("scenario import site.csv"))
    imported, check = run(NETWORK), run("scenario check site.toml")
    assert re.findall(".*->.*dBm.*", check) == re.findall(".*->.*dBm.*", blocks("text")[1]) != []
    assert max(len(line) for text in (listing, imported, check) for line in text.splitlines()) <= 80


def test_an_imported_scenario_replays_the_log_in_two_parts(run):
    run(f"{NETWORK} --noise '-95 dBm' --measured-at '4 dBm' --power-budget '2 mW' -o new/mine.toml")
    scenario = Scenario.load("new/mine.toml")
    assert (scenario.power_budget, scenario.channel.split, scenario.relays[0].listens) == (2, 0.7, (0, 1))
    rows = np.genfromtxt("site.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    early = rows[(rows["src"] == "cellar") & (rows["dst"] == "gw") & (rows["time"] < 700)]
    assert link_gains(scenario)[1] == pytest.approx((10 ** ((early["rssi"] - 4 + 95) / 10)).sum() / 700)


def test_a_fit_states_the_logs_means_and_is_plotted(run):
    heard = {
        (link["sender"], link["receiver"]): link
        for link in json.loads(run("scenario import site.csv --json"))["links"]
    }
    run(f"{NETWORK} --fit")
    scenario = Scenario.load("site-fit.toml")
    assert 10 * np.log10(scenario.relays[0].listen_gain[1]) == pytest.approx(
        heard["cellar", "stairs"]["mean"], abs=0.01
    )
    assert scenario.channel.correlation < 0.3 and Path("site-fit.png").stat().st_size > 10_000


def test_a_sensor_that_only_a_relay_heard_has_no_direct_link(run):
    Path("site.csv").write_text(re.sub(".*cellar,gw.*\n", "", Path("site.csv").read_text()))
    assert "cellar -> gw was never heard" in run(NETWORK)
    assert link_gains(Scenario.load("site.toml"))[1] == 0


def test_only_the_columns_of_received_power_are_links(run):
    rows = [
        f"{3600 * hour};1018;calm;{-60 - hour % 2};-80;{-999 if hour else -70};9;8;7" for hour in range(40)
    ]
    Path("farm.csv").write_text(
        "\n".join(["time;bar;wind;RSSI_01;RSSI_02;RSSI_03;SNR_01;SNR_02;SNR_03", *rows])
    )
    listing = json.loads(run("scenario import farm.csv --json"))
    assert listing["nodes"] == ["01", "02"] and "taken as dBm" in " ".join(listing["notes"])
    assert json.loads(run("scenario import farm.csv --json --unit dB"))["links"][1]["mean"] == pytest.approx(
        8
    )
    assert "--missing" in run("scenario import farm.csv --gateway gw --sensors 01 03", code=2)
    assert "3 dB more" in " ".join(run("scenario import farm.csv --gateway gw --sensors 02 01").split())
    assert "2 Es/N0" in Path("farm.toml").read_text()
    assert link_gains(Scenario.load("farm.toml")) == pytest.approx([100, (1e4 + 10**3.9) / 2])


@pytest.mark.parametrize(
    ("row", "columns", "node"),
    [
        ("{0},{1}", "time=0 value=1", "sensor"),
        ("a,{1}", "from=0 value=1", "a"),
        ("{0},gw,{1}", "to=1 value=2", "sensor"),
    ],
)
def test_a_log_needs_neither_times_nor_nodes(run, row, columns, node):
    Path("bare.csv").write_text("\n".join(row.format(step, -70 - step) for step in range(10)))
    run(f"scenario import bare.csv --columns {columns} --gateway gw --sensors {node}")
    assert_allclose(Scenario.load("bare.toml").channel.file.gains[:, 0], 10 ** (-7 - np.arange(10) / 10))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--sensors attic", "no node 'attic'.*'cellar'"),
        ("--sensors stairs", "stairs is given twice"),
        ("--noise -95", "--noise: expected a power with its unit"),
        ("--channel 11", "--where: .*no single column 'channel'"),
        ("--split 2", "split: should be less than 1"),
        ("-o site.csv", "never overwritten"),
    ],
)
def test_a_refused_import_writes_nothing(run, flags, message):
    assert re.search(message, run(f"{NETWORK} {flags}", code=2))
    assert [path.name for path in Path().iterdir()] == ["site.csv"]


@pytest.mark.parametrize(
    ("law", "shape", "rho"), [("rician", 4, 0.8), ("nakagami", 3, 0.6), ("nakagami", 0.5, 0)]
)
def test_a_fit_recovers_the_law_that_made_the_gains(law, shape, rho):
    rng = np.random.default_rng(0)
    parts = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=(6, 3, 20_000)))
    if law == "rician":
        fades = ((np.sqrt(2 * shape) + parts[0]) ** 2 + parts[1] ** 2) / (2 * shape + 2)
    else:
        fades = (parts[: int(2 * shape)] ** 2).mean(axis=0)
    gains = np.where(rng.random((20_000, 3)) < 0.1, np.nan, fades.T * [1e-9, 1, 5])
    fit = fit_fading(gains)
    assert (fit.fading, fit.shape) == (law, pytest.approx(shape, rel=0.05))
    assert fit.correlation**2 == pytest.approx(rho**2, abs=0.02)
    assert_allclose(fit.means, [1e-9, 1, 5], rtol=0.04)
    assert fit.share_below(np.array(0.5)) == pytest.approx((fades < 0.5).mean(), abs=0.01)
