//! NVMe/TCP PDUs.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    _ = spillway_targets::nvme_tcp::fuzz::exercise(input);
});
