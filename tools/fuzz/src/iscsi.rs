//! iSCSI PDUs.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    _ = spillway_targets::iscsi::fuzz::exercise(input);
});
