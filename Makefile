# Each target installs what it needs into .venv. The machine needs Python 3.11 or later and a
# C++ compiler. On Linux the cuda12 extra is installed, whose tests need no GPU; or add GPU=cuda13.
# The demo installs less: this processor's kernels, and that extra only beside NVIDIA's driver.

GPU ?= $(if $(filter Linux,$(shell uname)),cuda12)
PYTHON ?= $(shell for p in python3.11 python3.12 python3.13 python3; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
BIN := .venv/bin
comma := ,
EXTRAS := cluster,das,live,neural,notebook,terrain,waves,test$(if $(GPU),$(comma)$(GPU))
INSTALLED := .venv/installed$(GPU)
DEMO_EXTRAS := $(if $(GPU),$(if $(shell command -v nvidia-smi),[$(GPU)]))
DEMO_INSTALLED := $(if $(wildcard $(INSTALLED)),$(INSTALLED),.venv/demo-installed$(GPU))
SOURCES := pyproject.toml $(wildcard kernels/*/*)
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 8 \
	--dist worksteal

# uv compiles no bytecode. Unless Python may keep it, every process compiles SciPy again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test pytest test-slow lint format docs install wheel-check release-check clean

demo: $(DEMO_INSTALLED)  ## Locate a synthetic swarm, in ./demo
	$(BIN)/gpuloc demo demo

test: install  ## Run every check, and all tests but the slow ones
	@$(MAKE) --no-print-directory -j2 lint pytest

pytest: install
	$(PYTEST) -m 'not slow'

test-slow: install
	$(PYTEST) -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

format: install
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

docs: install  ## Write docs/config.md from the config model
	$(BIN)/python -m gpuloc.config.reference > .venv/config.md
	mv .venv/config.md docs/config.md

wheel-check: $(BIN)/uv  ## Build the wheel, and run it outside the checkout
	bash .ci/check-release wheel

release-check: $(BIN)/uv  ## The same for the wheel, the source archive and git, on each Python
	bash .ci/check-release all

install: $(INSTALLED)

# Install with the instruction sets $(1) and the extras $(2). The build tools stay in .venv, or the
# objects in build/ would be compiled again each time. uv is several times faster than pip, but
# does not read pip's settings, such as a mirror.
BUILD_TOOLS := 'scikit-build-core>=0.10' 'nanobind>=2.2' ninja $(if $(shell command -v cmake),,cmake)
UV_INSTALL := $(BIN)/uv pip install --python $(BIN)/python
define install-gpuloc
export GPULOC_KERNELS=$(1); $(UV_INSTALL) $(BUILD_TOOLS) && \
	$(UV_INSTALL) --reinstall-package gpuloc --no-build-isolation-package gpuloc -e '.$(2)' || \
	$(BIN)/python -m pip install -e '.$(2)'
touch $@
endef

$(INSTALLED): $(SOURCES) | $(BIN)/uv
	$(call install-gpuloc,all,[$(EXTRAS)])

.venv/demo-installed$(GPU): $(SOURCES) | $(BIN)/uv
	$(call install-gpuloc,native,$(DEMO_EXTRAS))

$(BIN)/uv:
	$(if $(PYTHON),,$(error gpuloc needs Python 3.11 or later; name one with PYTHON=...))
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet uv

clean:
	rm -rf .venv .peers build dist
