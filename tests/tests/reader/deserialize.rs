//! Rows read into the user's own types.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use keyship_reader::{ErrorKind, Table};
use keyship_tests::Sandbox;
use serde::Deserialize;
use serde_json::json;

fn table(sandbox: &Sandbox, file: &str, contents: &str, flags: &str) -> Table {
    sandbox.write(file, contents);
    sandbox.run(&format!("build {file} --key id --to t {flags}")).ok();
    Table::open(sandbox.path("t")).unwrap()
}

#[test]
fn a_struct_borrows_nests_and_ignores_the_columns_that_it_does_not_name() {
    #[derive(Debug, PartialEq, Deserialize)]
    #[serde(rename_all = "lowercase")]
    enum Plan {
        Free,
        Paid,
    }
    #[derive(Debug, PartialEq, Deserialize)]
    struct Place {
        lat: f32,
    }
    #[derive(Debug, PartialEq, Deserialize)]
    #[serde(deny_unknown_fields)]
    struct User<'a> {
        id: u8,
        #[serde(alias = "full name")]
        name: &'a str,
        plan: Plan,
        scores: Vec<Option<i16>>,
        home: Place,
        age: Option<u32>,
        not_yet_added: Option<bool>,
    }
    let row = json!({"id": 1, "added": true, "full name": "Ada", "plan": "paid", "scores": [3, null], "home": {"lat": 1.5, "lon": 2.5}, "age": null});
    let sandbox = Sandbox::new();
    let table = table(&sandbox, "a.jsonl", &row.to_string(), "");
    let found = table.get(1).unwrap().unwrap();
    let (scores, home) = (vec![Some(3), None], Place { lat: 1.5 });
    let expected =
        User { id: 1, name: "Ada", plan: Plan::Paid, scores, home, age: None, not_yet_added: None };
    assert_eq!(found.deserialize(), Ok(expected));
    assert_eq!(found.deserialize(), Ok(row));
}

#[test]
fn times_decimals_and_bytes_take_the_form_that_the_field_asks_for() {
    #[derive(Debug, PartialEq, Deserialize)]
    struct Texts {
        day: String,
        at: String,
        price: String,
    }
    #[derive(Debug, PartialEq, Deserialize)]
    struct Numbers {
        day: i32,
        at: SystemTime,
        price: f64,
        blob: [u8; 3],
    }
    let (sandbox, csv) =
        (Sandbox::new(), "id,day,at,price,blob\na,1969-12-31,1970-01-02T00:00:01.5,12.50,AQID\n");
    let flags = "--type day=date --type at=timestamp --type price=decimal(9,2) --type blob=binary";
    let table = table(&sandbox, "a.csv", csv, flags);
    let row = table.get("a").unwrap().unwrap();
    let texts: Texts = row.deserialize().unwrap();
    assert_eq!((&*texts.day, &*texts.price), ("1969-12-31", "12.50"));
    assert_eq!(texts.at.trim_end_matches('Z'), "1970-01-02T00:00:01.500");
    let at = SystemTime::UNIX_EPOCH + Duration::from_millis(86_401_500);
    assert_eq!(row.deserialize(), Ok(Numbers { day: -1, at, price: 12.5, blob: [1, 2, 3] }));
}

#[test]
fn a_field_that_does_not_fit_is_an_error_that_names_its_column() {
    macro_rules! refusal {
        ($row:expr, $field:ident: $type:ty) => {{
            #[derive(Debug, Deserialize)]
            #[allow(dead_code)]
            struct Wanted {
                $field: $type,
            }
            let error = $row.deserialize::<Wanted>().unwrap_err();
            assert!(
                error.kind() == ErrorKind::FixCall
                    && error.to_string().contains(stringify!($field)),
                "{error}"
            );
        }};
    }
    let sandbox = Sandbox::new();
    let table = table(
        &sandbox,
        "a.jsonl",
        r#"{"id":1,"big":300,"part":1.9,"none":null,"three":[1,2,3]}"#,
        "--keyless 16",
    );
    let row = table.get(1).unwrap().unwrap();
    refusal!(row, big: u8);
    refusal!(row, big: String);
    refusal!(row, part: i64);
    refusal!(row, none: i64);
    refusal!(row, three: [u8; 2]);
    refusal!(row, absent: i64);
    refusal!(row, id: Option<i64>);
    let stored: BTreeMap<&str, serde_json::Value> = row.deserialize().unwrap();
    assert!(stored.into_keys().eq(["big", "none", "part", "three"]));
}
