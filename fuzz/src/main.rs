//! Hands the target that `fuzz/run` names to libFuzzer.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs};

use keyship_fuzz::{TARGETS, Target, mutate};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("KEYSHIP_FUZZ_TARGET").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).unwrap_or_else(|| {
        eprintln!("there is no target {name:?}; run fuzz/run to see them");
        std::process::exit(2)
    })
});

fn write_seeds() {
    let Some(corpus) = env::var_os("KEYSHIP_FUZZ_CORPUS") else { return };
    for (nth, seed) in (TARGET.seeds)().iter().enumerate() {
        fs::write(Path::new(&corpus).join(format!("seed-{nth}")), seed).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |bytes: &[u8]| {
    (TARGET.run)(bytes);
});

// libFuzzer's own mutations seldom leave JSON whole, so half of them are ours.
libfuzzer_sys::fuzz_mutator!(|buffer: &mut [u8], size: usize, most: usize, seed: u32| {
    if seed.is_multiple_of(2) {
        return libfuzzer_sys::fuzzer_mutate(buffer, size, most);
    }
    let mut bytes = mutate(&buffer[..size], &mut fastrand::Rng::with_seed(seed.into()));
    bytes.truncate(most);
    buffer[..bytes.len()].copy_from_slice(&bytes);
    bytes.len()
});
