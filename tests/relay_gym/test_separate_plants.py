"""The keys of [[plants]], channels, Markov chains and relays of relays: their meaning, and bad input."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag, expm, solve_discrete_are

from relay_gym import InputError, Scenario, generate_plants
from relay_gym.fading.chain import ChainKeys
from relay_gym.scenario import link_gains, link_law, separate_plants
from relay_gym.scenario.generate import BURSTY

CLEAN = """
channels = 2

[cost]
covariance = "filtered"

[link]
sends = "estimate"

[channel]
fading = "markov"
success = [0.3, 0.95]
transition = [[0.7, 0.3], [0.1, 0.9]]

[[plants]]
A = [[1.1, 1.0], [0.0, 1.0]]
Q = 1
C = [1.0, 0.0]
R = 1
weight = [2, 3]

[[plants]]
A = 1.2
Q = 2
C = 1
R = 0.5
success = 0.8

[[plants]]
A = 0.9
Q = 1
C = 2
R = 1
probabilities = [[0.5, 0.5], [0.2, 0.8]]
"""
WALK = {"A": 1, "Q": 1, "C": 1, "R": 1}
MEASURING = {"link": {"sends": "measurement"}}


@pytest.fixture
def load(tmp_path):
    def load(text=CLEAN, **overrides):
        (tmp_path / "plant.toml").write_text(text)
        return Scenario.load(tmp_path / "plant.toml", **overrides)

    return load


def test_each_link_gets_its_own_keys_and_the_rest_from_the_channel(load):
    scenario = load()
    assert_allclose(link_gains(scenario), [0.7875, 0.7875, 0.8, 0.8, 0.625, 0.82])
    assert_allclose(link_law(scenario).chains.transition[5], [[0.2, 0.8]] * 2)
    assert not scenario.has_power and scenario.process is None and scenario.num_states == 4


@pytest.mark.parametrize("success", [[0.8, 0.9], [[0.8], [0.9]], "[0.8; 0.9]", np.array([[0.8], [0.9]])])
def test_one_chance_for_each_channel(success):
    content = {"channels": 2, "channel": {"fading": "markov"}, "plants": [WALK | {"success": success}]}
    assert_allclose(link_gains(Scenario.load(content)), [0.8, 0.9])


def test_plants_that_send_measurements_are_one_block_diagonal_plant(load):
    joined = load(**MEASURING)
    assert_array_equal(joined.process.A, block_diag([[1.1, 1], [0, 1]], 1.2, 0.9))
    assert_array_equal(joined.process.covariance("P0"), np.diag([1, 1, 2, 1]))
    assert_array_equal(joined.cost.matrix(4), np.diag([2, 3, 1, 1]))
    assert [sensor.C for sensor in joined.sensors] == [(1, 0, 0, 0), (0, 0, 1, 0), (0, 0, 0, 2)]
    parts = {"process": joined.process, "sensors": joined.sensors, "cost": joined.cost}
    for found, given in zip(
        separate_plants(load(plants=None, **parts)), separate_plants(joined), strict=True
    ):
        for one, other in zip(found, given, strict=True):
            assert_array_equal(one, other)


def test_the_limits_hold_for_each_plant():
    large = WALK | {"A": 0.5 * np.eye(40), "C": np.ones(40)}
    assert Scenario.load({"power_budget": 1, "plants": [large] * 2}).num_states == 80
    many = {"power_budget": 1, "plants": [WALK] * 65}
    assert Scenario.load(many, link={"sends": "estimate"}).num_sensors == 65
    with pytest.raises(InputError, match=r'limit of 64, or use link.sends = "estimate"'):
        Scenario.load(many)


@pytest.mark.parametrize("suffix", ["toml", "json"])
@pytest.mark.parametrize(
    "overrides", [{}, MEASURING | {"relays": [{"listens": [2, 1]}, {"listens": "r0 0"}]}]
)
def test_what_is_filled_in_is_not_saved(load, tmp_path, overrides, suffix):
    text = CLEAN.replace("channels = 2", "").replace(", [0.2, 0.8]", "") if overrides else CLEAN
    scenario = load(text, **overrides, operations=["xor"])
    scenario.save(path := tmp_path / f"saved.{suffix}")
    assert not any(key in path.read_text() for key in ("process", "sensors", "power_budget"))
    for copy in (
        Scenario.load(path),
        Scenario.load(scenario.model_dump()),
        pickle.loads(pickle.dumps(scenario)),
    ):
        assert copy == scenario and hash(copy) == hash(scenario)
        assert [relay.heard for relay in copy.relays] == [[(1, 1), (2, 1)], [(0, 1), (3, 1)]] * bool(
            overrides
        )


def test_a_scenario_that_could_not_be_read_back_is_not_saved(load, tmp_path, monkeypatch):
    monkeypatch.setattr("relay_gym.scenario.MAX_BYTES", 100)
    with pytest.raises(InputError, match="read back"):
        load().save(tmp_path / "saved.toml")
    assert not (tmp_path / "saved.toml").exists()


def test_an_override_replaces_a_chains_alternative_key(load):
    plain = load(plants=[WALK])
    assert_allclose(link_gains(Scenario.load(plain, channel={"probabilities": [1, 0]})), 0.3)
    assert Scenario.load(plain, channel={"gains": ["0 dB", 4]}, power_budget=2).channel.gains == (1, 4)
    assert Scenario.load(plain, channel={"fading": "rayleigh"}, power_budget=2).has_power


def test_a_plant_is_read_from_a_file_beside_the_scenario_and_sampled(load, tmp_path):
    A = np.array([[0.0, 1.0], [-2.0, -0.1]])
    np.savez(tmp_path / "own.npz", A=A, C=np.eye(2), R=np.diag([1.0, 2.0]))
    own = '[[plants]]\nFile = "own.npz"\ncontinuous = true\ndt = 0.1\nQ = 1\n'
    both, one = separate_plants(load(CLEAN + own + own + "outputs = [1]"))[3:]
    assert_allclose(both.A, expm(0.1 * A))
    assert (both.R.tolist(), one.R.tolist(), one.C.tolist()) == ([[1, 0], [0, 2]], [[2]], [[0, 1]])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("[0.3, 0.95]", '"0.3 0.95"'),
        ("[[0.7, 0.3], [0.1, 0.9]]", '"[0.7 0.3; 0.1 0.9]"'),
        ("[[0.5, 0.5], [0.2, 0.8]]", '"[0.5 0.5; 0.2 0.8]"'),
        ("[[0.5, 0.5], [0.2, 0.8]]", '["0.5, 0.5", ["0.2", "0.8"]]'),
        ("success = 0.8", 'Success = "0.8"'),
        ("success = 0.8", "success = [[0.8]]"),
        ("[[plants]]", "[[Plants]]"),
        ('sends = "estimate"', 'SENDS = "Estimate"'),
        ("channels = 2", 'channels = "2"\noperations = "XOR, Forward"'),
    ],
)
def test_a_file_as_people_type_it(load, old, new):
    assert load(CLEAN.replace(old, new)) == load()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[0.1, 0.9]", "[0.1, 0.8]", "channel.transition: row 1 sums to 0.9.*correct that row"),
        ("[[0.7, 0.3], [0.1, 0.9]]", "[[0.7, 0.1], [0.3, 0.9]]", "transpose it"),
        ("[[0.7, 0.3], [0.1, 0.9]]", "[[1, 0], [0, 1]]", "no single stationary law, as states 0 and 1"),
        ("[[0.7, 0.3], [0.1, 0.9]]", "[0.7, 0.3]", "channel.transition: is 2 x 1"),
        ("transition = [[0.7, 0.3], [0.1, 0.9]]", "", "channel.transition: is missing.*sensor 0"),
        ("[0.3, 0.95]", "[0.3, 0.6, 0.95]", "transition: is for 2 states, but success has 3"),
        ("[0.3, 0.95]", "[30, 95]", "channel.success: .*divide percentages"),
        ("[0.3, 0.95]", "[0.3, 0.3]", "two states have the level 0.3"),
        ("success = [0.3, 0.95]", "gains = [1, 2]", r"plants\[1\].success: .*keep one"),
        ("success = 0.8", 'success = "0,8"', r"plants\[1\].success: .*ambiguous"),
        ("success = 0.8", "sucess = 0.8", r"plants\[1\]: .*did you mean 'success'"),
        ("success = 0.8", 'success = 0.8\ngain = "perfect"', r"plants\[1\].success: .*does not fade"),
        ("success = 0.8", "gain = 4", r"plants\[1\].gain: with success there is no power"),
        ("success = 0.8", "peak_power = 4", r"plants\[1\].peak_power: with success there is no power"),
        ("success = 0.8", "continuous = true", r"plants\[1\].dt: is missing"),
        ("[0.2, 0.8]", "[0.2, 0.7]", r"plants\[2\].probabilities: on channel 1, sums to 0.9"),
        ("channels = 2", "channels = 3", r"plants\[2\].probabilities: is given for 2 channels"),
        ("channels = 2", "channels = 2\npower_budget = 1", "power_budget: with success there is no power"),
        ("channels = 2", "channels = 2\nslots = 1", "channels: .*keep one"),
        ('"markov"', '"markov"\nshared = true', "channel.shared: .*sensor 1 -> gateway and sensor 0"),
        ('"markov"', '"rayleigh"', 'success applies only with fading = "markov"'),
        ("C = [1.0, 0.0]", "C = [0.0, 1.0]", r"plants\[0\].C: .*cannot observe its mode of size 1.1"),
        ("C = [1.0, 0.0]", "C = 1", r"plants\[0\].C: has 1 entries; give 2"),
        ("Q = 2", "Q = -2", r"plants\[1\]: Q must be positive"),
        ("R = 0.5", "", r"plants\[1\].R: is missing"),
        ("[2, 3]", "[2, 3, 4]", r"plants\[0\].weight: has 3 entries"),
        ("[cost]", "[cost]\nweight = 2", "cost.weight: .*give each plant its own"),
        ("[cost]", "[process]\nA = 1\n[cost]", r"process: \[\[plants\]\] stands for both"),
        ("[cost]", "[[relays]]\nlistens = 0\n[cost]", "channels: cannot be combined with relays; use slots"),
        ('[cost]\ncovariance = "filtered"', "[control]\nB = 1", "control: cannot be combined"),
        ("[link]", '[link]\nquantizer = "innovation"', "unquantised"),
    ],
)
def test_a_mistake_names_the_key_and_the_fix(load, old, new, message):
    with pytest.raises(InputError, match=f"plant.toml: .*{message}"):
        load(CLEAN.replace(old, new))


def line(*listens, gains=(1, 1, 1)):
    return {"relays": [{"listens": heard, "gain": gain} for heard, gain in zip(listens, gains, strict=True)]}


@pytest.mark.parametrize(
    ("preset", "overrides", "message"),
    [
        ("tracking", {"link": {"sends": "estimate"}}, "sensors 0 and 1 are coupled"),
        ("fleet", {"link": {"sends": "estimate"}, "cost": {"weight": np.eye(12) + 1}}, "are coupled"),
        ("bank", {"process": {"A": 0}, "cost": {"covariance": "filtered"}}, "far from singular"),
        ("bank", {"sensors": {"C": 1, "R": 1, "success": 1}, "relays": []}, 'only with fading = "markov"'),
        ("bank", {"power_budget": None}, "power_budget: is missing"),
        ("bank", {"operations": ["forward", "and"]}, "operations: unknown operation 'and'"),
        ("bank", {"operations": []}, "operations: is empty"),
        ("bank", {"operations": "halves", "link": {"bits": 1}}, "bits of 2 or more"),
        ("chain", {"operations": "blend"}, '"blend" cannot be combined with relays that hear relays'),
        ("chain", line([0, 1, "r2"], [2, "r0"], ["r1"]), "loop, relay 0 -> relay 1 -> relay 2 -> relay 0"),
        ("chain", line([0, 1], [2, "r1"], [3]), "loop, relay 1 -> relay 1"),
        ("chain", line([0, "r1"], [1, 2], [3]), "relay 0 hears relay 1, which sends after it"),
        ("chain", line([0, 1], [2], ["r3"]), r'relays\[2\].listens: no relay "r3"'),
        ("chain", line([0, 1], [2], [4]), 'no sensor 4.*a relay is written "r0"'),
        ("chain", line([0, 1], [2], ["gateway"]), 'a relay such as "r0"'),
        ("chain", line([0, 1], [2], ["r1"], gains=(0, 0, 1)), "from sensor 0, sensor 1, nor from relay 0;"),
    ],
)
def test_keys_that_do_not_fit_together(preset, overrides, message):
    with pytest.raises(InputError, match=message):
        Scenario.load(preset, **overrides)


def test_only_several_hops_need_a_route_from_every_sensor():
    assert link_gains(Scenario.load("chain", relays=[{"listens": [2]}]))[0] == 0


def test_a_relays_gains_follow_its_listens_and_its_number_follows_the_sensors():
    relays = [{"listens": [0]}, {"listens": ["Relay 0", "s1"], "listen_gain": [6, 5]}]
    two = Scenario.load("chain", plants=[WALK] * 2, relays=relays)
    assert two.relays[1].listens == ("r0", 1) and two.relays[1].heard == [(1, 5), (2, 6)]
    assert Scenario.load(two, plants=[WALK] * 3, relays=two.relays).relays[1].heard == [(1, 5), (3, 6)]


@pytest.mark.parametrize(
    ("transition", "law"),
    [
        ([[0, 1], [1, 0]], [0.5, 0.5]),
        ([[1, 1e-20], [3e-20, 1]], [0.75, 0.25]),
        ([[0.5, 0.5, 0], [0, 0.7, 0.3], [0, 0.1, 0.9]], [0, 0.25, 0.75]),
        ([[0.5, 0.5, 0], [0, 0.75, 0.25], [1, 0, 0]], [2 / 7, 4 / 7, 1 / 7]),
        ([[0.333] * 3] * 3, [1 / 3] * 3),
    ],
)
def test_the_stationary_law(transition, law):
    keys = ChainKeys(success=np.linspace(0, 1, len(law)), transition=transition)
    assert_allclose(keys.chain().stationary, law, rtol=1e-12)


def test_the_generator_made_the_presets():
    assert generate_plants(6, 3, name="channels") == Scenario.load("channels")
    assert generate_plants(20, 5, name="bursty", **BURSTY) == Scenario.load("bursty")


def test_generated_plants_follow_their_description():
    scenario = generate_plants(60, 2, seed=1, **BURSTY, horizon=7)
    radii, lossless = [], []
    for A, Q, C, R, _ in separate_plants(scenario):
        radii.append(np.abs(np.linalg.eigvals(A)).max())
        P = solve_discrete_are(A.T, C.T, Q, R)
        lossless.append(np.trace(np.linalg.inv(np.linalg.inv(P) + C.T @ C)))
    assert 0.9 < min(radii) < 0.95 and 1.15 < max(radii) < 1.2 and max(lossless) <= 10 * np.median(lossless)
    chains = link_law(scenario).chains
    assert_allclose(chains.transition, 0.8 * np.eye(5) + 0.2 * chains.stationary[:, None], atol=1e-12)
    assert chains.stationary.var() == pytest.approx(0.2 * 0.8 / 11, rel=0.2)  # that of a Dirichlet(2)
    assert scenario.horizon == 7


def test_generated_plants_follow_a_law_that_is_given():
    moves = [[0.7, 0.3], [0.1, 0.9]]
    scenario = generate_plants(4, 2, levels=(0.3, 0.95), channel={"transition": moves, "shared": True})
    assert_allclose(link_law(scenario).chains.transition, [moves] * 8)
    assert [plant.A for plant in scenario.plants] == [plant.A for plant in generate_plants(4, 2).plants]


def test_the_gains_of_chain_follow_from_its_positions():
    chain = Scenario.load("chain")
    at = [node.position[0] for node in chain.nodes]
    direct = [4 / x**3 * (t in (3, 5, 6)) for t, x in enumerate(at)]
    listening = [4 / abs(at[t] - at[r]) ** 3 for t, r in ((0, 4), (1, 4), (2, 5), (4, 5), (3, 6), (5, 6))]
    assert at == [4, 3.5, 2.5, 1.5, 3, 2, 1]
    assert_allclose(link_gains(chain), direct + listening)


def test_an_override_of_a_law_that_every_sensor_hides_is_refused():
    with pytest.raises(InputError, match=r"channel\.probabilities: would change nothing"):
        Scenario.load("channels", channel={"probabilities": [0.6, 0.1, 0.1, 0.1, 0.1]})
