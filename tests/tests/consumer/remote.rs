//! `Remote`, and the commands that read a URL, against an S3 server that counts their requests.

use std::fmt::Write;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use keyship_reader::{ErrorKind, Remote};
use keyship_store::block_on;
use keyship_tests::faults::damage_byte;

use crate::fixture::{Origin, ROWS, URL, bytes_of, value};

fn get(remote: &Remote, id: u64) -> keyship_reader::Result<Option<String>> {
    block_on(remote.get(id))?.map(|row| row.get("value")).transpose()
}

#[test]
fn a_warm_lookup_is_one_small_get_with_every_index() {
    for flags in ["", "--index compact", "--index sparse", "--compress", "--keyless 32"] {
        let origin = Origin::new();
        origin.publish_rows(ROWS, &format!("--shards 2 {flags}"), |_| 1);
        origin.server.take_requests();
        let remote = block_on(origin.remote().open(URL)).unwrap();
        block_on(remote.warm()).unwrap();
        assert_eq!(origin.gets("data.bin").len(), 0);
        for id in (0..ROWS).step_by(50) {
            assert_eq!(get(&remote, id), Ok(Some(value(id, 1))));
            let requests = origin.server.take_requests();
            assert!(
                requests.len() == 1 && requests[0].bytes_out <= 3 * 4096,
                "{flags}: {requests:?}"
            );
            assert_eq!(get(&remote, ROWS + id), Ok(None));
            assert!(origin.server.take_requests().len() <= 1);
        }
        assert_eq!(block_on(remote.get("text")).unwrap_err().kind(), ErrorKind::FixCall);
    }
}

#[test]
fn a_batch_merges_neighbours_and_damage_spoils_only_the_keys_on_its_page() {
    let origin = Origin::with_table();
    let remote = block_on(origin.remote().open(URL)).unwrap();
    let file = origin.shard_file(1, 0, "data.bin");
    damage_byte(origin.file(&file), 5000);
    origin.server.take_requests();
    let (found, mut spoilt) = (block_on(remote.get_many(0..ROWS + 10)), 0);
    assert_eq!((found.len() as u64, origin.gets("data.bin").len()), (ROWS + 10, 4));
    for (id, found) in (0..).zip(found) {
        match found {
            Ok(row) => assert_eq!(
                row.map(|row| row.get("value").unwrap()),
                (id < ROWS).then(|| value(id, 1))
            ),
            Err(error) => {
                assert!(error.kind() == ErrorKind::FetchAgain && error.to_string().contains(&file));
                spoilt += 1;
            }
        }
    }
    assert!((90..120).contains(&spoilt), "{spoilt}");
}

#[test]
fn lookups_can_be_spawned_share_one_load_and_outlive_a_failed_one_on_any_executor() {
    let origin = Origin::with_table();
    let remote = block_on(origin.remote().open(URL)).unwrap();
    origin.server.go_down();
    let (mut lookup, mut context) = (pin!(remote.get(1)), Context::from_waker(Waker::noop()));
    crate::fixture::eventually(|| match lookup.as_mut().poll(&mut context) {
        Poll::Ready(found) => found.unwrap_err().kind() == ErrorKind::Retry,
        Poll::Pending => false,
    });
    origin.server.recover();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let options = origin.remote();
        let remote = tokio::spawn(async move { options.open(URL).await }).await.unwrap().unwrap();
        origin.server.take_requests();
        let spawn = |id| {
            let remote = remote.clone();
            tokio::spawn(async move {
                assert!(
                    remote.get_by("value", "x").await.is_err()
                        && remote.preload([id]).await.is_err()
                );
                assert_eq!(remote.get_all(id).await.unwrap().len(), 1);
                assert_eq!(remote.get(id).await.unwrap().unwrap().get("value"), Ok(value(id, 1)));
                assert!(remote.warm().await.is_ok() && remote.reopen().await.unwrap().is_none());
            })
        };
        futures::future::try_join_all((0..20).map(spawn)).await.unwrap();
    });
    assert_eq!(origin.gets("index.bin").len(), 4);
    assert_eq!(get(&remote, 1), Ok(Some(value(1, 1))));
}

