//! A program that calls all of `keyship-reader`, with the types spelt out.

use std::fmt::Debug;
use std::time::{Duration, SystemTime};

use keyship_reader::{
    Column, ColumnHandle, ColumnRef, DataType, Decimal, Error, ErrorKind, Fields, FromCell,
    GetMany, HotStats, Items, Key, Options, Pairs, Remote, RemoteOptions, Replica, ReplicaBuilder,
    ReplicaStatus, Result, Row, Rows, Scan, Table, TimeUnit, Value,
};
use keyship_store::block_on;
use keyship_tests::Sandbox;

fn shared<T: Clone + Debug + Send + Sync + 'static>(value: T) -> T {
    value
}

fn sent<T: Debug + Send>(value: T) -> T {
    value
}

fn spawnable<F: Future + Send>(future: F) -> F::Output {
    block_on(future)
}

fn cell<T: for<'a> FromCell<'a>>(table: &Table, key: impl Key, column: impl ColumnRef) -> T {
    table.get(key).unwrap().unwrap().get(column).unwrap()
}

fn people() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("teams.csv", "team,floor\nred,3\n");
    sandbox.write(
        "in.jsonl",
        r#"{"id":1,"name":"Ada","team":"red","pay":"12.50","tags":[7],"home":{"x":1},"by":{"a":2}}"#,
    );
    sandbox.run("build teams.csv --key team --to teams").ok();
    let types = "--type pay=decimal(9,2) --type by=map<text,int64>";
    sandbox
        .run(&format!("build in.jsonl --key id {types} --also-by name --link team=teams --to t"))
        .ok();
    sandbox
}

