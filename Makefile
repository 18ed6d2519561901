# Every target sets up what it needs in .venv. `make help` lists them.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest
FUZZ_SECONDS ?= 600

.PHONY: help demo install test test-quick lint test-tools test-docker test-oldest debezium producers broker registry chaos fuzz mutants bench bench-formats bench-spread bench-tables bench-growth quality lock

help:
	@sed -n 's/^\([a-z-]*\):.*## /\1\t/p' Makefile | expand -t 14

demo: install ## the daemon on an embedded broker and real data; needs only Python
	@$(BIN)/kextd demo

install: .venv/.has-base ## kextd itself, as .venv/bin/kextd

test: .venv/.has-dev ## unit, property and fault tests, on Apache Kafka and Apicurio Registry
	$(BIN)/python -m compileall -q kextd tests/support # hundreds of processes import them, even where none may write bytecode
	$(PYTEST) -n 4 --dist loadgroup

test-quick: .venv/.has-dev ## those of them that need no broker and no registry
	$(PYTEST) -n auto -m 'not (server or slow or tools or docker or debezium)'

lint: .venv/.has-dev ## ruff, strict mypy and the import rules
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

test-tools: .venv/.has-dev .venv/.has-tools ## deploy/, the wheel and the report; needs prometheus, promtool, kcat, chromium and Go 1.26
	$(PYTEST) -n 2 -m tools

test-docker: .venv/.has-dev ## builds the image, and kills it beside a Kafka container
	tests/support/with-docker.sh $(PYTEST) -m docker

test-oldest: ## the demo and the formats, on the oldest dependencies that pyproject.toml allows
	$(PYTHON) -m venv --clear .venv-oldest
	grep -oE '"[][a-z,-]+>=[0-9.]+' pyproject.toml | sed 's/"//g; s/\[.*]//; s/>=/==/' > .venv-oldest/pins
	.venv-oldest/bin/pip install -q --no-compile -c .venv-oldest/pins '.[test]'
	.venv-oldest/bin/kextd demo
	.venv-oldest/bin/python -m pytest -q tests/client/test_writing.py tests/codecs tests/files -k 'not diamond' # which that release's serializer cannot write

debezium: .venv/.has-dev ## a table's changes, through real Debezium; needs PostgreSQL. CAPTURE=1 renews the fixture
	$(PYTEST) -m debezium

producers: .venv/.has-dev ## writes the records of real Java producers again; needs a JDK, Maven and PostgreSQL
	$(BIN)/python -m tests.support.producers

registry: .venv/.has-base ## Apicurio Registry on 127.0.0.1:8081 until Ctrl-C; needs Java and Maven
	@$(BIN)/python -m tests.support.registry 8081

broker: .venv/.has-base ## Apache Kafka on 127.0.0.1:9092 until Ctrl-C; needs Java and Maven
	@$(BIN)/python -m tests.support.brokers 9092

chaos: .venv/.has-dev ## 55 faults in each of fourteen set-ups on three brokers, two at a time, and a million stream names
	$(PYTEST) -n 2 --dist worksteal -v -rP -m slow

fuzz: .venv/.has-dev .venv/.has-fuzz ## atheris on each decoder, for FUZZ_SECONDS each
	for target in events values markers checkpoints; do \
	  $(BIN)/python -m tests.support.fuzz $$target -max_total_time=$(FUZZ_SECONDS) -timeout=20 || exit; \
	done
	for target in expressions formats files; do \
	  $(BIN)/python -m tests.support.fuzz_$$target -max_total_time=$(FUZZ_SECONDS) -timeout=20 || exit; \
	done

mutants: .venv/.has-dev ## breaks the solver's proof in one way after another; a test has to notice each
	$(BIN)/python -m tests.support.mutants

bench: .venv/.has-bench .venv-peer/.ready .venv-rivals/.ready ## speed, memory and failover; CASES=folder adds real cases, ONLY=part picks
	$(BIN)/python -m benchmarks.speed $(if $(CASES),--cases $(CASES)) $(ONLY)

bench-formats: .venv/.has-bench .venv/.has-test ## Avro and Protobuf, against JSON and against Confluent's deserializer
	$(BIN)/python -m benchmarks.formats

bench-spread: .venv/.has-bench .venv/.has-test ## layout spread against layout topic
	$(BIN)/python -m benchmarks.spread

bench-tables: .venv/.has-bench .venv-rivals/.ready ## pairs beside a hand-written loop, and large tables
	$(BIN)/python -m benchmarks.tables

bench-growth: .venv/.has-bench .venv/.has-test ## ten times the input, for each feature and each pair with state
	$(BIN)/python -m benchmarks.growth

quality: .venv/.has-bench ## solution quality over CASES=folder
	$(BIN)/python -m benchmarks.quality $(or $(CASES),$(error set CASES to a folder of cases; see docs/quality.md))

lock: ## pins the newest dependencies in requirements.txt
	$(PYTHON) -m venv --clear .venv-lock
	.venv-lock/bin/pip install -q '.[all]'
	{ head -1 requirements.txt; .venv-lock/bin/pip freeze | grep -v '^kextd'; } > .venv-lock/pins
	mv .venv-lock/pins requirements.txt

.venv/.has-base: pyproject.toml requirements.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c requirements.txt -e .
	@touch $@

.venv/.has-%: .venv/.has-base
	$(BIN)/pip install -q -c requirements.txt -e '.[$*]'
	@touch $@

.venv-rivals/.ready:
	$(PYTHON) -m venv .venv-rivals
	.venv-rivals/bin/pip install -q scipy==1.17.1 ortools==9.15.6755 msgspec==0.23.0
	@touch $@

.venv-peer/.ready:
	$(PYTHON) -m venv .venv-peer
	.venv-peer/bin/pip install -q quixstreams==3.28.1 scipy==1.17.1 msgspec==0.23.0
	@touch $@
