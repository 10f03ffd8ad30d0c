//! Management requests. The node's state goes to a new folder under `TMPDIR`.
#![no_main]

use std::sync::LazyLock;

use spillway_targets::api::fuzz::Rig;

static RIG: LazyLock<Rig> =
    LazyLock::new(|| Rig::new(&std::env::temp_dir().join(format!("spillway-fuzz-{}", std::process::id()))));

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    _ = RIG.exercise(input);
});
