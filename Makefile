PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-lowest lint docs bench

demo: $(VENV)/.demo
	$(BIN)/python -c "from effmod.simulation import load_401k; load_401k().to_csv('$(VENV)/401k.csv', index=False)"
	$(BIN)/effmod analyze $(VENV)/401k.csv --outcome nettfa --treatment e401k \
		--covariates inc,age,fsize,marr,male,pira --descriptions inc=income \
		--descriptions 'e401k=Eligibility for a 401(k) plan' \
		--descriptions 'nettfa=Net financial assets (thousand dollars)'

test: $(VENV)/.dev
	$(BIN)/pytest -n auto -q

# uv can resolve to the lowest declared versions; pip cannot.
test-lowest: | $(BIN)/python
	$(BIN)/python -m pip install -q uv
	$(PYTHON) -m venv --clear $(VENV)-lowest
	$(BIN)/uv pip install -q -p $(VENV)-lowest --resolution lowest-direct -e ".[test]"
	$(VENV)-lowest/bin/pytest -n auto -q

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# A fresh build each time, as Sphinx repeats no warning for a page that it has kept.
docs: $(VENV)/.docs
	rm -rf build/docs docs/api/generated
	$(BIN)/sphinx-build -q --fail-on-warning docs build/docs
	@echo "Open build/docs/index.html"

bench: $(VENV)/.dev
	$(BIN)/python -m pip install -q --no-deps causallib
	$(BIN)/python -m benchmarks.speed

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[examples]"
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@

# uv takes a fraction of pip's time, but does not read pip's settings, such as a private index.
$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q uv
	$(BIN)/uv pip install -q -p $(VENV) --compile-bytecode -e ".[dev]" \
		|| $(BIN)/python -m pip install -q -e ".[dev]"
	touch $@
