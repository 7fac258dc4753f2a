# Thin over the `hazards` command. Without STUDY, a target works on the simulated demo.
PYTHON ?= $(shell command -v python3.11 || command -v python3)
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
STAGES := loans market index panel cells sample transitions estimate describe validate tables project backtest report
BENCHMARKS := example curves pipeline likelihood agency_files projection stress two_factor ordered_logit scale \
	interruptions time_simulation spe_check monte_carlo two_way multistate stress_states tape
OPTIONS = $(if $(OUT),--out "$(OUT)") $(if $(THREADS),--threads $(THREADS)) \
	$(if $(MEMORY),--memory $(MEMORY)) $(if $(SCHEDULER),--scheduler "$(SCHEDULER)")
PARAMETERS = $(foreach one,$(SET),--set "$(one)") $(foreach one,$(SWEEP),--sweep "$(one)")
# Each worker starts on its own half of the tests, so few fixtures are built twice. Stored bytecode
# spares each subprocess from compiling the source, and idle OpenMP threads leave the cores free.
PYTEST = PYTHONDONTWRITEBYTECODE= OMP_WAIT_POLICY=passive $(BIN)/pytest -q -n 2 --dist worksteal

.PHONY: run demo status-demo check perpetual merton two-factor clean test docs bench peers help $(STAGES)

run: $(READY) ## Run the demo, or your own study with STUDY=my.toml (the default target)
	$(BIN)/hazards $(if $(STUDY),run "$(STUDY)",demo) $(OPTIONS)

demo: $(READY) ## Run the demo on simulated loans; SIZE= and SEED= change it
	$(BIN)/hazards demo $(if $(SIZE),--size $(SIZE)) $(if $(SEED),--seed $(SEED)) $(OPTIONS)

status-demo: $(READY) ## Run the payment-status and spread models on simulated histories
	$(BIN)/hazards $@ $(if $(SIZE),--size $(SIZE)) $(if $(SEED),--seed $(SEED)) $(OPTIONS)

check: $(READY) ## Say how the files of STUDY=my.toml (default: study.toml) are read and matched
	$(BIN)/hazards check "$(or $(STUDY),study.toml)" $(if $(THREADS),--threads $(THREADS))

$(STAGES): $(READY)
	$(BIN)/hazards $(if $(STUDY),$@ "$(STUDY)",demo --stage $@) $(OPTIONS)

perpetual: $(READY) ## Price the perpetual mortgage; SET= and SWEEP= change its parameters
	$(BIN)/hazards $@ $(PARAMETERS) $(if $(OUT),--out "$(OUT)")

merton: $(READY) ## Value risky debt by Merton's model; takes SET= and SWEEP=
	$(BIN)/hazards $@ $(PARAMETERS) $(if $(OUT),--out "$(OUT)")

two-factor: $(READY) ## Solve the two-factor lattice; takes SET= and SWEEP=
	$(BIN)/hazards $@ $(PARAMETERS) $(if $(OUT),--out "$(OUT)")

clean: $(READY) ## Remove what the runs of STUDY (default: the demo) wrote
	$(BIN)/hazards clean "$(or $(STUDY),demo.toml)" $(if $(OUT),--out "$(OUT)")

bench: $(READY) peers ## Rerun every benchmark: over an hour, and 12 GiB of memory
	for script in $(BENCHMARKS); do $(BIN)/python benchmarks/$$script.py || exit 1; done

peers: .venv-peers/.ready ## Set up the environment of the benchmarks' peers

.venv-peers/.ready: benchmarks/requirements-peers.txt
	"$(PYTHON)" -m venv .venv-peers
	.venv-peers/bin/pip install --quiet --disable-pip-version-check -r $<
	touch $@

test: $(READY) ## Run ruff, mypy and pytest
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy & $(PYTEST); status=$$?; wait $$! && exit $$status

docs: $(VENV)/.docs-ready ## Build the manual as a site, in build/docs/; a broken link fails
	$(BIN)/python docs/site/reference.py
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs/site . build/docs
	@echo 'Open build/docs/index.html'

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-12s %s\n", $$1, $$2 }' Makefile
	@printf '  make %-12s %s\n' STAGE 'Run one stage and what it needs: $(STAGES)'
	@printf '\nOUT=folder holds data/ and reports/. THREADS=n and MEMORY=4GB limit a run.\n'
	@printf 'SCHEDULER=ADDRESS runs it on a Dask cluster.\n'
	@printf 'SET="a=1 b=2" sets parameters. SWEEP="a=1,2 b=0:1:0.25" solves every combination.\n'

$(READY): requirements.txt pyproject.toml
	"$(PYTHON)" -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check -r requirements.txt -e .
	touch $@

$(VENV)/.docs-ready: $(READY) docs/site/requirements.txt
	$(BIN)/pip install --quiet --disable-pip-version-check -r docs/site/requirements.txt
	touch $@
