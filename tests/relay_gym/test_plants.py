"""Plants from files and objects, their sampling, and the tests of stability and detectability."""

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, signal, sparse
from scipy.io import savemat
from scipy.stats import ortho_group

from relay_gym import InputError, Scenario
from relay_gym.model.network import network
from relay_gym.scenario import load_with_findings
from relay_gym.scenario.discretisation import discretise
from relay_gym.scenario.measured.findings import Findings
from relay_gym.scenario.measured.keys import PlantKeys
from relay_gym.scenario.measured.plants import PlantReader
from relay_gym.scenario.modes import decays, hidden_mode

A, B, C = np.array([[0.0, 1], [-2, -3]]), np.array([[0.0], [1]]), np.array([[1.0, 0], [0, 1], [1, 1]])
R = [[1.0, 0.3], [0.3, 2.0]]


def load(process, sensor=None):
    sensors = [sensor or {"outputs": [2, 0], "R": R}]
    return Scenario.load({"power_budget": 1, "process": process, "sensors": sensors})


def test_every_source_gives_the_same_plant(tmp_path):
    savemat(tmp_path / "plant.mat", {"A": sparse.csc_array(A), "C1": -C, "C2": C})
    savemat(tmp_path / "struct.mat", {"sys": {"a": A, "c": C}})
    np.savez(tmp_path / "plant.npz", A=A, C=C, Q=2 * np.eye(2))
    timed = {"continuous": True, "dt": 0.1}
    scenarios = [
        load({"A": A, "Q": 2} | timed, {"C": "[1 1; 1 0]", "R": "[1 0.3; 0.3 2]"}),
        load({"file": tmp_path / "plant.mat", "names": {"C": "C2"}, "Q": 2} | timed),
        load({"file": tmp_path / "struct.mat", "Q": 2} | timed),
        load({"file": tmp_path / "plant.npz"} | timed),
        load({"file": signal.StateSpace(A, B, C, np.zeros((3, 1))), "Q": 2, "dt": 0.1}),
        load({"file": control.ss(A, B, C, 0), "Q": 2, "dt": 0.1}),
    ]
    first = scenarios[0]
    assert all(scenario == first for scenario in scenarios)
    assert_allclose(first.process.A, linalg.expm(0.1 * A))
    assert (first.sensors[0].rows.tolist(), first.sensors[0].noise.tolist()) == ([[1, 1], [1, 0]], R)
    first.save(tmp_path / "copy.toml")
    assert Scenario.load(tmp_path / "copy.toml") == first == Scenario.load(first, power_budget=1)


def test_a_discrete_system_is_taken_as_it_is_and_inputs_are_sampled_alike():
    discrete = control.c2d(control.ss(A, B, C, 0), 0.1)
    assert_allclose(load({"file": discrete, "Q": 1}).process.A, discrete.A)
    plant = PlantReader({"Q": 1}, PlantKeys(file=control.ss(A, B, C, 0), dt=0.1), Findings())
    assert_allclose(plant.input_matrix(), discrete.B)
    assert_allclose(plant.input_matrix([0, 2]), 2 * discrete.B)


def test_noise_inputs_and_a_mass_matrix():
    E, timed = np.array([[2.0, 1], [0, 4]]), {"continuous": True, "dt": 0.1}
    file = {"A": E @ A, "B1": E @ B, "C": C, "E": E}
    found = load({"file": file, "names": {"G": "B1", "E": "E"}, "Q": 3} | timed).process
    expected = load({"file": {"A": A, "C": C}, "Q": 3 * B @ B.T} | timed).process
    assert_allclose([found.A, found.Q], [expected.A, expected.Q])


def test_sampling_agrees_with_van_loan():
    rng = np.random.default_rng(0)
    A, G = rng.normal(size=(2, 5, 5))
    block = linalg.expm(0.7 * np.block([[-A, G @ G.T], [np.zeros((5, 5)), A.T]]))
    sampled = discretise(A, G @ G.T, 0.7)
    assert_allclose(sampled.A, block[5:, 5:].T, rtol=1e-10)
    assert_allclose(sampled.Q, block[5:, 5:].T @ block[:5, 5:], rtol=1e-10)


def test_a_stiff_plant_is_sampled_exactly():
    rates = np.array([-1e9, -1e4, -1e-3, 0.5])
    sampled = discretise(np.diag(rates), np.ones((4, 4)), 2.0)
    sums = rates[:, None] + rates
    assert_allclose(sampled.A, np.diag(np.exp(2 * rates)), rtol=1e-13, atol=1e-15)
    assert_allclose(sampled.Q, np.expm1(2 * sums) / sums, rtol=1e-12)


@pytest.mark.parametrize(
    ("matrix", "warned"),
    [
        (A, True),
        ([[0, 1], [0, 0]], True),
        ([[0, 1], [9.8, 0]], True),
        (linalg.expm(A), False),
        (1.2 * np.eye(2), False),
    ],
)
def test_a_continuous_looking_matrix_is_pointed_out(matrix, warned):
    content = {"power_budget": 1, "process": {"A": matrix, "Q": 1}, "sensors": [{"C": np.eye(2), "R": 1}]}
    assert bool(load_with_findings(content, {})[1].warnings) == warned
    assert not load_with_findings(content, {"process": {"continuous": False}})[1].warnings


