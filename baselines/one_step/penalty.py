"""A penalty on power: each node has a curve of what its spend costs, on top of the cost of P'."""

from typing import NamedTuple

import numpy as np

PROBES = np.linspace(0, 1, 9) ** 2  # the shares of its most at which a node's penalty is known


class Penalty(NamedTuple):
    most: np.ndarray  # (states, transmitters) power
    cost: np.ndarray  # (states, probes, transmitters) of spending each share in PROBES; the first is 0

    def take(self, rows: np.ndarray | slice) -> "Penalty":
        return Penalty(self.most[rows], self.cost[rows])

    def at(self, power: np.ndarray) -> np.ndarray:
        """The penalties for (states, levels, transmitters) powers.

        They follow a parabola in amplitude through the three nearest probes, so a fixed price is exact.
        """
        most = self.most[:, None]
        share = np.divide(power, most, out=np.zeros(power.shape), where=most > 0)
        position = (len(PROBES) - 1) * np.sqrt(share)
        middle = np.clip(np.rint(position).astype(int), 1, len(PROBES) - 2)
        below, at, above = (np.take_along_axis(self.cost, middle + step, axis=1) for step in (-1, 0, 1))
        x = position - middle
        return at + x * (above - below) / 2 + x * x * (above - 2 * at + below) / 2
