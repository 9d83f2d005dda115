"""How the code runs: compiling, threads, and what a long wait shows."""
