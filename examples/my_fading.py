"""A fading law of your own, from SciPy or from samples: python examples/my_fading.py"""

import numpy as np
from scipy import stats

import baselines
from relay_gym import Scenario, evaluate

channels = {
    "shadowing": {"fading": stats.norm(0, 6), "unit": "dB"},
    "on-off": {"fading": stats.bernoulli(0.8)},
    "samples": {"fading": np.random.default_rng(0).weibull(3, 5000), "unit": "amplitude"},
}
for name, channel in channels.items():
    scenario = Scenario.load("paper-one-relay", channel=channel)
    optimum = baselines.make("optimal", scenario).value
    result = evaluate(baselines.make("per-relay", scenario), scenario)
    print(f"{name}: optimum {optimum:.3f}, per-relay {result.mean:.3f}")
