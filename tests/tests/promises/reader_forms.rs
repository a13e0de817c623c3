//! A program that uses what bindings need of `keyship-reader`, with the types spelt out.

use std::panic::{RefUnwindSafe, UnwindSafe};

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use keyship_reader::{
    Batches, Column, Decimal, KeyText, OwnedRow, Remote, RemoteScan, Result, Row, Rows, Table,
};
use keyship_store::block_on;
use keyship_tests::Sandbox;

fn kept<T: std::fmt::Debug + Send + Sync + 'static>(value: T) -> T {
    value
}

fn sent<T: Send>(value: T) -> T {
    value
}

fn caught<T: UnwindSafe + RefUnwindSafe>(value: T) -> T {
    value
}

fn spawnable<F: Future + Send>(future: F) -> F::Output {
    block_on(future)
}

fn names<'a>(columns: impl Iterator<Item = &'a Column>) -> Vec<&'a str> {
    columns.map(|column| column.name.as_str()).collect()
}

fn people() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("teams.csv", "team,floor\nred,3\n");
    sandbox.write("in.csv", "id,name,team\n1,Ada,red\n");
    sandbox.run("build teams.csv --key team --to teams").ok();
    sandbox
        .run("build in.csv --key id --type id=int64 --also-by name --link team=teams --to t")
        .ok();
    sandbox
}

#[test]
fn a_table_gives_text_owned_rows_and_arrow() -> Result<()> {
    let sandbox = people();
    let table: Table = Table::options().tag_lines(false).open(sandbox.path("t"))?;
    let digest: String = table.digest();
    assert_eq!(digest.len(), 32);
    assert_eq!((table.is_list(), table.is_keyless(), table.is_resident()), (false, false, true));
    assert!(table.key_count() == 1_u64 && table.stored_bytes() > 0_u64);
    assert_eq!(
        [names(table.indexed_columns()), names(table.linked_columns())],
        [["name"], ["team"]]
    );
    let all: Vec<Result<Rows<'_>>> = sent(table.scan_keys(0_u64)).collect();
    assert!(all.len() == 1 && table.get(None::<i64>)?.is_none());

    let key: KeyText<'_> = KeyText::new("1").raw_binary().or_miss();
    let row: Row<'_> = caught(table.get(key)?.unwrap()).with_key(key)?.with_link_keys()?;
    let mut text: Vec<u8> = Vec::new();
    row.write_key(&mut text)?;
    let is_present: bool = row.write_text("team", &mut text)?;
    row.write_json_columns(&[table.column("name")?], &mut text)?;
    row.write_json(&mut text)?;
    assert!(is_present && text == br#"1red{"name":"Ada"}{"id":1,"name":"Ada","team":"red"}"#);
    let owned: OwnedRow = kept(row.into_owned()).clone();
    assert_eq!(owned.row().get::<&str>("name")?, "Ada");

    let batch: RecordBatch = table.take([1], ["name"])?;
    let batches: Batches = kept(table.scan_batches(["name"])?).shards(|_: u32| true);
    let schema: SchemaRef = batches.schema();
    assert_eq!((schema, batches.collect::<Result<Vec<_>>>()?), (batch.schema(), vec![batch]));
    Ok(())
}

#[test]
fn a_decimal_is_made_from_the_bytes_of_a_wide_integer() {
    assert_eq!(Decimal::from_le_bytes([0xff_u8; 32], 2_i8), Decimal::new(-1, 2));
}

#[test]
fn a_remote_table_does_too() -> Result<()> {
    let sandbox = people();
    let remote = spawnable(Remote::open(sandbox.path("t").to_str().unwrap()))?;
    assert_eq!((remote.is_list(), remote.is_keyless(), remote.digest().len()), (false, false, 32));
    assert!(remote.key_count() == 1_u64 && remote.stored_bytes() > 0_u64);
    assert_eq!(
        [names(remote.indexed_columns()), names(remote.linked_columns())],
        [["name"], ["team"]]
    );
    let found: Vec<Result<Rows<'_>>> = spawnable(remote.get_all_many([1]));
    assert!(matches!(&found[..], [Ok(rows)] if rows.len() == 1));
    let mut scan: RemoteScan<'_> = sent(remote.scan_shard(0_u32));
    let rows: Vec<Row<'_>> = spawnable(scan.next_rows())?.unwrap();
    assert_eq!(spawnable(remote.with_link_keys(rows))?[0].get::<&str>("team")?, "red");
    let batch: RecordBatch = spawnable(remote.take([1], ["name"]))?;
    assert_eq!(remote.scan_batches(["name"])?.collect::<Result<Vec<_>>>()?, [batch]);
    Ok(())
}
