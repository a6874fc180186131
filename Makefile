PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cuda
BIN = $(VENV)/bin
PYTEST = OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal $(OPTIONS)
OLDEST = xarray==2025.9.0 numpy==2.0.0 pandas==2.2.2 pooch==1.8.0 pyarrow==16.1.0
# Packages that the tests compare with. Their own pins would hold back pandas.
PEERS = pydartdiags==0.7.1
# earth2studio, whose pins would bring CUDA, and what it imports on a CPU.
EARTH2 = earth2studio==1.0.0 pygrib h5py h5netcdf obstore obspec
EARTH2_NEEDS = loguru rich huggingface-hub s3fs

.PHONY: demo test test-slow test-oldest test-gpu lint docs wheel-test env

demo: env
	$(BIN)/xda demo $(CASE) --force

# Merely to import earth2studio takes most of a minute.
test: env
	$(PYTEST) -m "not slow" --ignore tests/models/test_earth2studio.py

test-slow: env
	$(PYTEST) -m slow

test-oldest:
	$(MAKE) test test-slow VENV=$(VENV)-oldest PINS="$(OLDEST)"

# This installs nothing, so that it needs no network: PYTHON must have xda's dependencies, pytest and
# hypothesis, and a torch with CUDA. Each part runs even if an earlier one has failed.
test-gpu: export PYTHONPATH := $(CURDIR)$(if $(PYTHONPATH),:$(PYTHONPATH))
test-gpu:
	@$(PYTHON) benchmarks/gpu.py --device $(DEVICE) --check
	@status=0; \
	$(PYTHON) -m xda doctor --device $(DEVICE) || status=1; \
	XDA_TEST_DEVICE=$(DEVICE) $(PYTHON) -m pytest -q -m device $(OPTIONS) \
		tests/devices tests/models/test_gencast.py || status=1; \
	$(PYTHON) benchmarks/gpu.py --device $(DEVICE) || status=1; \
	exit $$status

lint: env
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: env
	$(BIN)/sphinx-build -q -W --keep-going docs build/docs

# The wheel, in a new environment outside the checkout, must run the demo, and with XDA_DATA both.
wheel-test:
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && \
	$(PYTHON) -m venv "$$folder/env" && \
	"$$folder/env/bin/python" -m pip wheel -q --no-deps -w "$$folder" . && \
	"$$folder/env/bin/python" -m pip install -q -c constraints.txt "$$folder"/xda-*.whl && \
	cd "$$folder" && env/bin/xda demo && \
	{ [ -z "$$XDA_DATA" ] || env/bin/xda demo europe --force; }

env: $(VENV)/installed

$(VENV)/installed: Makefile setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -c constraints.txt $(PINS) -e ".[zarr,grib,bufr,excel,cluster,test,lint,docs]"
	$(BIN)/python -m pip install -q -c constraints.txt $(PINS) $(EARTH2_NEEDS)
	$(BIN)/python -m pip install -q --no-deps $(PEERS) $(EARTH2)
	touch $@
