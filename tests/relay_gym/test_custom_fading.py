"""A user's own fading law: reading it, drawing from it, and keeping it."""

import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from relay_gym import Scenario
from relay_gym.errors import InputError
from relay_gym.scenario import load_with_findings
from tests.cases import scalar
from tests.relay_gym.test_channel import known_gains, reception

SAMPLES = np.random.default_rng(0).exponential(size=200)


class Blocked(stats.rv_continuous):
    """Off three times in ten, and otherwise Rayleigh."""

    def _cdf(self, x):
        return 1 - 0.7 * np.exp(-x)


class OnlyADensity(stats.rv_continuous):
    def _pdf(self, x, total):
        return total * np.exp(-x)


def table_of(fading, **keys):
    """The stored probabilities, and the stored gains."""
    return np.array(scalar(channel={"fading": fading} | keys).channel.quantiles).T


# What the user gives, and the law of the power gain that it stands for.
SMOOTH = {
    "classic": ({"fading": stats.gamma(0.4, scale=1e-9)}, stats.gamma(0.4, scale=1e-9)),
    "random variable": ({"fading": 3 * stats.exp(stats.Normal())}, stats.lognorm(1, scale=3)),
    "named": ({"fading": {"distribution": "Weibull_min", "c": "0.7"}}, stats.weibull_min(0.7)),
    "decibels": ({"fading": stats.norm(0, 8), "unit": "dB"}, stats.lognorm(0.8 * np.log(10))),
    "amplitude": ({"fading": stats.rice(2), "unit": "amplitude"}, stats.ncx2(2, 4)),
    "heavy tail": ({"fading": stats.lomax(1.1)}, stats.lomax(1.1)),
    "bounded": ({"fading": stats.Uniform(a=1, b=3)}, stats.uniform(1, 2)),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_the_draws_follow_the_law_scaled_to_the_links_gain(name):
    channel, law = SMOOTH[name]
    gains = known_gains(channel, 20_000, 2, gain=2.5)
    assert stats.kstest(gains.ravel() / 2.5 * law.mean(), law.cdf).pvalue > 1e-3
    assert abs(stats.spearmanr(*gains).statistic) < 0.03


@pytest.mark.parametrize("name", SMOOTH)
def test_the_stored_numbers_keep_both_tails_and_the_mean(name):
    channel, law = SMOOTH[name]
    levels, gains = table_of(**channel)
    rare = np.geomspace(1e-8, 0.5, 200)
    assert_allclose(np.interp(law.ppf(rare), gains, levels), rare, rtol=3e-3)
    assert_allclose(1 - np.interp(law.isf(rare), gains, levels), rare, rtol=3e-3)
    assert integrate.trapezoid(gains, levels) == pytest.approx(law.mean(), rel=3e-4)


def test_an_exponential_law_meets_the_fades_of_rayleigh():
    assert_allclose(known_gains({"fading": stats.expon()}, 500, 3), known_gains({}, 500, 3), rtol=1e-3)


@pytest.mark.parametrize(
    ("fading", "values", "chances"),
    [
        (stats.bernoulli(0.8), [0, 1], [0.2, 0.8]),
        (stats.binom(2, 0.5, loc=0.1), [0.1, 1.1, 2.1], [0.25, 0.5, 0.25]),
        (stats.rv_discrete(values=([0, 0.3, 2.5], [0.1, 0.6, 0.3])), [0, 0.3, 2.5], [0.1, 0.6, 0.3]),
        ([0] * 3 + [0.5] * 12 + [4] * 15, [0, 0.5, 4], [0.1, 0.4, 0.5]),
        *([(stats.Binomial(n=2, p=0.5), [0, 1, 2], [0.25, 0.5, 0.25])] if hasattr(stats, "Binomial") else []),
    ],
)
def test_atoms_are_exact(fading, values, chances):
    levels, gains = table_of(fading)
    assert_allclose(gains, np.repeat(values, 2))
    assert_allclose(np.diff(levels)[::2], chances)
    drawn, counts = np.unique(known_gains({"fading": fading}, 10_000, 1), return_counts=True)
    assert_allclose(drawn, np.divide(values, np.dot(values, chances)))
    assert stats.chisquare(counts, 10_000 * np.array(chances)).pvalue > 1e-3


def test_a_law_may_have_an_atom_a_gap_or_no_cdf_of_its_own():
    levels, gains = table_of(Blocked(a=0))
    assert np.interp([1e-20, 1], gains, levels) == pytest.approx([0.3, 1 - 0.7 / np.e], rel=1e-4)
    levels, gains = table_of(stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=50, b=51)]))
    assert np.interp([0.5, 1.01, 49.9, 50.5], gains, levels) == pytest.approx([0.25, 0.5, 0.5, 0.75], 1e-4)
    levels, gains = table_of(OnlyADensity(a=0)(1))
    assert_allclose(levels, stats.expon.cdf(gains), atol=1e-8)


