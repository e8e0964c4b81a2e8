# Each target first builds its own environment. PYTHON chooses the interpreter, and so PyMC 5 or 6.
PYTHON ?= python3
VENV ?= .venv
WORKERS ?= auto
BYTECODE ?= --compile-bytecode
# A date, such as 2026-01-15, keeps every install to the releases before it, the tests' own installs included.
EXCLUDE_NEWER ?=
ifneq ($(EXCLUDE_NEWER),)
export UV_EXCLUDE_NEWER := $(EXCLUDE_NEWER)
endif
UV := .tools/bin/uv
RUN := $(VENV)/bin/python

.PHONY: demo jax test test-slow lint notebooks check-notebooks docs bench paper study sbc

demo: $(VENV)/.base
	$(RUN) examples/quickstart.py

# Adds the JAX extra. Without it, the tests of the JAX backend are skipped.
jax: $(VENV)/.jax

test: $(VENV)/.test
	PATH="$(CURDIR)/.tools/bin:$$PATH" $(RUN) -m pytest -q -n $(WORKERS) --dist worksteal

test-slow: $(VENV)/.test
	$(RUN) -m pytest -q -n $(WORKERS) -m slow

lint: $(VENV)/.lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

notebooks: $(VENV)/.docs
	$(RUN) examples/run_notebooks.py

check-notebooks: $(VENV)/.docs
	$(RUN) examples/run_notebooks.py --quick

docs: $(VENV)/.docs
	$(RUN) -m mkdocs build --strict --quiet

bench: $(VENV)/.bench
	$(RUN) -m examples.benchmarks $(SECTIONS)

paper study sbc: $(VENV)/.base
	$(RUN) -m examples.$@

$(UV):
	$(PYTHON) -m venv .tools
	.tools/bin/python -m pip install --quiet uv

$(VENV)/.base: pyproject.toml | $(UV)
	test -x $(RUN) || $(PYTHON) -m venv --without-pip $(VENV)
	$(UV) pip install --quiet $(BYTECODE) --python $(RUN) --editable .
	touch $@

$(addprefix $(VENV)/.,test lint docs bench): $(VENV)/.%: $(VENV)/.base
	$(UV) pip install --quiet $(BYTECODE) --python $(RUN) --group $*
	touch $@

$(VENV)/.jax: $(VENV)/.base
	$(UV) pip install --quiet $(BYTECODE) --python $(RUN) --editable '.[jax]'
	touch $@
