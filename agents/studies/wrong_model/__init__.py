"""Model mismatch: a scheduler with a wrong model, the same with the true one, and an agent with none."""
