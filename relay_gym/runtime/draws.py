"""Random numbers from one SplitMix64 stream per copy.

What a copy draws depends on its seed alone: not on the batch, the threads or the decisions.
The logarithm and sine are polynomials because calls to the C library do not vectorise.
"""

import math

import numpy as np

from relay_gym.runtime.jit import compiled, entry, inlined, kernel, span

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_ONE = np.uint64(0x3FF0000000000000)  # the bits of 1.0
_TWO_52 = np.uint64(0x4330000000000000)  # the bits of 2.0**52
_ROOT_HALF = np.uint64(0x3FE6A09E667F3BCD)  # the bits of sqrt(0.5)


@inlined
def _scramble(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def streams(seed: int, count: int, *, family: int = 0, first: int = 0) -> np.ndarray:
    """The streams of seeds seed, seed + 1, ...; or, in a family, of one seed's own members."""
    base = seed % 2**64
    if family:
        base = int(np.random.SeedSequence([family, seed]).generate_state(1, np.uint64)[0])
    return np.asarray(_scramble(np.arange(first, first + count, dtype=np.uint64) + np.uint64(base) + _STRIDE))  # type: ignore[arg-type]


@inlined
def _to_uniform(state: np.uint64) -> float:
    return np.uint64((_scramble(state) >> np.uint64(12)) | _ONE).view(np.float64) - (1.0 - 2.0**-53)


@inlined
def uniform(stream: np.ndarray, j: int) -> float:
    """The next draw of copy j, strictly between 0 and 1."""
    state = stream[j] + _STRIDE
    stream[j] = state
    return _to_uniform(state)


@inlined
def side_uniform(stream: np.ndarray, j: int, index: int) -> float:
    """A draw that leaves the stream where it is, so that runs with and without it stay paired."""
    return _to_uniform(_scramble(~stream[j]) + np.uint64(index) * _STRIDE)


@entry
def side_uniforms(stream: np.ndarray, first: int, count: int) -> np.ndarray:
    result = np.empty((len(stream), count))
    for j in range(len(stream)):
        for index in range(count):
            result[j, index] = side_uniform(stream, j, first + index)
    return result


@inlined
def log(x: float) -> float:
    """ln x for a positive normal x, to 1e-12."""
    bits = np.float64(x).view(np.uint64) + (_ONE - _ROOT_HALF)
    exponent = np.uint64((bits >> np.uint64(52)) | _TWO_52).view(np.float64) - (2.0**52 + 1023)
    mantissa = np.uint64((bits & np.uint64(2**52 - 1)) + _ROOT_HALF).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    t = s * s
    series = 1 + t * (1 / 3 + t * (1 / 5 + t * (1 / 7 + t * (1 / 9 + t * (1 / 11 + t * (1 / 13))))))
    return exponent * math.log(2) + 2 * s * series


@inlined
def exponential(stream: np.ndarray, j: int) -> float:
    return -log(uniform(stream, j))


@compiled
def draw_exponentials(stream: np.ndarray, out: np.ndarray, lanes: range) -> None:
    """`exponential` for each lane. A processor runs two short loops faster than one long one."""
    for j in lanes:
        out[j] = uniform(stream, j)
    for j in lanes:
        out[j] = -log(out[j])


@inlined
def _box_muller(half_square: float, turn: float) -> float:
    """A normal number from an exponential and a uniform one, with the angle on half a circle."""
    radius, x = math.sqrt(2 * half_square), math.pi * (turn - 0.5)
    t = x * x
    tail = 1 / 362880 - t * (1 / 39916800 - t * (1 / 6227020800 - t * (1 / 1307674368000)))
    return radius * x * (1 - t * (1 / 6 - t * (1 / 120 - t * (1 / 5040 - t * tail))))


@inlined
def normal(stream: np.ndarray, j: int) -> float:
    return _box_muller(exponential(stream, j), uniform(stream, j))


@compiled
def draw_normals(stream: np.ndarray, out: np.ndarray, lanes: range) -> None:
    """`normal` for each row and lane of `out`."""
    for row in range(len(out)):
        draw_exponentials(stream, out[row], lanes)
        for j in lanes:
            out[row, j] = _box_muller(out[row, j], uniform(stream, j))


@kernel
def fill_normal(stream: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    draw_normals(stream, out, span(start, stop))


@compiled
def gamma(stream: np.ndarray, j: int, shape: float) -> float:
    """Marsaglia and Tsang's method for shape + 1, scaled down to `shape`."""
    if shape == 0:
        return 0.0
    d = shape + 2 / 3
    while True:
        z = normal(stream, j)
        v = (1 + z / math.sqrt(9 * d)) ** 3
        if v > 0 and -exponential(stream, j) < z * z / 2 + d * (1 - v + math.log(v)):
            return d * v * uniform(stream, j) ** (1 / shape)
