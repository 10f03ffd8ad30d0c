# Each goal installs what it needs first. docs/testing.md describes them.

export PATH := $(PATH):$(HOME)/.cargo/bin:/usr/sbin:/sbin

EVERYTHING := --workspace --all-features --locked
FRAME_POINTERS := --config 'build.rustflags=["-C", "force-frame-pointers=yes"]'
TARGET := $(or $(CARGO_TARGET_DIR),target)
LINTERS := $(TARGET)/linters
BENCH := $(TARGET)/bench
FUZZ := $(TARGET)/fuzz
FUZZ_CRATE := --manifest-path tools/fuzz/Cargo.toml
FUZZ_TARGETS ?= $(basename $(notdir $(wildcard tools/fuzz/src/*.rs)))
FUZZ_SECONDS ?= 600
INFERNO := $(TARGET)/inferno
# $(call scripts,PATTERN): the files whose first line names such an interpreter.
scripts = $(shell find .ci tools perf -type f -exec awk '/^\043!.*$(1)/ { print FILENAME } { nextfile }' {} +)

.PHONY: run build test lint conformance fuzz bench profile scenarios demo test-packages

run: build
	exec $(TARGET)/release/spillway serve

build:
	@tools/install-packages build
	cargo build --release $(EVERYTHING) $(FRAME_POINTERS)

test: lint
	cargo test $(EVERYTHING) --no-fail-fast -- --include-ignored

lint: test-packages $(LINTERS)/installed
	cargo fmt --all --check
	cargo fmt $(FUZZ_CRATE) --check
	shellcheck $(call scripts,sh$$)
	$(LINTERS)/bin/ruff check $(call scripts,python)
	$(LINTERS)/bin/ruff format --check $(call scripts,python)
	$(LINTERS)/bin/mypy --strict --scripts-are-modules $(call scripts,python)
	cargo check --workspace --locked
	cargo clippy $(EVERYTHING) --all-targets -- -D warnings
	cargo clippy $(FUZZ_CRATE) --locked --target-dir $(TARGET) -- -D warnings

conformance: test-packages
	cargo test $(EVERYTHING) --test process conformance:: -- --include-ignored --nocapture --test-threads 1

# Without a sanitizer, cargo-fuzz needs no nightly compiler. `make -j` runs the targets side by side.
CARGO_FUZZ = $(FUZZ)/bin/cargo-fuzz $(1) --fuzz-dir tools/fuzz --target-dir $(FUZZ) --sanitizer none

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

test-packages:
	@tools/install-packages test

$(LINTERS)/installed: tools/linters.txt | test-packages
	python3 -m venv $(LINTERS)
	$(LINTERS)/bin/pip install --quiet --requirement $<
	touch $@
