# Each target first creates .venv, with the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: run test lint bench leaderboard

run: $(READY)
	$(BIN)/python train.py

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY)
	$(BIN)/python -m benchmarks

# Plays the rows that the official board lacks. To play others again: ARGS="--env ID --rows NAME"
leaderboard: $(READY)
	rm -rf results/leaderboard-for-docs
	$(BIN)/python train.py leaderboard --update agents/official --out results/leaderboard-for-docs $(ARGS)
	cp $(addprefix results/leaderboard-for-docs/leaderboard.,md json png) docs/

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
