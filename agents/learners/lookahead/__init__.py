"""`lookahead`: approximate dynamic programming, with a learnt value of the state after a decision."""
