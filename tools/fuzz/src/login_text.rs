//! iSCSI login text.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    spillway_targets::iscsi::fuzz::login_text(input);
});
