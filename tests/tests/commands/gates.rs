//! A rebuild that would break a running consumer is refused, and one that only adds is not.

use keyship_tests::Sandbox;

fn with_inputs() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.write("in.csv", "id,town,boss\na,Aachen,1\nb,Bremen,2\n");
    sandbox.write("bosses.csv", "boss,name,age\n1,Ada,36\n2,Grace,85\n");
    for (table, flags) in [
        ("bosses", ""),
        ("nameless", "--values age"),
        ("listed", "--on-duplicate list"),
        ("numbered", "--type boss=int32"),
    ] {
        sandbox.run(&format!("build bosses.csv --key boss --to {table} {flags}")).ok();
    }
    sandbox
}

#[test]
fn a_rebuild_that_breaks_a_call_is_refused_until_it_is_forced() {
    let sandbox = with_inputs();
    let cases = [
        ("", "--on-duplicate list", "would have a list of rows"),
        ("--on-duplicate list", "", "would have one row"),
        ("--also-by town,boss", "--also-by boss", "\"town\" would lose the --also-by index"),
        ("", "--keyless 64", "absent ones could match"),
        ("--keyless 16", "--keyless 8", "from 16 bits in version 1 to 8"),
        ("--type boss=uint32", "--link boss=numbered", "would become a --link"),
        ("--link boss=numbered", "--type boss=uint32", "would lose the --link"),
        ("--link boss=bosses", "--link boss=nameless", "links to, column \"name\""),
        ("--link boss=bosses", "--link boss=listed", "links to, a key would have a list"),
        ("--link boss=bosses", "--link boss=numbered", "\"boss\" would change type from text"),
    ];
    for (nth, (before, after, cause)) in cases.into_iter().enumerate() {
        let build = |flags| sandbox.run(&format!("build in.csv --key id --to t{nth} {flags}"));
        build(before).ok();
        let files = sandbox.files(&format!("t{nth}"));
        build(after).exits(3).says(&[cause, "--force"]);
        assert_eq!(sandbox.files(&format!("t{nth}")), files, "it is refused before any work");
        assert_eq!(build(&format!("{after} --force --json")).ok().json()["version"], 2);
    }
}

#[test]
fn a_rebuild_under_which_every_call_still_works_passes() {
    let sandbox = with_inputs();
    let cases = [
        ("", "--also-by town --compress --index sparse --shards 3"),
        ("--keyless 8", "--keyless 16"),
        ("--keyless 8", ""),
        ("--values boss --also-by boss", "--also-by boss"),
        ("--link boss=nameless", "--link boss=bosses"),
    ];
    for (nth, (before, after)) in cases.into_iter().enumerate() {
        for (version, flags) in [(1, before), (2, after)] {
            let run = sandbox.run(&format!("build in.csv --key id --to t{nth} --json {flags}"));
            assert_eq!(run.ok().json()["version"], version);
        }
    }
}
