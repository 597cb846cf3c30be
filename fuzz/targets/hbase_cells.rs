#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    terrace_gateway::fuzz::hbase_cells(input);
});
