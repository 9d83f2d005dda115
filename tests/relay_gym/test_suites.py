"""The frozen suites never change, and no training network is among them."""

import hashlib
import itertools
import json

import numpy as np
import pytest

import relay_gym
from relay_gym.suites import SENSORS, frozen_text
from relay_gym.suites.plants import PLANTS

CHECKSUMS = {
    ("small", "test"): "2da1353d32b5b4e340cb0d3c9908500da1361027892edb5c5c8e2b258c1f9370",
    ("small", "validation"): "c8234b55e31c85262e1a081c87a308bf809a0d1afd26d390fbf91fae28b46db2",
    ("medium", "test"): "3dbfe362853890209f3697e69c76e62dd5fab42452e8be623e11e15c0f874dbc",
    ("medium", "validation"): "15bbd5eabf6715564c3dae1206305811a047aa2120d5c330fc381e9ca1f9642f",
    ("large", "test"): "a8dafdb252b763cc14114311cfa1ed08213224b636d84902fce4391cd343ea9a",
    ("large", "validation"): "6f7ccbe1a6d1a36a92943fabcebfd3fd20a647ba1c15535ca0268c0277a0d324",
    ("channels", "test"): "1c21f89ce85230e9881a10a8e59cb0d39a3a322e68b766635e88ebcb32ed6e36",
    ("channels", "validation"): "06cdefa3dd5a7be3c56b08bc03fbd8184aa4341d907da108998a485979f5f53d",
}


@pytest.mark.parametrize(("name", "split"), CHECKSUMS)
def test_frozen_networks_keep_their_checksum(name, split):
    assert hashlib.sha256(frozen_text(name, split)).hexdigest() == CHECKSUMS[name, split]


@pytest.mark.parametrize("name", SENSORS)
def test_a_suite_has_its_sizes_and_varies(name):
    networks, (fewest, most) = relay_gym.suite(name), SENSORS[name]
    assert len({each.name for each in networks}) == 32
    assert all(fewest <= each.num_sensors <= most for each in networks)
    assert all(any(f"-{kind}-" in each.name for each in networks) for kind in PLANTS)
    radii = [np.abs(np.linalg.eigvals(each.process.A)).max() for each in networks]
    assert min(radii) < 0.9 and 1 < max(radii) < 1.11
    assert len({each.link.bits for each in networks}) >= 4
    assert len({len(relay.listens) for each in networks for relay in each.relays}) >= 4


def test_the_channels_suite_has_both_models_at_every_size():
    stored = json.loads(frozen_text("channels", "test"))  # loading all of them takes seconds
    kinds = {(len(each["plants"]), each["channels"], "transition" in each["plants"][0]) for each in stored}
    assert len(kinds) == 32 and min(kinds)[:2] == (6, 3) and max(kinds)[:2] == (40, 20)
    assert all(2 <= plants / channels <= 4 for plants, channels, _ in kinds)
    frozen, drawn = relay_gym.Scenario.load(stored[0]), next(relay_gym.suite("channels", "train"))
    assert (drawn.channel, drawn.cost, drawn.link) == (frozen.channel, frozen.cost, frozen.link)
    assert drawn.num_sensors == 6 and drawn.plants != frozen.plants


def test_the_training_stream_is_seeded_and_apart_from_the_frozen_networks():
    def budgets(networks):
        return [each.power_budget for each in itertools.islice(networks, 40)]

    first, again, other = (budgets(relay_gym.suite("small", "train", seed)) for seed in (0, 0, 1))
    frozen = budgets(relay_gym.suite("small")) + budgets(relay_gym.suite("small", "validation"))
    assert first == again
    assert len({*first, *other, *frozen}) == 144


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["tiny"], "small, medium"), (["small", "dev"], "validation"), (["small", "test", 1], "frozen")],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(relay_gym.InputError, match=message):
        relay_gym.suite(*arguments)
