//! The reader's API on tables that the binary built.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use keyship_reader::{Decimal, ErrorKind, Table, TimeUnit, Value};
use keyship_tests::Sandbox;

fn table(file: &str, text: &str, flags: &str) -> (Table, Sandbox) {
    let sandbox = Sandbox::new();
    sandbox.write(file, text);
    sandbox.run(&format!("build {file} --to t {flags}")).ok();
    (Table::open(sandbox.path("t")).unwrap(), sandbox)
}

fn refuses<T: std::fmt::Debug>(result: keyship_reader::Result<T>, says: &str) {
    let error = result.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::FixCall);
    assert!(error.to_string().contains(says), "{error}");
}

#[test]
fn an_integer_of_any_type_finds_its_row_and_one_out_of_range_misses() {
    let (table, _dir) =
        table("in.csv", "id,v\n42,a\n18446744073709551615,b\n", "--key id --type id=uint64");
    for row in [table.get(42_u8), table.get(42_i64), table.get(42_usize), table.get(Value::Int(42))]
    {
        assert_eq!(row.unwrap().unwrap().as_bytes(), b"a");
    }
    assert!(table.get(u64::MAX).unwrap().is_some());
    assert!(table.get(-1).unwrap().is_none());
    assert!(table.get((1_i128 << 64) + 42).unwrap().is_none());
    refuses(table.get("42"), "uint64");
    refuses(table.get((42, 1)), "2 part");
    let batch: Vec<_> =
        table.get_many([Value::Int(-1), Value::Text("42"), Value::UInt(42)]).collect();
    assert!(matches!(batch[..], [Ok(None), Err(_), Ok(Some(_))]));
}

#[test]
fn an_integer_on_a_text_key_is_an_error_not_a_miss() {
    let (table, _dir) = table("in.csv", "id,v\n42,a\n", "--key id");
    refuses(table.get(42), "--type");
    assert!(
        table.get(b"42").unwrap().is_some() && table.get(String::from("42")).unwrap().is_some()
    );
}

#[test]
fn a_tuple_converts_each_part() {
    let text =
        "a,b,price,at,v\nab,c,12.50,1970-01-01T00:00:02,1\na,bc,12.00,1970-01-01T00:00:02,2\n";
    let (table, _dir) =
        table("in.csv", text, "--key a,price,b,at --type price=decimal(6,2) --type at=timestamp");
    let at = Value::Timestamp(2, TimeUnit::Second, None);
    assert_eq!(
        table.get(("ab", Decimal::new(125, 1), "c", &at)).unwrap().unwrap().as_bytes(),
        b"1"
    );
    assert_eq!(table.get(("a", 12, "bc", 2_000_000)).unwrap().unwrap().as_bytes(), b"2");
    assert!(table.get(("ab", 12, "c", &at)).unwrap().is_none());
    assert!(table.get(("a", Decimal::new(12_001, 3), "bc", &at)).unwrap().is_none());
    refuses(table.get((1, 12, "bc", &at)), "\"a\" is text");
}

#[test]
fn columns_read_as_the_types_that_hold_them() {
    let text = r#"{"k":"a","n":300,"x":1.5,"on":true,"tags":["p",null],"none":"x"}
{"k":"b","n":-1,"x":2.5,"on":false,"tags":[],"none":null}"#;
    let (table, _dir) = table("in.jsonl", text, "--key k");
    let (a, b) = (table.get("a").unwrap().unwrap(), table.get("b").unwrap().unwrap());
    assert_eq!(
        (a.get("k"), a.get("n"), a.get("x"), a.get("on")),
        (Ok("a"), Ok(300_u16), Ok(1.5_f64), Ok(true))
    );
    assert_eq!(a.get("tags"), Ok(vec![Some("p"), None]));
    assert_eq!((a.get("none"), b.get("none")), (Ok(Some("x")), Ok(None::<&str>)));
    assert_eq!((a.get("none"), b.get("n")), (Ok(b"x".to_vec()), Ok(Value::Int(-1))));
    refuses(a.get::<u8>("n"), "300");
    refuses(b.get::<&str>("none"), "Option");
    refuses(a.get::<f32>("x"), "float64");
    refuses(a.get::<&str>("n"), "int64");
    refuses(a.get::<&str>("nope"), "\"tags\"");
}

