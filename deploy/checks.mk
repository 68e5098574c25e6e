# The checks of deploy/. Each makes what it needs; deploy/README.md says what each shows.
RUNNERS := .venv-runners
AIRFLOW := .venv-airflow
BEAM_VERSION := $(shell sed -n 's/^apache-beam==//p' constraints.txt)
PRISM_VERSION := 2.76.0
PRISM := build/prism-$(PRISM_VERSION)/prism
S3_VERSION := 1.2.0
S3_SERVER := build/gofakes3-$(S3_VERSION)/gofakes3
PYTEST := pytest -q -o pythonpath='deploy/tests tests'
CHECK := $(RUNNERS)/bin/$(PYTEST)
ENGINES := deploy/tests/engines
SUITE := $(BIN)/$(PYTEST) $(ENGINES)/test_commands.py $(ENGINES)/test_transforms.py
# Prism and Flink listen on every interface, so they get a network that has only loopback.
ISOLATED := unshare --net --map-root-user $(BIN)/python deploy/tests/loopback_only.py

.PHONY: test-prism test-dask test-job-service test-flink test-dataflow test-airflow
.PHONY: check-tools bench-network beam-version

# What the checks need that does not depend on freqbeam's own environment.
check-tools: $(PRISM) $(AIRFLOW)/.ready

test-prism: $(VENV)/.ready $(PRISM)
	ENGINE=prism PRISM=$(abspath $(PRISM)) $(ISOLATED) $(SUITE)

test-dask: $(VENV)/.ready
	ENGINE=dask $(SUITE) $(ENGINES)/test_dask.py

test-job-service: $(VENV)/.ready
	ENGINE=job-service $(BIN)/$(PYTEST) $(ENGINES)/test_job_server.py deploy/tests/test_flink_api.py

test-flink: $(VENV)/.ready
	@test -f "$(FLINK_JAR)" || { echo "Set FLINK_JAR to Beam's Flink job server jar." >&2; exit 1; }
	ENGINE=flink FLINK_JAR="$$(realpath "$(FLINK_JAR)")" $(ISOLATED) $(SUITE) \
		$(ENGINES)/test_job_server.py

test-dataflow: $(RUNNERS)/.ready
	$(CHECK) $(addprefix deploy/tests/test_,offline.py dataflow.py worker_package.py image.py)
	$(RUNNERS)/bin/pytest -q --noconftest tests/dataio/storage/test_gcs.py

test-airflow: $(RUNNERS)/.ready $(AIRFLOW)/.ready
	AIRFLOW=$(abspath $(AIRFLOW))/bin/airflow \
		$(CHECK) deploy/tests/test_airflow.py deploy/tests/test_kubernetes.py

# It makes network namespaces, which needs root. BENCH=--help lists its options.
bench-network: $(VENV)/.ready $(S3_SERVER)
	$(BIN)/python -m benchmarks.cluster --s3-server $(S3_SERVER) $(BENCH)

beam-version:
	@echo $(BEAM_VERSION)

$(PRISM):
	GOTOOLCHAIN=local GOBIN=$(abspath $(@D)) \
		go install github.com/apache/beam/sdks/v2/go/cmd/prism@v$(PRISM_VERSION)

$(S3_SERVER):
	GOTOOLCHAIN=local GOBIN=$(abspath $(@D)) \
		go install github.com/johannesboyne/gofakes3/cmd/gofakes3@v$(S3_VERSION)

$(RUNNERS)/.ready: pyproject.toml constraints.txt deploy/constraints-runners.txt
	$(PYTHON) -m venv $(RUNNERS)
	$(RUNNERS)/bin/pip install --quiet --no-compile --constraint deploy/constraints-runners.txt \
		--upgrade --editable '.[gcp]' apache-beam==$(BEAM_VERSION) \
		kubernetes-validate pytest setuptools
	touch $@

$(AIRFLOW)/.ready: deploy/constraints-airflow.txt
	$(PYTHON) -m venv $(AIRFLOW)
	$(AIRFLOW)/bin/pip install --quiet --no-compile --constraint deploy/constraints-airflow.txt \
		apache-airflow-core
	touch $@
