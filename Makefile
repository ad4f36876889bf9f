PYTHON ?= python3
VENV ?= .venv
FLOWER ?= build/flower
BIN := $(VENV)/bin
FOLDERS := common experiments federated forecasting lsr meta nilm synthetic
PYTEST := $(BIN)/python -m pytest -q --numprocesses=auto --maxprocesses=4 --dist=loadfile
QUICK := tests/common/readers tests/api/test_surface.py tests/test_package.py \
	$(addprefix tests/common/test_,data.py evaluation.py training.py weather.py) \
	$(addprefix tests/federated/test_,aggregation.py engine.py) \
	$(addprefix tests/forecasting/test_,forecaster.py totals.py)

.PHONY: install demo sites test test-quick test-sites lint types wheel docs benchmark clean

install: $(VENV)/installed

$(VENV)/core: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "meterax needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/installed: $(VENV)/core
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $@

demo: $(if $(findstring epsilon,$(FLAGS))$(findstring flagfile,$(FLAGS)),install,$(VENV)/core)
	$(BIN)/meterax federated $(if $(DATA),--data="$(DATA)") --step=1h --out=runs/demo --overwrite $(FLAGS)

test: install
	$(PYTEST)

test-quick: install
	$(PYTEST) $(QUICK)

# Flower pins older releases of some of our packages, so it has an environment of its own.
$(FLOWER)/installed: pyproject.toml
	$(PYTHON) -m venv $(FLOWER)
	$(FLOWER)/bin/python -m pip install --quiet --editable ".[flower,privacy]" pytest
	@touch $@

# Whoever reaches a SuperLink's port can run code, so it gets a network of its own where there is one.
APART = $(if $(shell experiments/sites/apart.sh echo yes 2> /dev/null),experiments/sites/apart.sh,\
	$(warning There are no network namespaces here, so other users of this machine can reach the SuperLink))

sites: $(FLOWER)/installed
	$(APART) $(FLOWER)/bin/python -m meterax.experiments.sites.loopback $(if $(DATA),--data="$(DATA)") \
		--step=1h --out=runs/sites --overwrite $(FLAGS)

test-sites: $(FLOWER)/installed
	FLOWER=$(FLOWER) $(FLOWER)/bin/python -m pytest -q -rs tests/sites/check_flower.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# Type checkers need the installed name on disk.
types: install
	@mkdir -p build/types/meterax
	@for folder in $(FOLDERS); do ln -sfn ../../../$$folder build/types/meterax/$$folder; done
	MYPYPATH=build/types $(BIN)/mypy -p meterax

# Installs a wheel, or with FROM=git the last commit, in a new environment outside the checkout.
wheel:
	@set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(PYTHON) -m venv "$$scratch/env"; python="$$scratch/env/bin/python"; \
	source="git+file://$(CURDIR)"; \
	if [ "$(FROM)" != git ]; then \
		rm -rf build/lib; "$$python" -m pip wheel --quiet --no-deps --wheel-dir="$$scratch" .; \
		source=$$(echo "$$scratch"/*.whl); \
	fi; \
	"$$python" -m pip install --quiet "$$source" pytest pytest-xdist; \
	cd "$$scratch"; "$$python" -m pytest -q --noconftest --numprocesses=auto --maxprocesses=4 \
		"$(CURDIR)/tests/installed/check_installed.py" $(FLAGS)

# A searchable site in build/site.
docs: build/mkdocs/installed
	build/mkdocs/bin/mkdocs build

# The other tools live in environments of their own; FedJAX needs an old JAX, and Python 3.11 or 3.12.
benchmark: install build/torch/installed build/fedjax/installed
	$(BIN)/python benchmarks/speed.py $(FLAGS)

build/torch/installed: PACKAGES := torch==2.13.0 pfl==0.6.0 chronos-forecasting numpy
build/fedjax/installed: PACKAGES := fedjax==0.0.17 jax==0.4.30 jaxlib==0.4.30 dm-haiku==0.0.12 optax==0.2.3 chex==0.1.86
build/mkdocs/installed: PACKAGES := mkdocs==1.6.1
build/%/installed:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet $(PACKAGES)
	@touch $@

clean:
	rm -rf $(VENV) build *.egg-info .mypy_cache .pytest_cache .ruff_cache
