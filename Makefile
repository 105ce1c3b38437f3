# Each target installs what it needs. ARGS is passed on: make run ARGS='--env staging'.

TARGET := $(or $(CARGO_TARGET_DIR),$(CURDIR)/target)
PYTHON := .venv/bin/python
VENV := .venv/installed

.PHONY: run demo release test test-servers lint bench soak

run: release
	$(TARGET)/release/stillpoint up $(ARGS)

demo: release
	$(TARGET)/release/stillpoint demo $(ARGS)

release:
	@scripts/setup run
	cargo build --release --locked

test: $(VENV)
	@scripts/setup test
	cargo test --locked --features failpoints -- --test-threads 3
	STILLPOINT_BIN=$(TARGET)/debug/stillpoint $(PYTHON) -m pytest

# The integration tests again, on Redis 8.2 and on Valkey 9.1, both with PostgreSQL 18.
test-servers: $(VENV)
	$(PYTHON) -m harness.other_servers cargo test --locked --features failpoints --test integration -- --test-threads 3

lint: $(VENV)
	cargo fmt --check
	cargo clippy --locked --all-targets --features failpoints -- -D warnings
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy

bench: release $(VENV)
	STILLPOINT_BIN=$(TARGET)/release/stillpoint $(PYTHON) -m benches $(ARGS)

soak: release $(VENV)
	STILLPOINT_BIN=$(TARGET)/release/stillpoint $(PYTHON) -m soak $(ARGS)

$(VENV): requirements-dev.txt
	@scripts/setup test
	@echo "Installing the Python packages of requirements-dev.txt into .venv"
	python3 -m venv .venv
	$(PYTHON) -m pip install --quiet -r requirements-dev.txt
	@touch $@
