"""The fading laws, by the name that a scenario gives as `channel.fading`. `law.py` says what each answers."""

from pkgutil import resolve_name

from relay_gym.fading.law import Law

LAWS: dict[str, type[Law]] = {
    "rayleigh": resolve_name("relay_gym.fading.rayleigh:Rayleigh"),
    "rician": resolve_name("relay_gym.fading.rician:Rician"),
    "nakagami": resolve_name("relay_gym.fading.nakagami:Nakagami"),
    "constant": resolve_name("relay_gym.fading.constant:Constant"),
    "replay": resolve_name("relay_gym.fading.replay:Replay"),
    "markov": resolve_name("relay_gym.fading.markov:Markov"),
    "custom": resolve_name("relay_gym.fading.custom:Custom"),
}
