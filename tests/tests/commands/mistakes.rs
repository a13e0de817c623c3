//! What a newcomer mistypes, and what they are told.

use keyship_tests::Sandbox;

fn built() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", "id,name\n1,Ada\n2,Grace\n");
    sandbox.run("build in.csv --key id --to t").ok();
    sandbox
}

#[test]
fn a_mistyped_flag_suggests_the_one_that_was_meant() {
    let sandbox = Sandbox::new();
    for (line, meant) in [
        ("build in.csv --kye id", "'--key'"),
        ("build in.csv --kye=id", "'--key'"),
        ("build in.csv --ot t", "'--to'"),
        ("build in.csv --tpye id=int64", "'--type'"),
        ("update t in.csv --op op", "'--op-column'"),
        ("gc t --kepe 3", "'--keep'"),
        ("serve t --redsi 1", "'--redis'"),
    ] {
        sandbox.run(line).exits(2).says(&[&format!("a similar argument exists: {meant}")]);
    }
}

#[test]
fn a_mistyped_url_or_a_tilde_makes_no_folder() {
    let sandbox = built();
    let before = sandbox.files("");
    for command in ["build in.csv --key id --to AT", "sync t AT", "sync AT cache", "get AT 1"] {
        sandbox.run(&command.replace("AT", "s3:/bucket/t")).fails(&["mean s3://bucket/t?"]);
        sandbox.run(&command.replace("AT", "~/t")).fails(&["home folder"]);
    }
    assert_eq!(sandbox.files(""), before);
    sandbox.run("build in.csv --key id --to ./s3:/t").ok();
}

#[test]
fn a_file_in_place_of_the_table_is_named_as_one() {
    let sandbox = built();
    for command in
        ["update in.csv t", "build in.csv --key id --to in.csv", "get in.csv 1", "info in.csv"]
    {
        sandbox.run(command).fails(&["in.csv: ", "this is a file, but a table is a folder"]);
    }
}

#[test]
fn a_type_from_another_language_is_answered_with_one_that_holds_it() {
    let sandbox = built();
    for (theirs, ours) in [("int", "int64"), ("DOUBLE", "float64"), ("varchar(9)", "text")] {
        let run = sandbox.run(&format!("build in.csv --key id --type id={theirs} --to u"));
        run.fails(&[&format!("did you mean {ours}?")]);
    }
}

#[test]
fn an_interval_with_nothing_to_repeat_is_refused() {
    built().run("update t in.csv --interval 5").fails(&["--follow"]);
}

#[test]
fn gc_names_the_versions_that_it_keeps_for_the_grace_period() {
    let sandbox = built();
    sandbox.write("more.csv", "id,name\n3,Edsger\n");
    sandbox.run("update t more.csv").ok();
    assert!(sandbox.run("gc t --keep 1").ok().stdout.ends_with("kept version 1 for --grace\n"));
    assert!(!sandbox.run("gc t --keep 2").ok().stdout.contains("kept"));
    sandbox.run("gc t --keep 1 --grace 0s").ok();
    assert!(!sandbox.run("gc t --keep 1").ok().stdout.contains("kept"));
}

#[test]
fn versions_fails_only_while_the_newest_is_damaged() {
    let sandbox = built();
    sandbox.write("t/log/00000000000000000001.json", "{}");
    let run = sandbox.run("versions t");
    run.fails(&["version 1, the newest, is damaged"]);
    assert!(run.stdout.contains("damaged"));
    sandbox.run("build in.csv --key id --to t --repair").ok();
    assert!(sandbox.run("versions t").ok().stdout.contains("damaged"));
}
