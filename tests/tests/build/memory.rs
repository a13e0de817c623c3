//! `--memory` holds for wide files and links, a huge row group is shared out, and a shard is
//! written once. Linux tells what a process held and wrote.

#![cfg(target_os = "linux")]

use std::fs::{self, File};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use arrow_array::types::{Int8Type, Int32Type};
use arrow_array::*;
use keyship::Monitor;
use keyship::options::BuildOptions;
use keyship_reader::Table;
use keyship_tests::s3::S3Server;
use keyship_tests::{Run, Sandbox};
use parquet::arrow::ArrowWriter;
use parquet::file::properties::{EnabledStatistics, WriterProperties};

const MIB: u64 = 1 << 20;

fn ids(rows: usize) -> (String, ArrayRef) {
    ("id".into(), Arc::new(Int64Array::from_iter_values(0..rows as i64)))
}

fn blob(row: usize, column: usize, bytes: usize) -> Vec<u8> {
    [&row.to_le_bytes()[..], &vec![column as u8; bytes - 8]].concat()
}

/// An `id`, and `columns` columns of `bytes` bytes a row, named `c0` and on.
fn blobs(rows: usize, columns: usize, bytes: usize) -> Vec<(String, ArrayRef)> {
    let column = |nth| -> (String, ArrayRef) {
        let cells = (0..rows).map(|row| blob(row, nth, bytes));
        (format!("c{nth}"), Arc::new(BinaryArray::from_iter_values(cells)))
    };
    [ids(rows)].into_iter().chain((0..columns).map(column)).collect()
}

/// Writes `in.parquet` as one row group, with pages and dictionaries of up to `page_bytes`.
fn write_parquet(sandbox: &Sandbox, columns: Vec<(String, ArrayRef)>, page_bytes: u64) {
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let settings = WriterProperties::builder()
        .set_statistics_enabled(EnabledStatistics::None)
        .set_write_batch_size(16)
        .set_dictionary_page_size_limit(page_bytes as usize)
        .set_data_page_size_limit(page_bytes as usize);
    let file = File::create(sandbox.path("in.parquet")).unwrap();
    let mut writer = ArrowWriter::try_new(file, batch.schema(), Some(settings.build())).unwrap();
    writer.write(&batch).unwrap();
    assert_eq!(writer.close().unwrap().num_row_groups(), 1);
}

/// Writes `in.arrow` as one batch.
fn write_arrow(sandbox: &Sandbox, columns: Vec<(String, ArrayRef)>) {
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let file = File::create(sandbox.path("in.arrow")).unwrap();
    let mut writer = arrow_ipc::writer::StreamWriter::try_new(file, &batch.schema()).unwrap();
    writer.write(&batch).unwrap();
    writer.finish().unwrap();
}

fn number_after(text: &str, label: &str) -> Option<u64> {
    let rest = text.split_once(label)?.1.trim_start();
    rest.split(|letter: char| !letter.is_ascii_digit()).next()?.parse().ok()
}

/// Builds with `flags`, and returns the table's digest and the most bytes that no file backed.
fn build_watched(sandbox: &Sandbox, flags: &str) -> (String, u64) {
    let mut command = sandbox.command(&format!("build {flags} --key id --json"));
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut peak = 0;
    while child.try_wait().unwrap().is_none() {
        let status = fs::read_to_string(format!("/proc/{}/status", child.id()));
        peak = peak.max(number_after(&status.unwrap_or_default(), "RssAnon:").unwrap_or(0) << 10);
        std::thread::sleep(Duration::from_millis(2));
    }
    let run = Run::from(child.wait_with_output().unwrap());
    (run.ok().json()["digest"].as_str().unwrap().into(), peak)
}

#[test]
fn a_wide_row_group_or_batch_is_read_within_the_budget_and_gives_the_same_table() {
    let (sandbox, columns) = (Sandbox::new(), blobs(256, 100, 4096));
    write_parquet(&sandbox, columns.clone(), MIB);
    write_arrow(&sandbox, columns);
    let (expected, ample) = build_watched(&sandbox, "in.parquet --to ample --memory 2GiB");
    assert!(ample > 100 * MIB, "{ample}");
    for input in ["in.parquet", "in.arrow"] {
        let flags = format!("{input} --to from-{input} --memory 64MiB --workers 2");
        let (digest, peak) = build_watched(&sandbox, &flags);
        assert_eq!(digest, expected);
        assert!(peak < 64 * MIB, "{input}: {peak}");
    }
    let table = Table::open(sandbox.path("from-in.arrow")).unwrap();
    assert_eq!(table.get(200).unwrap().unwrap().get::<&[u8]>("c77").unwrap(), blob(200, 77, 4096));
    assert!(sandbox.files("tmp").is_empty());
}

