//! A short pass over every target, with the same mutations each time.

use std::panic::catch_unwind;

use keyship_fuzz::{TARGETS, mutate};

fn pass(name: &str, cases: usize) {
    let target = TARGETS.iter().find(|target| target.name == name).unwrap();
    let (seeds, mut accepted) = ((target.seeds)(), 0);
    for (nth, seed) in seeds.iter().enumerate() {
        assert!((target.run)(seed).is_some(), "seed {nth} is refused");
    }
    for case in 0..cases {
        let input = mutate(&seeds[case % seeds.len()], &mut fastrand::Rng::with_seed(case as u64));
        let outcome = catch_unwind(|| (target.run)(&input));
        accepted += outcome
            .unwrap_or_else(|_| panic!("case {case}: {}", input.escape_ascii()))
            .iter()
            .count();
    }
    assert!(accepted > cases / 50, "only {accepted} of {cases} inputs got past the checks");
}

#[test]
fn no_forged_shard_causes_a_panic() {
    pass("shard", 2000);
}

#[test]
fn no_forged_table_causes_a_panic() {
    pass("table", 200);
}

#[test]
fn no_forged_row_causes_a_panic() {
    pass("rows", 2000);
}

#[test]
fn no_forged_pieces_cause_a_panic_or_compare_otherwise_than_they_decode() {
    pass("pieces", 1000);
}

#[test]
fn any_codebook_gives_back_any_row() {
    pass("packing", 1000);
}

#[test]
fn no_forged_manifest_or_log_entry_causes_a_panic() {
    pass("manifest", 1000);
    pass("log", 1000);
}

#[test]
fn no_forged_patch_causes_a_panic() {
    pass("patch", 1000);
}

#[test]
fn no_input_file_causes_a_panic() {
    pass("input", 2000);
}

#[test]
fn no_text_depends_on_how_it_is_split() {
    pass("text", 300);
}

#[test]
fn no_greeting_causes_a_panic() {
    pass("greeting", 1000);
}

#[test]
fn no_redis_request_depends_on_how_it_is_split() {
    pass("resp", 5000);
}
