PYTHON ?= python3
VENV ?= .venv
FUZZ_ROUNDS ?= 50
PIP_FLAGS ?=
BIN := $(VENV)/bin
SOURCES := algorithms dataio transforms pipelines $(wildcard freqbeam/*.py)

.PHONY: demo test test-fuzz fuzz lint typecheck-links test-install clean
.PHONY: bench bench-races bench-near bench-cores

demo: $(VENV)/.ready
	$(BIN)/python examples/make_visits.py build/demo/visits.csv
	$(BIN)/freqbeam count build/demo/visits.csv --key url --output build/demo/counts --overwrite

test: $(VENV)/.ready
	$(BIN)/pytest -q -n auto --dist worksteal

test-fuzz: FUZZ_ROUNDS = 1
test-fuzz fuzz: $(VENV)/.ready
	NUMBA_BOUNDSCHECK=1 FUZZ_ROUNDS=$(FUZZ_ROUNDS) $(BIN)/pytest -q -n auto tests/fuzz

lint: $(VENV)/.ready typecheck-links
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/pytest -q tests/test_layout.py

test-install: $(VENV)/.ready
	PYTHON=$(PYTHON) bash .ci/check-install $(BIN)/python

bench: $(VENV)/.ready build/plain/.ready | build/linux
	FREQBEAM_PYTHON=build/plain/bin/python $(BIN)/python -m benchmarks.suite $(BENCH)

bench-near: $(VENV)/.ready build/plain/.ready build/datatrove/.ready | build/linux
	FREQBEAM_PYTHON=build/plain/bin/python $(BIN)/python -m benchmarks.near $(BENCH)

bench-races: $(VENV)/.ready build/plain/.ready $(if $(filter Dolma,$(BENCH)),build/dolma/.ready)
	FREQBEAM_PYTHON=build/plain/bin/python $(BIN)/python -m benchmarks $(BENCH)

bench-cores: $(VENV)/.ready build/plain/.ready
	FREQBEAM_PYTHON=build/plain/bin/python $(BIN)/python -m benchmarks.cores

clean:
	rm -rf build dist *.egg-info

$(VENV)/.ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(PIP_FLAGS) --constraint constraints.txt --editable '.[test,lint,bench]'
	touch $@

build/plain/.ready: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --constraint constraints.txt --editable .
	touch $@

# Without boto3's pin, pip tries hundreds of its versions against the old s3fs that Dolma needs.
build/dolma/.ready:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet dolma==1.2.1 boto3==1.28.17
	touch $@

# datatrove hashes text, which xxhash 4 refuses.
build/datatrove/.ready:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet datatrove==0.10.1 orjson regex spacy tokenizers 'xxhash<4'
	touch $@

# Without Debian's apt, unpack the source of Linux 6.1 into this folder yourself.
build/linux:
	mkdir -p $@.partial
	cd $@.partial && apt-get download linux-source-6.1
	dpkg-deb --fsys-tarfile $@.partial/*.deb | tar -xO --wildcards '*/linux-source-6.1.tar.xz' \
		| tar -xJ -C $@.partial
	mv $@.partial/linux-source-6.1 $@
	rm -r $@.partial

# mypy does not follow setuptools' package-dir, so links give it the installed layout.
typecheck-links:
	mkdir -p build/typecheck/freqbeam
	ln -sfn $(SOURCES:%=../../../%) build/typecheck/freqbeam/

-include deploy/checks.mk