#[test]
fn a_list_table_gives_all_rows_in_order_and_refuses_get() {
    let (table, _dir) =
        table("in.csv", "k,v\na,3\nb,1\na,1\na,3\n", "--key k --on-duplicate list --type v=int32");
    let rows = table.get_all("a").unwrap();
    assert_eq!(rows.len(), 3);
    assert_eq!(rows.map(|row| row.get("v").unwrap()).collect::<Vec<i32>>(), [3, 1, 3]);
    assert_eq!(table.get_all("c").unwrap().count(), 0);
    refuses(table.get("a"), "get_all");
    refuses(table.get_many(["a"]).next().unwrap(), "get_all");
}

#[test]
fn a_handle_from_another_schema_is_never_misread() {
    let (old, sandbox) = table("in.csv", "k,name\na,Ada\n", "--key k");
    sandbox.write("in.csv", "k,added,name\na,x,Ann\n");
    sandbox.run("build in.csv --key k --to t").ok();
    let new = Table::open(sandbox.path("t")).unwrap();
    assert_eq!(new.get("a").unwrap().unwrap().get(old.column("name").unwrap()), Ok("Ann"));
    let old_row = old.get("a").unwrap().unwrap();
    assert_eq!(old_row.get(new.column("name").unwrap()), Ok("Ada"));
    refuses(old_row.get::<&str>(new.column("added").unwrap()), "added");
    assert_eq!(
        Table::options().version(1).open(sandbox.path("t")).unwrap().columns(),
        old.columns()
    );
}

fn numbers() -> (Table, Sandbox) {
    let rows: String = (0..20_000).map(|nth| format!("{nth},x,{}\n", nth * 3)).collect();
    table("in.csv", &rows, "--columns a,b,v --key a,b --type a=int32 --shards 4")
}

#[test]
fn threads_look_up_and_scan_at_once() {
    let (table, _dir) = numbers();
    std::thread::scope(|scope| {
        for table in vec![table; 4] {
            scope.spawn(move || {
                for row in table.scan().map(Result::unwrap) {
                    let key: i32 = row.get("a").unwrap();
                    assert_eq!(
                        table.get((key, "x")).unwrap().unwrap().as_bytes(),
                        (key * 3).to_string().as_bytes()
                    );
                }
            });
        }
    });
}

thread_local!(static ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

struct Counting;

#[allow(unsafe_code)]
// SAFETY: every call is passed on to the system's allocator as it is.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn get_allocates_nothing_once_its_shard_is_mapped() {
    let (table, _dir) = numbers();
    let at_first = ALLOCATIONS.get();
    table.warm().unwrap();
    let warmed = ALLOCATIONS.get();
    let hits = (0..40_000).filter_map(|key| table.get((key, "x")).unwrap());
    assert_eq!(hits.filter(|row| row.get::<&str>("v").is_ok()).count(), 20_000);
    assert!(at_first < warmed && warmed == ALLOCATIONS.get());
}

#[test]
fn the_default_reader_needs_no_runtime_arrow_or_dataflow() {
    let tree = |features: &str| {
        let arguments =
            format!("tree --offline -p keyship-reader -e normal --prefix none {features}");
        let output = std::process::Command::new(env!("CARGO"))
            .args(arguments.split_whitespace())
            .output()
            .unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };
    let light = tree("");
    for heavy in ["tokio", "arrow", "parquet", "timely", "object_store"] {
        assert!(!light.lines().any(|line| line.starts_with(heavy)), "{light}");
    }
    assert!(tree("--features sync").lines().any(|line| line.starts_with("tokio")));
}

#[test]
fn info_gives_the_memory_that_tag_lines_take() {
    let sandbox = Sandbox::new();
    let rows = (0..5000).map(|id| format!("{id},{}\n", "v".repeat(1 + id % 9)));
    sandbox.write("in.csv", format!("id,v\n{}", String::from_iter(rows)));
    for (nth, flags) in ["", "--keyless 8", "--index sparse"].into_iter().enumerate() {
        sandbox.run(&format!("build in.csv --key id --shards 1 {flags} --to t{nth}")).ok();
        sandbox.run(&format!("sync t{nth} cache{nth}")).ok();
        let files = sandbox.files(&format!("cache{nth}/tag-lines"));
        // A side file ends in 48 bytes that name and check it.
        let taken: u64 = files.iter().map(|file| file.metadata().unwrap().len() - 48).sum();
        assert_eq!(taken > 0, flags.is_empty());
        assert_eq!(
            sandbox.run(&format!("info t{nth} --json")).ok().json()["tag_line_bytes"],
            taken
        );
    }
}