@pytest.mark.parametrize(
    ("process", "sensor", "message"),
    [
        ({"file": {"A": A, "C2": C}}, None, r"no single matrix 'C'; set process.names = \{C = .*'C2'"),
        ({"file": {"A": A, "C": C}}, {"outputs": [3], "R": 1}, "they count from 0 to 2"),
        ({"file": {"A": A, "C": C}}, {"outputs": [0, 1], "R": np.eye(3)}, "give a number or 2 x 2"),
        ({"file": {"A": A, "C": C}}, {"outputs": [0, 1], "R": [[1, 2], [2, 1]]}, "R must be positive semi"),
        ({"A": A}, None, "outputs picks rows of the C in process.file"),
        ({"A": A, "continuous": True}, None, "process.dt: is missing"),
        ({"A": A, "dt": 0.1}, None, "applies only with continuous = true"),
        ({"A": -A, "continuous": True, "dt": 1e6}, None, "shorten dt"),
        ({"file": control.ss(A, B, C, 0, dt=0.5), "dt": 0.1}, None, "already sampled at 0.5"),
    ],
)
def test_a_fault_in_a_plant_is_named(process, sensor, message):
    with pytest.raises(InputError, match=message):
        load(process | {"Q": 1}, sensor)


def disguises(rng, A, C):
    """The plant as it is, in other units, rotated, and both."""
    n = len(A)
    for rotate, decades in [(False, 0), (False, 12), (True, 0), (True, 12)] * 3:
        T = ortho_group.rvs(n, random_state=rng) if rotate else np.eye(n)
        states, outputs = (10.0 ** rng.uniform(-decades, decades, size) for size in (n, len(C)))
        yield T @ A @ T.T * states[:, None] / states, C @ T.T * outputs[:, None] / states


def chain(mode, n, coupling=1.0):
    return mode * np.eye(n) + coupling * np.eye(n, k=1)


TRIPLE = np.array([[3.0, -3, 1], [1, 0, 0], [0, 1, 0]])
SPIN = np.array([[0.8, 0.6], [-0.6, 0.8]])


@pytest.mark.parametrize(
    ("A", "C", "detectable"),
    [
        (TRIPLE, [[1, -1, 0], [0, 1, -1]], False),
        (TRIPLE, [[1, 0, 0]], True),
        (chain(1, 6), np.eye(6)[1:], False),
        (chain(1, 6), np.eye(6)[:1], True),
        (chain(1, 3, 1e-4), np.eye(3)[:1], True),
        (chain(1, 3, 1e-4), np.eye(3)[1:], False),
        (chain(-1.3, 4), np.eye(4)[2:], False),
        (1.1 * np.eye(3), [[1, 2, 3], [1, 0, 1]], False),
        (1.1 * np.eye(2), [[1, 2], [1, 0]], True),
        (np.kron(chain(1, 2), SPIN), [[0, 0, 1, 0]], False),
        (np.kron(chain(1, 2), SPIN), [[1, 0, 0, 0]], True),
        (np.diag([1, 0.9999]), [[1, 0]], True),
        (np.diag([1, 0.9999]), [[0, 1]], False),
        (linalg.block_diag(1, chain(0.9, 4)), np.eye(5)[:1], True),
        (np.diag(np.linspace(1, 2, 20)), [np.ones(20)], True),
        (np.diag(np.linspace(1, 2, 20)), [np.arange(20) != 7], False),
        (np.diag([1e6, 1]), [[1, 1]], True),
    ],
)
def test_detectability_in_any_coordinates(A, C, detectable):
    plants = disguises(np.random.default_rng(0), A, np.array(C, dtype=float))
    assert {hidden_mode(*plant) is None for plant in plants} == {detectable}


@pytest.mark.parametrize(
    ("A", "stable"),
    [
        (TRIPLE, False),
        (chain(1, 2), False),
        (SPIN, False),
        (linalg.companion(np.poly([1, 0.9999, 0.9998])), False),
        (linalg.companion(np.poly([1, 0.999, 0.999, 0.999])), False),
        (linalg.companion(np.poly([0.999] * 3)), True),
        (chain(0.99, 5), True),
        (0.999999 * SPIN, True),
    ],
)
def test_stability_in_any_coordinates(A, stable):
    plants = disguises(np.random.default_rng(0), A, np.ones((1, len(A))))
    assert {decays(matrix) for matrix, _ in plants} == {stable}


def test_control_takes_its_sampled_b_from_a_continuous_plants_file(tmp_path):
    np.savez(tmp_path / "plant.npz", A=A, B=B, C=C)
    content = {
        "power_budget": 1,
        "process": {"file": tmp_path / "plant.npz", "Q": 2, "continuous": True, "dt": 0.1},
        "sensors": [{"outputs": [0, 1], "R": 1}],
        "control": {"input_cost": 0.1},
    }
    scenario, sampled = Scenario.load(content), control.c2d(control.ss(A, B, C, 0), 0.1)
    assert_allclose(scenario.control.B, sampled.B)
    gain, S, _ = control.dlqr(sampled.A, sampled.B, np.eye(2), 0.1)
    assert_allclose(network(scenario).cost.weight, S @ sampled.B @ gain @ np.linalg.inv(sampled.A))
    scenario.save(tmp_path / "saved.toml")
    assert Scenario.load(tmp_path / "saved.toml") == scenario
