# Each goal installs what it needs first. docs/testing.md describes them.

export PATH := $(PATH):$(HOME)/.cargo/bin:/usr/sbin:/sbin

EVERYTHING := --workspace --all-features --locked
FRAME_POINTERS := --config 'build.rustflags=["-C", "force-frame-pointers=yes"]'
RELEASE := cargo build --release $(EVERYTHING) --exclude spillway-fuzz $(FRAME_POINTERS)
TARGET := $(or $(CARGO_TARGET_DIR),target)
LINTERS := $(TARGET)/linters
BENCH := $(TARGET)/bench
FUZZ := $(TARGET)/fuzz
FUZZ_TARGETS ?= $(basename $(notdir $(wildcard tools/fuzz/src/*.rs)))
FUZZ_SECONDS ?= 600
INSTALLED := $(abspath $(TARGET))/installed
DURATION ?= 30min
SOAK ?= three_nodes
INFERNO := $(TARGET)/inferno
# $(call scripts,PATTERN): the files whose first line names such an interpreter.
scripts = $(shell find .ci tools perf -type f -exec awk '/^\043!.*$(1)/ { print FILENAME } { nextfile }' {} +)
# $(call together,GOAL,GOAL): both at once. With `make -j`, cargo would have to share make's job slots.
together = $(MAKE) --no-print-directory $(1) & first=$$!; $(MAKE) --no-print-directory $(2); second=$$?; wait $$first && exit $$second
# This test's guest runs three daemons and fio, and falls behind for good unless it has a core to itself.
MULTIPATH := three_kinds_of_multipath
# Most process tests spend part of their time waiting.
TEST_THREADS ?= $(shell expr 2 '*' $$(nproc))

.PHONY: deb try-deb try-install release-fixture soak compiler lint-scripts lint-rust test-programs
.PHONY: run cluster build program test multipath lint conformance fuzz bench profile scenarios demo test-packages

run: program
	exec $(TARGET)/release/spillway serve

cluster: program
	@tools/install-packages etcd-server
	exec tools/local-cluster $(TARGET)/release/spillway $(or $(FOLDER),$(TARGET)/cluster)

build:
	@tools/install-packages build
	$(RELEASE)

program:
	@tools/install-packages build
	$(RELEASE) --bin spillway

deb: program
	@tools/install-packages dpkg-dev
	rm -f $(TARGET)/spillway_*.deb
	@tools/packaging/build-deb $(TARGET)/release/spillway $(TARGET)

try-deb: deb test-packages
	@tools/install-packages systemd curl procps
	tools/packaging/try-manual $(TARGET)/spillway_*.deb

# This installs what is committed.
try-install: test-packages
	cargo install --debug --locked --force --root $(INSTALLED) --target-dir $(TARGET) --git file://$(CURDIR) spillway
	SPILLWAY=$(INSTALLED)/bin/spillway cargo test $(EVERYTHING) --test process -- --include-ignored the_demo_prints without_root

release-fixture: test-packages
	SPILLWAY_STORE_RELEASE=1 cargo test $(EVERYTHING) --test process this_build_makes_a_fixture -- --include-ignored

soak: program test-packages
	SPILLWAY=$(abspath $(TARGET))/release/spillway SPILLWAY_SOAK=$(DURATION) \
		cargo test $(EVERYTHING) --test process soak::$(SOAK) -- --include-ignored --nocapture

# The packages that tests need are installed while the crates compile.
test: compiler
	@$(call together,lint-scripts,test-programs)
	cargo test $(EVERYTHING) --no-fail-fast -- --include-ignored --test-threads $(TEST_THREADS) --skip $(MULTIPATH)

multipath: test-packages
	cargo test $(EVERYTHING) --test process $(MULTIPATH) -- --include-ignored --nocapture

test-programs: lint-rust
	cargo test $(EVERYTHING) --no-run

lint: compiler
	@$(call together,lint-scripts,lint-rust)

lint-scripts: test-packages $(LINTERS)/installed
	shellcheck $(call scripts,sh$$)
	$(LINTERS)/bin/ruff check $(call scripts,python)
	$(LINTERS)/bin/ruff format --check $(call scripts,python)
	$(LINTERS)/bin/mypy --strict --scripts-are-modules $(call scripts,python)

# Clippy links nothing, so it is spared the compiling of libFuzzer.
lint-rust:
	cargo fmt --all --check
	cargo check --workspace --locked
	CUSTOM_LIBFUZZER_PATH=/dev/null cargo clippy $(EVERYTHING) --all-targets -- -D warnings

conformance: test-packages
	SPILLWAY_WHOLE_SUITE=1 cargo test $(EVERYTHING) --test process -- conformance:: libiscsi_passes_with --include-ignored --nocapture --test-threads 1

# Without a sanitizer, cargo-fuzz needs no nightly compiler. `make -j` runs the targets side by side.
CARGO_FUZZ = CARGO_PROFILE_RELEASE_OPT_LEVEL=1 CARGO_PROFILE_RELEASE_LTO=false CARGO_PROFILE_RELEASE_PANIC=unwind \
	$(FUZZ)/bin/cargo-fuzz $(1) --fuzz-dir tools/fuzz --features libfuzzer --target-dir $(FUZZ) --sanitizer none

fuzz: $(addprefix fuzz-,$(FUZZ_TARGETS))

fuzz-%: $(FUZZ)/bin/cargo-fuzz
	$(call CARGO_FUZZ,run) $* -- -max_total_time=$(FUZZ_SECONDS) -timeout=120

$(FUZZ)/bin/cargo-fuzz: | test-packages
	cargo install --quiet --debug --root $(FUZZ) cargo-fuzz

# docs/performance.md describes SPDK, ROWS, ROW and OPTIONS.
bench: build
	@tools/install-packages fio tgt libiscsi-bin qemu-utils qemu-block-extra
	$(TARGET)/release/spillway-perf bench $(if $(SPDK),--spdk $(SPDK)) $(OPTIONS) $(ROWS)

# docs/rebalancing.md describes SCENARIOS.
scenarios: build
	@tools/install-packages etcd-server etcd-client
	$(TARGET)/release/spillway-perf scenarios $(OPTIONS) $(SCENARIOS)

demo: build
	$(TARGET)/release/spillway-perf demo

profile: build $(INFERNO)/bin/inferno-flamegraph
	@tools/install-packages linux-perf libiscsi-bin qemu-utils qemu-block-extra
	$(TARGET)/release/spillway-perf profile --output $(BENCH)/perf.data $(OPTIONS) $(ROW)
	perf script --no-inline --input $(BENCH)/perf.data | $(INFERNO)/bin/inferno-collapse-perf --kernel \
		| $(INFERNO)/bin/inferno-flamegraph --colors java --title 'Spillway $(ROW)' > $(BENCH)/flame.svg
	@echo the flame graph is $(BENCH)/flame.svg

$(INFERNO)/bin/inferno-flamegraph: | build
	cargo install --quiet --debug --root $(INFERNO) inferno@0.12.8 --bin inferno-collapse-perf --bin inferno-flamegraph

compiler:
	@tools/install-packages lint

test-packages:
	@tools/install-packages test

$(LINTERS)/installed: tools/linters.txt | test-packages
	python3 -m venv $(LINTERS)
	$(LINTERS)/bin/pip install --quiet --requirement $<
	touch $@