def test_many_samples_keep_their_deepest_fades_their_atoms_and_their_mean():
    samples = np.random.default_rng(0).lognormal(0, 2, 200_000)
    samples[:7], samples[7:2007] = 0, 1.5  # lost packets, and a value that the receiver sticks at
    levels, gains = table_of(samples)
    assert len(levels) <= 2048
    assert levels[gains == 0].max() == 7 / 200_000 and np.ptp(levels[gains == 1.5]) == pytest.approx(0.01)
    assert_array_equal(np.unique(gains)[:20], np.unique(samples)[:20])
    between = np.convolve(np.unique(samples), [0.5, 0.5], "valid")
    assert_allclose(np.interp(between, gains, levels), stats.ecdf(samples).cdf.evaluate(between), rtol=0.02)
    assert integrate.trapezoid(gains, levels) == pytest.approx(samples.mean(), rel=1e-3)


@pytest.mark.parametrize(
    ("law", "knowledge"),
    [
        (stats.lomax(1.2), "statistics"),
        (stats.uniform(), "delayed"),
        (stats.rv_discrete(values=([0, 1, 900], [0.01, 0.989, 0.001])), "statistics"),
    ],
)
def test_a_gateway_that_does_not_know_the_gain_averages_over_the_law(law, knowledge):
    scenario = scalar(link={"bits": 200}, channel={"fading": law, "knowledge": knowledge})

    def success(gain):
        return stats.norm.cdf(np.sqrt(gain / law.mean() * power)) ** 200

    for power in (0.1, 8, 100, 1e4):
        if hasattr(law, "pk"):
            expected = law.pk @ success(law.xk)
        else:
            expected = success(law.ppf((np.arange(200_000) + 0.5) / 200_000)).mean()
        assert reception(scenario, 1.0, power) == pytest.approx(expected, abs=5e-5)


@pytest.mark.parametrize("suffix", ["toml", "json"])
@pytest.mark.parametrize("fading", [stats.lognorm(1), SAMPLES], ids=["distribution", "samples"])
def test_it_is_saved_as_plain_numbers(fading, suffix, tmp_path):
    scenario = scalar(channel={"fading": fading})
    scenario.save(tmp_path / f"own.{suffix}")
    assert len(list(tmp_path.iterdir())) == 1
    for copy in (Scenario.load(tmp_path / f"own.{suffix}"), pickle.loads(pickle.dumps(scenario))):
        assert copy == scenario and hash(copy) == hash(scenario)
    assert Scenario.load(scenario, horizon=7).channel == scenario.channel
    assert b"scipy" not in pickle.dumps(scenario)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_an_environments_spec_holds_the_numbers(make):
    channel = {"fading": stats.norm(0, 4), "unit": "dB"}
    content = {"power_budget": 1, "process": {"A": 0.9, "Q": 1}, "sensors": [{"C": 1, "R": 1}]}
    for keys in ({"channel": channel}, {"scenario": content | {"channel": channel}}):
        env = make("RelayKF-v0", **keys)
        assert b"scipy" not in pickle.dumps(env.spec) and json.dumps(env.spec.kwargs)
        again = make(pickle.loads(pickle.dumps(env.spec)))
        assert again.unwrapped.scenario == env.unwrapped.scenario
        assert_array_equal(again.reset(seed=1)[0], env.reset(seed=1)[0])


def test_samples_come_from_a_file_and_an_override_replaces_the_law(tmp_path):
    decibels = np.round(10 * np.log10(SAMPLES)) - 80
    rows = "".join(f"{step},{value:g}\n" for step, value in enumerate([*decibels, np.nan]))
    (tmp_path / "fades.csv").write_text("time,rssi (dBm)\n" + rows)
    scalar().save(path := tmp_path / "own.toml")
    plain = path.read_text()
    path.write_text(plain + '[channel]\nfading = "custom"\nfile = "fades.csv"\nunit = "dBm"\ngaps = "outage"')
    scenario, findings = load_with_findings(path, {})
    assert scenario == scalar(channel={"fading": [0, *10 ** (decibels / 10)]})
    assert "rarer than 1 in 201" in findings.warnings[0]
    for source in (path, scenario):
        for channel in ({"fading": "rayleigh"}, {"fading": stats.expon()}):
            assert Scenario.load(source, channel=channel) == scalar(channel=channel)
        assert Scenario.load(source, channel={"knowledge": "delayed"}).channel.quantiles
    path.write_text(plain + '[channel]\nfading = {distribution = "bernoulli", p = 0.5}')
    on_off = {"fading": "custom", "quantiles": [[0, 0], [0.5, 0], [0.5, 1], [1, 1]]}
    assert np.allclose(Scenario.load(path).channel.quantiles, scalar(channel=on_off).channel.quantiles)


