//! Labels, roots, trees and log records.
#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    _ = spillway_engine::fuzz::metadata(input);
});
