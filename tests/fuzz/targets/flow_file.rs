#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| runnel_fuzz::flow_file(data));
