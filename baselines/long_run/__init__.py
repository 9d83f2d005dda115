"""Average-cost dynamic programming over the size of P and the level of a store of power."""