#[test]
fn gets_fall_with_the_hit_rate_and_hot_keys_move_to_the_next_version() {
    let origin = Origin::with_table();
    let remote = block_on(origin.remote().hot_keys(1 << 20).open(URL)).unwrap();
    (0..400).for_each(|nth| assert_eq!(get(&remote, nth % 20), Ok(Some(value(nth % 20, 1)))));
    let stats = remote.hot_stats().unwrap();
    assert!(stats.hits >= 340, "{stats:?}");
    assert_eq!(origin.gets("data.bin").len() as u64, 400 - stats.hits);

    origin.publish(2);
    let next = block_on(remote.reopen()).unwrap().unwrap();
    origin.server.take_requests();
    (0..20).for_each(|id| assert_eq!(get(&next, id), Ok(Some(value(id, 2)))));
    assert_eq!(origin.server.take_requests().len(), 0);
    assert_eq!(get(&remote, 3), Ok(Some(value(3, 1))));

    origin.sandbox.run(&format!("gc {URL} --keep 1 --grace 0s")).ok();
    assert_eq!(get(&remote, 99).unwrap_err().kind(), ErrorKind::FetchAgain);
    assert_eq!(
        block_on(origin.remote().version(1).open(URL)).unwrap_err().kind(),
        ErrorKind::FetchAgain
    );
}

#[test]
fn get_on_a_url_loads_only_the_shard_that_it_needs() {
    let origin = Origin::with_table();
    for url in [URL.to_owned(), origin.server.web_url("t")] {
        origin.server.take_requests();
        assert_eq!(origin.sandbox.run(&format!("get {url} 7")).ok().json()["value"], value(7, 1));
        let gets = origin.gets("shards/");
        let folder = gets[0].path.rsplit_once('/').unwrap().0;
        assert!(gets.len() <= 4 && gets.iter().all(|get| get.path.starts_with(folder)));
        assert!(bytes_of(&gets) < 12_000);
        origin.sandbox.run(&format!("info {url}")).ok();
        origin.sandbox.run(&format!("verify {url}")).ok();
    }
    let run = origin.sandbox.run_with_input(&format!("get {URL} -"), "1\n-5\nx\n2\n");
    assert_eq!(run.exits(2).says(&["standard input:3"]).json_lines().len(), 2);
}

