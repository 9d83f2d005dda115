# A target that needs .venv first creates it, with the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: run test test-light lint bench leaderboard

run: $(READY)
	$(BIN)/python train.py

test: $(READY)
	$(BIN)/python -m pytest -n 2 --dist worksteal

# The light install, in a clean virtual environment outside the clone.
test-light:
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && $(PYTHON) -m venv "$$folder" \
	&& "$$folder/bin/pip" install --quiet -c constraints.txt -r requirements-light.txt \
	&& "$$folder/bin/pip" install --quiet --no-deps . \
	&& cd "$$folder" && bin/python "$(CURDIR)/tests/light_install.py"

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
	cp $(addprefix results/leaderboard-for-docs/leaderboard,.md .json .png -curves.png) docs/

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
