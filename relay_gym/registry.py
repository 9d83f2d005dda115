"""The environment ids and the presets behind them."""

import gymnasium as gym

ENTRY_POINT = "relay_gym.envs.single:RelayKFEnv"
ENVIRONMENTS = {
    "RelayKF-v0": "paper-one-relay",
    "RelayKF-TwoRelay-v0": "paper-two-relay",
    "RelayKF-Bank-v0": "bank",
    "RelayKF-Tracking-v0": "tracking",
    "RelayKF-Mesh-v0": "mesh",
    "RelayKF-Large-v0": "large",
    "RelayKF-Battery-v0": "battery",
    "RelayKF-Fleet-v0": "fleet",
    "RelayKF-Solar-v0": "solar",
    "RelayKF-Channels-v0": "channels",
    "RelayKF-Bursty-v0": "bursty",
    "RelayKF-Chain-v0": "chain",
}


def register() -> None:
    for name, preset in ENVIRONMENTS.items():
        if name not in gym.registry:
            gym.register(
                name,
                entry_point=ENTRY_POINT,
                vector_entry_point="relay_gym.envs.vector:RelayKFVectorEnv",
                kwargs={"scenario": preset},
                # The environment checks its own input and call order, in less time than these wrappers.
                order_enforce=False,
                disable_env_checker=True,
            )
