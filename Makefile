PYTHON ?= python3
RUN := .venv/run
DEV := .venv/dev
BENCH := .venv/bench

.PHONY: run demo test lint audit bench

run: $(RUN)/installed
	@exec $(RUN)/bin/midstream serve $(ARGS)

demo: $(RUN)/installed
	@exec $(RUN)/bin/python examples/demo.py $(ARGS)

test: $(DEV)/installed
	$(DEV)/bin/pytest -q -n 2 $(ARGS)

lint: $(DEV)/installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports

audit: $(BENCH)/installed
	$(BENCH)/bin/python -m audit $(ARGS)

bench: $(BENCH)/installed
	$(BENCH)/bin/python -m bench $(ARGS)

$(DEV)/installed: EXTRAS := [dev]
$(BENCH)/installed: EXTRAS := [bench]

.venv/%/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --constraint constraints.txt --editable '.$(EXTRAS)'
	@touch $@
