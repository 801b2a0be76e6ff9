PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --editable

.PHONY: demo test test-packages compiled test-lowest lint

demo: .venv/.installed
	$(BIN)/hwsync demo --force

test: .venv/.installed-dev
	$(MAKE) --no-print-directory --jobs=2 test-packages compiled
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

# As root or with passwordless sudo, this installs missing Debian packages with apt-get.
test-packages:
	scripts/install-driver-test-deps.sh .venv
	command -v chromium >/dev/null || scripts/install-debian-packages.sh "the browser tests" chromium

# Otherwise both of pytest's workers would compile the same code.
compiled:
	$(BIN)/python -m hwsync.estimator.precompile

# The same tests, with the oldest version of each library that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	$(PYTHON) scripts/lowest_versions.py > build/lowest/constraints.txt
	build/lowest/bin/pip install --quiet --constraint build/lowest/constraints.txt --editable '.[dev]'
	scripts/install-driver-test-deps.sh build/lowest
	OPENBLAS_NUM_THREADS=1 build/lowest/bin/pytest -n 2 --dist worksteal

# mypy does not follow setuptools' package-dir, so it checks a tree of links in the installed shape.
lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typecheck && mkdir -p build/typecheck
	cp -rs "$$PWD/hwsync" build/typecheck/
	cp -rs $(addprefix "$$PWD"/,calibration drivers estimator recordings) build/typecheck/hwsync/
	cd build/typecheck && ../../$(BIN)/mypy --config-file ../../pyproject.toml \
		--cache-dir ../../.mypy_cache hwsync

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[dev]'
	touch $@ .venv/.installed
