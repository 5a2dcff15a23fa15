#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| runnel_fuzz::webhook_body(data));
