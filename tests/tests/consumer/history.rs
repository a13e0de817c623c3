//! A table's history, as a `Table`, a `Replica` and `keyship versions` tell it.

use keyship_artifacts::{Version, paths};
use keyship_reader::{HistoryEntry, Replica, Table, VersionState};
use keyship_tests::faults::damage_byte;
use serde_json::json;

use crate::fixture::{Origin, ROWS, URL};

fn numbers(history: Vec<HistoryEntry>) -> Vec<u64> {
    history.iter().map(|entry| entry.version).collect()
}

#[test]
fn a_folder_a_bucket_a_web_server_and_the_command_tell_the_same_history() {
    let origin = Origin::with_table();
    (2..=4).for_each(|edition| origin.publish(edition));
    origin.sandbox.run(&format!("rollback {URL}")).ok();
    std::fs::remove_file(origin.file(&paths::manifest(origin.entry(1).manifest))).unwrap();
    damage_byte(origin.file(&paths::log_entry(Version(2))), 50);
    damage_byte(origin.file(&paths::manifest(origin.entry(4).manifest)), 50);

    let table = Table::open(origin.file("")).unwrap();
    let history = table.history(usize::MAX).unwrap();
    let outline = history.iter().map(|it| (it.version, it.state, it.reason, it.rows));
    assert_eq!(
        Vec::from_iter(outline),
        [
            (5, VersionState::Available, Some("rollback"), Some(ROWS)),
            (4, VersionState::Damaged, Some("build"), None),
            (3, VersionState::Available, Some("build"), Some(ROWS)),
            (2, VersionState::Damaged, None, None),
            (1, VersionState::Collected, Some("build"), None),
        ]
    );
    assert_eq!((history[0].created, history[0].rollback_to), (Some(table.created()), Some(3)));
    assert_eq!(table.history(2).unwrap(), history[..2]);

    let web = Replica::builder(origin.server.web_url("t"), origin.sandbox.path("from the web"));
    for replica in [origin.replica(), web].map(|builder| builder.start().unwrap()) {
        assert_eq!(replica.history(usize::MAX).unwrap(), history);
        assert_eq!(replica.history(2).unwrap(), history[..2]);
    }
    let printed = origin.sandbox.run(&format!("versions {URL} --all --json")).ok().json();
    for (nth, it) in history.iter().rev().enumerate() {
        let fields = ["version", "digest", "held", "state", "bytes"].map(|key| &printed[nth][key]);
        assert_eq!(json!(fields), json!([it.version, it.digest, it.held, it.state, it.bytes]));
    }
}

#[test]
fn a_replica_tells_what_its_folder_has_while_the_store_is_down() {
    let origin = Origin::with_table();
    origin.publish(2);
    let replica = origin.replica().start().unwrap();
    origin.publish(3);
    assert_eq!(numbers(replica.history(9).unwrap()), [3, 2, 1]);
    origin.server.go_down();
    assert_eq!(numbers(replica.history(9).unwrap()), [2]);

    let second_hand = Replica::builder(origin.sandbox.path("cache"), origin.sandbox.path("copy"));
    assert_eq!(numbers(second_hand.start().unwrap().history(9).unwrap()), [2]);
}
