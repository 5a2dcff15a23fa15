//! Measures the cost of long loops in commands and allocated bytes, which unlike time do not vary.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use crate::support::{flow, inputs, run};

thread_local!(static ALLOCATED: Cell<usize> = const { Cell::new(0) });

struct CountingAllocator;

#[expect(unsafe_code, reason = "an allocator cannot be written without it")]
// SAFETY: every request goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED.set(ALLOCATED.get() + layout.size());
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator;

#[test]
fn a_loop_of_100_000_passes_costs_the_same_for_each() {
    for form in ["repeat: N", "for_each: range(N), concurrency: 50", "while: index < N"] {
        let bytes_per_pass = |passes: usize| {
            let form = form.replace('N', &passes.to_string());
            let flow = flow(&format!(
                "[{{ id: all, {form}, nodes: [{{ id: one, use: work, with: {{ n: '{{{{ index }}}}' }} }}] }}]"
            ));
            let before = ALLOCATED.get();
            let (result, commands) = run(flow, inputs());
            let bytes = ALLOCATED.get() - before;
            assert_eq!(result.unwrap()["results"][passes - 1]["n"], passes - 1);
            assert!((passes..=passes + 2).contains(&commands), "{commands} commands for {form}");
            bytes / passes
        };
        let (short, long) = (bytes_per_pass(1000), bytes_per_pass(100_000));
        assert!(
            long < short * 5 / 4,
            "with {form}, a pass took {short} bytes in a short loop and {long} in a long one"
        );
    }
}