def test_samples_with_an_order_get_a_warning():
    _, findings = load_with_findings(scalar(), {"channel": {"fading": np.repeat(SAMPLES, 10)}})
    assert findings.warnings == [
        "channel.fading: successive samples are correlated, but are drawn independently"
    ]


@pytest.mark.parametrize(
    ("channel", "cause"),
    [
        ({"fading": stats.norm(1, 0.5)}, "negative with probability 0.0228"),
        ({"fading": stats.randint(-1, 3)}, "negative with probability 0.25"),
        ({"fading": stats.rayleigh()}, 'unit = "amplitude"'),
        ({"fading": stats.make_distribution(stats.nakagami)(nu=2.0)}, 'unit = "amplitude"'),
        ({"fading": stats.pareto(1)}, "mean is infinite"),
        ({"fading": stats.pareto(1.9), "unit": "amplitude"}, "mean is infinite"),
        ({"fading": stats.t(3), "unit": "dB"}, "mean is infinite"),
        ({"fading": stats.geom(0.1), "unit": "dB"}, "mean is infinite"),
        ({"fading": stats.zipf(1.9)}, "mean is infinite"),
        ({"fading": OnlyADensity(a=0)(0.9)}, "must rise to 1"),
        ({"fading": OnlyADensity(a=0)(1.3)}, "must rise to 1"),
        ({"fading": stats.gamma}, "with its parameters"),
        ({"fading": stats.gamma(-1)}, "parameters are in range"),
        ({"fading": stats.gamma([1, 2])}, "all links share one law"),
        ({"fading": stats.bernoulli(0)}, "always off"),
        ({"fading": stats.expon(), "correlation": 0.5}, "independent in time"),
        ({"fading": stats.expon(), "gaps": "outage"}, "does not apply to a distribution"),
        ({"fading": stats.expon(), "file": SAMPLES}, "each give a law"),
        ({"fading": {"distribution": "lognormal"}}, "did you mean 'lognorm'"),
        ({"fading": {"distribution": "gamma", "m": 2}}, "gamma takes a, loc, scale; got m"),
        ({"fading": SAMPLES[:5]}, "5 samples are too few"),
        ({"fading": 10 * np.log10(SAMPLES)}, 'unit = "dB"'),
        ({"fading": 40 + 10 * np.log10(SAMPLES)}, "look like decibels"),
        ({"fading": -SAMPLES, "unit": "amplitude"}, "has the gain -"),
        ({"fading": [*SAMPLES, np.nan]}, "row 201.*NaN"),
        ({"fading": [*SAMPLES, np.inf]}, "row 201.*inf"),
        ({"fading": SAMPLES + 1j}, r"abs\(h\) \*\* 2"),
        ({"fading": SAMPLES.reshape(-1, 4)}, "4 columns"),
        ({"fading": "custom", "file": {"time": np.arange(50), "site": ["roof"] * 50}}, "no column of gains"),
        ({"fading": "custom"}, "needs file"),
        ({"quantiles": [[0, 1], [1, 2]]}, 'only with fading = "custom"'),
        ({"fading": "custom", "quantiles": [[0.3, 0], [0.7, 1]]}, "from probability 0 to 1"),
        ({"fading": "custom", "quantiles": [[0, 2], [1, 1]]}, "never fall"),
    ],
)
def test_what_is_no_law_is_refused_with_the_cause(channel, cause):
    with pytest.raises(InputError, match=cause):
        scalar(channel=channel)


def test_a_replay_reads_amplitudes_too():
    assert scalar(channel={"fading": "replay", "file": [1, 2, 3], "unit": "amplitude"}) == scalar(
        channel={"fading": "replay", "file": [1, 4, 9]}
    )


def test_parameters_that_differ_only_in_case_stay_apart():
    named = scalar(channel={"fading": {"distribution": "hypergeom", "M": 5, "n": 2, "N": 3}})
    assert_allclose(named.channel.quantiles, [[0, 0], [0.1, 0], [0.1, 1], [0.7, 1], [0.7, 2], [1, 2]])
    with pytest.raises(InputError, match="hypergeom takes M, n, N, loc; got M, n"):
        scalar(channel={"fading": {"distribution": "hypergeom", "M": 5, "n": 2}})