#[test]
fn columns_that_are_read_apart_keep_their_nulls_nesting_samples_and_errors() {
    const ROWS: usize = 600;
    let words = || (0..ROWS).map(|row| (row % 5 > 0).then(|| format!("word number {}", row / 9)));
    let owned: Vec<_> = words().collect();
    let lists = (0..ROWS).map(|row| (row % 7 > 0).then(|| vec![Some(row as i32); row % 4]));
    let numbers = (0..ROWS).map(|row| if row == 431 { "x".into() } else { row.to_string() });
    let odd: [(&str, ArrayRef); 5] = [
        ("view", Arc::new(words().collect::<StringViewArray>())),
        ("list", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(lists))),
        (
            "word",
            Arc::new(owned.iter().map(Option::as_deref).collect::<DictionaryArray<Int8Type>>()),
        ),
        ("float", Arc::new(Float32Array::from_iter((0..ROWS).map(|row| Some(row as f32))))),
        ("number", Arc::new(StringArray::from_iter_values(numbers))),
    ];
    let (sandbox, mut columns) = (Sandbox::new(), blobs(ROWS, 5, 5000));
    for (nth, (name, cells)) in odd.into_iter().enumerate() {
        columns.insert(2 * nth + 1, (name.into(), cells));
    }
    write_parquet(&sandbox, columns.clone(), 4 * MIB);
    write_arrow(&sandbox, columns);
    let flags = "--shards 2 --also-by word";
    let expected = build_watched(&sandbox, &format!("in.parquet --to ample {flags}")).0;
    for input in ["in.parquet", "in.arrow"] {
        let small = format!("{input} --to from-{input} {flags} --memory 4MiB");
        assert_eq!(build_watched(&sandbox, &small).0, expected);
        // The sample that sizes the table passes over the bad row, and the build then names it.
        sandbox
            .run(&format!("build {input} --key id --to t --memory 4MiB --type number=decimal(9,0)"))
            .fails(&[input, "row 432", "\"number\""]);
    }
    let update = sandbox.run("update ample in.parquet --memory 4MiB --json");
    assert_eq!(update.ok().json()["digest"], expected);
}

/// Checks that `line` is refused in a small budget for `cause`, and works in the one that it names.
fn assert_refused_with_a_size(sandbox: &Sandbox, line: &str, cause: &str) {
    let refused = sandbox.run(&format!("{line} --to t --memory 16MiB"));
    refused.fails(&[cause, "pass --memory"]);
    assert!(!sandbox.path("t").exists());
    let enough = number_after(&refused.stderr, "pass --memory").unwrap();
    assert!(enough <= 128, "{}", refused.stderr);
    sandbox.run(&format!("{line} --to t --memory {enough}MiB")).ok();
    fs::remove_dir_all(sandbox.path("t")).unwrap();
}

#[test]
fn what_cannot_fit_is_refused_with_a_size_that_does() {
    let (sandbox, columns) = (Sandbox::new(), blobs(2000, 1, 10_000));
    write_parquet(&sandbox, columns.clone(), 64 * MIB);
    write_arrow(&sandbox, columns);
    for input in ["in.parquet", "in.arrow"] {
        let cause = format!("{input}: column \"c0\"");
        assert_refused_with_a_size(&sandbox, &format!("build {input} --key id"), &cause);
        let without = format!("build {input} --key id --values id --memory 16MiB --to ids-{input}");
        sandbox.run(&without).ok();
    }
    sandbox.run("build in.arrow --key id --to large").ok();
    sandbox.write("links.csv", "k,to\na,7\n");
    assert_refused_with_a_size(&sandbox, "build links.csv --key k --link to=large", "--link");
}

