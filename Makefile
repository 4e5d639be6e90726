PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo unit test studies lint bench node-peers constraints clean

demo: .venv/installed
	$(BIN)/plantloop run rd-column-pi

# The tests that need no process, socket or terminal.
unit: .venv/installed-test
	$(BIN)/pytest --numprocesses 2 --dist worksteal tests/unit

test: .venv/installed-test
	$(BIN)/pytest --numprocesses 2 --dist worksteal

# The tests that would make `make test` too long: the papers in full, packaging, clusters, campaigns.
studies: .venv/installed-test
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m study

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Every benchmark runs, also after one has missed its target.
bench: .venv/installed-test
	@export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1; missed=0; \
	for script in $(filter-out %/baseline.py %/peer.py,$(wildcard benchmarks/*.py)); do \
		echo "== $$script"; $(BIN)/python $$script || missed=1; \
	done; exit $$missed

# Optional: without these, the tests against another OPC UA stack are skipped.
node-peers:
	cd tests/node && npm install --no-audit --no-fund

# Moves constraints.txt to the newest versions that pyproject.toml allows.
constraints:
	$(PYTHON) -m venv --clear .venv
	$(BIN)/pip install --quiet --editable '.[test,lint]'
	$(BIN)/pip freeze --exclude-editable > constraints.txt

clean:
	rm -rf .venv tests/node/node_modules

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	@touch $@

.venv/installed-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[$*]'
	@touch $@