#[test]
fn every_kind_of_table_reads_the_same_from_a_url_a_replica_and_a_folder() {
    let origin = Origin::new();
    let (sandbox, mut people, mut towns) =
        (&origin.sandbox, String::new(), String::from("town,zip\n"));
    (0..30).for_each(|town| writeln!(towns, "t{town},{}", town * 7).unwrap());
    for id in 0..600 {
        let home = if id % 9 == 0 { "null".into() } else { format!("\"t{}\"", id % 30) };
        let seen = format!("[\"t{}\",\"t{}\"]", id % 7, id % 11);
        writeln!(people, r#"{{"id":{id},"team":"g{}","home":{home},"seen":{seen}}}"#, id % 40)
            .unwrap();
    }
    sandbox.write("towns.csv", towns);
    sandbox.write("people.jsonl", people);
    sandbox.run("build towns.csv --key town --shards 2 --compress --to s3://bucket/towns").ok();
    let links = "--link home=s3://bucket/towns --link seen=s3://bucket/towns";
    for (nth, (flags, lookup)) in [
        ("--key id --also-by team --compress".into(), "--by team g1 none g39"),
        ("--key team --on-duplicate list --index sparse".into(), "g1 none g39"),
        ("--key id --keyless 24".into(), "0 9999 599"),
        ("--key team,id".into(), r#"["g1",1] ["g1",2]"#),
        (format!("--key id {links}"), "0 9999 599"),
    ]
    .into_iter()
    .enumerate()
    {
        let (url, folder) = (format!("s3://bucket/k{nth}"), origin.server.file(&format!("k{nth}")));
        sandbox.run(&format!("build people.jsonl --shards 3 {flags} --to {url}")).ok();
        sandbox.run(&format!("sync {url} r{nth}")).ok();
        let read = |table: &str| {
            let found = sandbox.run(&format!("get {table} {lookup}")).exits(1).stdout.clone();
            (found, sandbox.run(&format!("scan {table}")).ok().stdout.clone())
        };
        let expected = read(folder.to_str().unwrap());
        assert!(expected.0.contains("home") && expected.1.lines().count() == 600);
        assert_eq!(read(&url), expected, "{flags}");
        assert_eq!(read(&format!("r{nth}")), expected, "{flags}");
    }
    assert_eq!(sandbox.files("tmp"), [] as [std::path::PathBuf; 0]);
    block_on(async {
        let people = origin.remote().open("s3://bucket/k4").await.unwrap();
        let row = people.get(13).await.unwrap().unwrap();
        let zips = people
            .follow(&row, "seen")
            .await
            .unwrap()
            .map(|town| town.get::<String>("zip").unwrap());
        assert_eq!(zips.collect::<Vec<_>>(), ["42", "14"]);
        let teams = origin.remote().open("s3://bucket/k1").await.unwrap();
        assert!(teams.get("g1").await.is_err() && teams.follow(&row, "seen").await.is_err());
        assert_eq!(teams.get_all("g1").await.unwrap().len(), 15);
    });
}

#[test]
fn a_sparse_index_with_its_offsets_and_checksums_stays_under_its_bits_a_key() {
    let origin = Origin::new();
    // The bits for the trie and for all three, at rows of about 50 bytes and at 8 to a page.
    for (rows, padding, most) in [(60_000, 38, 1.5), (20_000, 480, f64::MAX)] {
        let mut csv = String::from("id,value\n");
        (0..rows).for_each(|id| writeln!(csv, "{id},{}", "x".repeat(padding + id % 7)).unwrap());
        origin.sandbox.write("rows.csv", csv);
        let line =
            format!("build rows.csv --key id --type id=int64 --index sparse --json --to t{rows}");
        let bytes = origin.sandbox.run(&line).ok().json()["bytes"].clone();
        let [trie, offsets, meta] = ["index", "offsets", "meta"]
            .map(|part| bytes[part].as_f64().unwrap() * 8.0 / rows as f64);
        assert!(trie < 1.0 && trie + offsets + meta < most, "{trie} + {offsets} + {meta}");
    }
}

#[test]
fn an_absent_key_or_value_does_not_download_the_long_list_of_another() {
    let (origin, mut csv) = (Origin::new(), String::from("id,team\n"));
    (0..60_000).for_each(|id| writeln!(csv, "{id},g{}", id % 2).unwrap());
    origin.sandbox.write("rows.csv", csv);
    for (flags, is_list) in
        [("--key id --also-by team", false), ("--key team --on-duplicate list", true)]
    {
        let url = format!("{URL}{is_list}");
        origin
            .sandbox
            .run(&format!("build rows.csv {flags} --index compact --shards 1 --to {url}"))
            .ok();
        let remote = block_on(origin.remote().open(url)).unwrap();
        block_on(remote.warm()).unwrap();
        let count = |team: &str| match is_list {
            true => block_on(remote.get_all(team)).unwrap().len(),
            false => block_on(remote.get_by("team", team)).unwrap().len(),
        };
        let mut most = 0;
        for absent in 0..20 {
            origin.server.take_requests();
            assert_eq!(count(&format!("none{absent}")), 0);
            most = most.max(bytes_of(&origin.server.take_requests()));
        }
        assert!((1..=4 * 4096).contains(&most), "{flags}: {most}");
        assert_eq!([count("g0"), count("g1")], [30_000; 2]);
    }
}