#[test]
fn a_table_keeps_its_calls() -> Result<()> {
    let sandbox = people();
    let options: Options = shared(Table::options().version(1).huge_pages(false).hot_keys(1 << 20));
    let table: Table = shared(options.open(sandbox.path("t"))?);
    table.warm()?;
    table.preload([1])?;
    let counts: (u64, u64, u32, bool) =
        (table.version(), table.row_count(), table.shard_count(), table.holds_shard(0));
    assert_eq!((counts, table.shard_of(1)?), ((1, 1, 1, true), Some(0_u32)));
    assert!(
        table.created() <= SystemTime::now() && Table::open(sandbox.path("t"))?.reopen()?.is_none()
    );
    let key: Vec<&Column> = table.key_columns().collect();
    assert_eq!(key, [&Column::new("id", DataType::Int64)]);

    let name: ColumnHandle = shared(table.column("name")?);
    assert_eq!(table.columns()[name.position()].name, "name");
    assert_eq!(cell::<String>(&table, 1_u8, &name), "Ada");
    assert_eq!(
        cell::<Option<Vec<u16>>>(&table, (Value::Int(1),), String::from("tags")),
        Some(vec![7])
    );
    let many: GetMany<'_, _> = sent(table.get_many([1, 2]));
    assert_eq!(many.collect::<Result<Vec<Option<Row<'_>>>>>()?.iter().flatten().count(), 1);
    let rows: [Rows<'_>; 2] = sent([table.get_all(1)?, table.get_by("name", "Ada")?]);
    assert_eq!(rows.map(|rows| rows.len()), [1, 1]);
    let scans: [Scan<'_>; 2] = sent([table.scan(), table.scan_shard(1)]);
    assert_eq!(scans.map(Iterator::count), [1, 0]);

    let stats: HotStats = shared(table.hot_stats().unwrap());
    let HotStats { hits, misses, entries, capacity, stashed, bytes, .. } = stats;
    assert_eq!([hits, misses, entries, stashed], [4_u64, 1, 1, 0]);
    assert!(bytes > capacity && stats.load() > 0.0 && stats.hit_rate() == 0.8);
    Ok(())
}

#[test]
fn a_row_keeps_its_calls() -> Result<()> {
    let sandbox = people();
    let table = Table::open(sandbox.path("t"))?;
    let row: Row<'_> = sent(table.get(1)?.unwrap()).clone();
    assert_eq!(row.columns(), table.columns());
    assert_eq!(row.follow("team")?.next().unwrap().as_bytes(), b"3");
    let team = row.follow("team")?.next().unwrap();
    assert_eq!(team.deserialize::<serde_json::Value>()?["floor"], "3");

    let pay: Decimal = shared(row.get("pay")?);
    assert_eq!((pay, pay.unscaled(), pay.scale()), (Decimal::new(1250, 2), Some(1250_i128), 2_i8));
    assert_eq!(format!("{pay} {pay:?}"), "12.50 12.50");
    let (Value::List(items), Value::Struct(fields), Value::Map(pairs)) =
        (row.get("tags")?, row.get("home")?, row.get("by")?)
    else {
        panic!()
    };
    let (mut items, mut fields, mut pairs): (Items<'_>, Fields<'_>, Pairs<'_>) =
        (items, fields, pairs);
    assert_eq!((items.item_type(), pairs.key_type()), (&DataType::Int64, &DataType::Text));
    assert_eq!(items.next(), Some(Ok(Value::Int(7))));
    assert_eq!(fields.next(), Some(Ok(("x", Value::Int(1)))));
    assert_eq!(pairs.next(), Some(Ok((Value::Text("a"), Value::Int(2)))));
    assert_eq!(TimeUnit::Millisecond.per_second(), 1000_i64);

    let error: Error = shared(row.get::<bool>("name").unwrap_err());
    assert_eq!(error.kind(), ErrorKind::FixCall);
    let own: Box<dyn std::error::Error + Send + Sync> = Error::new(ErrorKind::Retry, "own").into();
    assert_eq!(own.to_string(), "own");
    Ok(())
}

#[test]
fn a_replica_keeps_its_calls() -> Result<()> {
    let sandbox = people();
    let builder: ReplicaBuilder = sent(Replica::builder(sandbox.path("t"), sandbox.path("cache")))
        .poll_interval(Duration::MAX)
        .pin(1)
        .shards(|shard: u32| shard == 0)
        .rate_limit(1 << 30)
        .validate(|table: &Table| Ok(table.warm()?))
        .on_swap(|_: &Table| {})
        .resident(false)
        .hot_keys(1 << 20)
        .settings([("AWS_REGION", "eu-west-1")]);
    let replica: Replica = shared(builder.start()?);
    let tables: [Table; 5] = [
        replica.snapshot(),
        replica.refresh()?,
        replica.repair()?,
        replica.pin(1)?,
        replica.unpin()?,
    ];
    assert_eq!(tables.map(|table| table.version()), [1; 5]);
    let ReplicaStatus {
        version, age, newest_seen, last_contact, last_error, bytes_downloaded, ..
    } = shared(replica.status());
    assert_eq!((version, newest_seen, last_error), (1_u64, Some(1_u64), None::<Error>));
    assert!(
        age < Duration::MAX && last_contact <= Some(SystemTime::now()) && bytes_downloaded > 0_u64
    );
    Ok(())
}

#[test]
fn a_remote_keeps_its_calls_and_its_futures_can_be_spawned() -> Result<()> {
    let sandbox = people();
    let url = sandbox.path("t").display().to_string();
    let options: RemoteOptions =
        shared(Remote::options().version(1).hot_keys(1 << 20).settings([("A", "b")]));
    let remote: Remote = shared(spawnable(options.open(&url))?);
    spawnable(async {
        assert!(Remote::open(&url).await?.reopen().await?.is_none());
        remote.warm().await?;
        remote.preload([1]).await?;
        let row: Row<'_> = remote.get(1).await?.unwrap();
        let many: Vec<Result<Option<Row<'_>>>> = remote.get_many([1, 2]).await;
        let rows: [Rows<'_>; 3] = [
            remote.get_all(1).await?,
            remote.get_by(remote.column("name")?, "Ada").await?,
            remote.follow(&row, "team").await?,
        ];
        assert_eq!((many.len(), rows.map(|rows| rows.len())), (2, [1; 3]));
        Ok::<_, Error>(())
    })?;
    let counts: (u64, u64, u32) = (remote.version(), remote.row_count(), remote.shard_count());
    assert_eq!((counts, remote.shard_of(1)?), ((1, 1, 1), Some(0_u32)));
    assert_eq!(remote.key_columns().next(), remote.columns().first());
    assert!(remote.created() <= SystemTime::now() && remote.hot_stats().is_some());
    Ok(())
}

#[test]
fn a_replica_keeps_its_ways_to_start_and_stop_and_a_table_its_history() -> Result<()> {
    use keyship_reader::{HistoryEntry, Sidecar, StartingReplica, VersionState};

    let sandbox = people();
    let builder = || Replica::builder(sandbox.path("t"), sandbox.path("cache")).tag_lines(true);
    let mut sidecar: Sidecar = sent(builder().poll_interval(Duration::ZERO).sidecar()?);
    let table: Table = sidecar.sync()?.unwrap();
    sidecar.wait_for_next_poll();
    assert!(sidecar.sync()?.is_none());

    let starting: StartingReplica = sent(builder().start_in_background()?);
    let replica: Replica = starting.wait(Duration::MAX)?.unwrap();
    let history: Vec<HistoryEntry> = shared(replica.history(10_usize)?);
    assert_eq!(history, table.history(10_usize)?);
    let HistoryEntry { version, digest, created, reason, rollback_to, held, .. } =
        history[0].clone();
    assert_eq!((version, created, reason), (1_u64, Some(table.created()), Some("build")));
    assert_eq!(
        (rollback_to, held, digest.map(|it: String| it.len())),
        (None::<u64>, false, Some(32))
    );
    let HistoryEntry { state, rows, bytes, .. } = history[0];
    assert!((state, rows) == (VersionState::Available, Some(1_u64)) && bytes > Some(0_u64));
    assert!(![VersionState::Collected, VersionState::Damaged].contains(&state));
    replica.stop();
    assert_eq!(replica.status().failures, 0_u64);
    sandbox.run("sync t other --no-tag-lines").ok();
    Ok(())
}