#[test]
fn one_row_group_is_read_by_every_worker_and_its_progress_moves() {
    let (server, rows) = (S3Server::start(), 40_000);
    let sandbox = Sandbox::new().with_env(server.env());
    let lists = (0..rows).map(|row| (row % 7 > 0).then(|| vec![Some(row as i32); row % 4]));
    let lists: ArrayRef = Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(lists));
    let mut columns = blobs(rows, 1, 700);
    columns.push(("list".into(), lists));
    write_parquet(&sandbox, columns.clone(), MIB / 16);
    write_arrow(&sandbox, columns);

    let (mut options, monitor) = (BuildOptions::default(), Monitor::default());
    options.input = vec![sandbox.path("in.parquet").display().to_string()];
    (options.key, options.run.workers) = (vec!["id".into()], Some(1));
    options.to = Some(sandbox.path("one").display().to_string());
    let mut seen = std::collections::BTreeSet::new();
    let report = std::thread::scope(|scope| {
        let build = scope.spawn(|| keyship::build(&options, &monitor));
        while !build.is_finished() {
            seen.extend(monitor.progress().filter(|it| it.stage == "read").map(|it| it.done));
            std::thread::sleep(Duration::from_micros(200));
        }
        build.join().unwrap().unwrap()
    });
    assert!(seen.len() > 2, "{seen:?}");

    // Each reader has the file open.
    let mut command = sandbox.command("build in.parquet --key id --to three --workers 3 --json");
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut readers = 0;
    while child.try_wait().unwrap().is_none() {
        let open = fs::read_dir(format!("/proc/{}/fd", child.id())).into_iter().flatten().flatten();
        let paths = open.filter_map(|descriptor| fs::read_link(descriptor.path()).ok());
        readers = readers.max(paths.filter(|path| path.ends_with("in.parquet")).count());
        std::thread::sleep(Duration::from_micros(200));
    }
    assert_eq!(readers, 3);
    let digest = &Run::from(child.wait_with_output().unwrap()).ok().json()["digest"];
    assert_eq!(*digest, report.table.digest.to_string());

    // These have one reader, which hands blocks to the other workers.
    let file = fs::read(sandbox.path("in.parquet")).unwrap();
    server.put("in.parquet", &file);
    for (table, input) in [("remote", server.url("in.parquet")), ("batch", "in.arrow".into())] {
        let line = format!("build {input} --key id --to {table} --workers 3 --shards 1 --json");
        assert_eq!(sandbox.run(&line).ok().json()["digest"], *digest);
    }
    let fetched: u64 = server.take_requests().iter().map(|request| request.bytes_out).sum();
    assert!(fetched < 2 * file.len() as u64, "{fetched} of {} bytes", file.len());
    let misfit = "build in.arrow --key id --type list=int8 --to failed --workers 3";
    sandbox.run(misfit).fails(&["in.arrow", "\"list\""]);
}

/// The bytes that `line` writes to files. A shell's count includes the children that it waited for.
fn bytes_written(sandbox: &Sandbox, line: &str) -> u64 {
    let (inner, mut shell) = (sandbox.command(line), Command::new("/bin/sh"));
    shell.arg("-c").arg("\"$0\" \"$@\" && cat /proc/$$/io").arg(inner.get_program());
    shell.args(inner.get_args()).current_dir(sandbox.path("")).env_clear();
    shell.envs(inner.get_envs().filter_map(|(name, value)| Some((name, value?))));
    number_after(&Run::from(shell.output().unwrap()).ok().stdout, "wchar:").unwrap()
}

#[test]
fn one_odd_row_among_many_does_not_have_the_shard_written_twice() {
    const ROWS: u64 = 40_000;
    let (sandbox, padding) = (Sandbox::new(), "p".repeat(100));
    let row = |nth: u64| format!("{padding}{nth:06},{},abc\n", nth << 40);
    let usual: String = (0..ROWS).map(row).collect();
    let odd_rows =
        [format!("{padding}999999,,abc"), format!("{padding}999999,1,ab"), "k,1,abc".into()];
    for (nth, odd) in odd_rows.iter().enumerate() {
        sandbox.write("in.csv", format!("k,n,v\n{usual}{odd}\n"));
        let written =
            bytes_written(&sandbox, &format!("build in.csv --key k --type n=int64 --to t{nth}"));
        assert!((110 * ROWS..150 * ROWS).contains(&written), "{odd}: {written}");
    }
    // Neither when an update keeps a null or brings one, nor when it is packed.
    for (table, change) in [("t0", row(ROWS)), ("t1", format!("{padding}999998,,abc\n"))] {
        sandbox.write("change.csv", format!("k,n,v\n{change}"));
        let written = bytes_written(&sandbox, &format!("update {table} change.csv"));
        assert!((110 * ROWS..150 * ROWS).contains(&written), "{table}: {written}");
    }
    let mut rng = fastrand::Rng::with_seed(1);
    let mut numbers =
        |_| format!("{},{}\n", rng.i64(..), [(); 9].map(|()| rng.f64().to_string()).join(","));
    let usual: String = (0..ROWS).map(&mut numbers).collect();
    sandbox.write("in.csv", format!("k,a,b,c,d,e,f,g,h,i\n{usual}0,,1,1,1,1,1,1,1,1\n"));
    let written =
        bytes_written(&sandbox, "build in.csv --key k --infer-types --compress --to packed");
    assert!((60 * ROWS..100 * ROWS).contains(&written), "{written}");
}
