//! Reports as Markdown, aligned so that a terminal shows them well too.

use super::{Bound, Report, Table};
use crate::machine::Setting;

/// A suite's tables, and what it left out.
pub fn section(report: &Report) -> String {
    let skipped = report.skipped.iter().map(|line| format!("Skipped {line}\n"));
    let failed = report.failures.iter().map(|line| format!("**Failed** {line}\n"));
    report.tables.iter().map(table).chain(skipped).chain(failed).collect::<Vec<_>>().join("\n")
}

fn table(table: &Table) -> String {
    let names = || table.columns.iter().map(|column| column.name.as_str());
    let header: Vec<_> = [""].into_iter().chain(names()).collect();
    let rows = table.rows.iter().map(|row| {
        let figures = names().map(|column| row.median(column).map_or(String::new(), figure));
        [row.name.clone()].into_iter().chain(figures).collect()
    });
    let heading = format!("**{}.** {}", table.title, table.note);
    format!("{}\n\n{}", heading.trim_end(), grid(&header, rows.collect(), |column| column > 0))
}

/// Every target, then every aim, as met or missed.
pub fn targets(reports: &[Report]) -> String {
    let mut targets: Vec<_> = reports.iter().flat_map(|report| &report.targets).collect();
    targets.sort_by_key(|target| target.is_aim);
    let rows = targets.iter().map(|target| {
        let (words, bound) = match target.bound {
            Bound::AtLeast(bound) => ("at least", bound),
            Bound::AtMost(bound) => ("at most", bound),
            Bound::Over(bound) => ("over", bound),
            Bound::Under(bound) => ("under", bound),
        };
        let verdict = match target.measured.map(|value| target.bound.holds(value)) {
            None => "not measured",
            Some(true) => "met",
            Some(false) if target.is_aim => "not reached",
            Some(false) => "**missed**",
        };
        let aim = if target.is_aim { "aim: " } else { "" };
        let bound = format!("{aim}{words} {}", (bound * 100.0).round() / 100.0);
        let measured = target.measured.map_or(String::new(), |value| format!("{value:.2}"));
        vec![target.what.clone(), bound, measured, verdict.into()]
    });
    grid(&["what", "target", "measured", ""], rows.collect(), |column| column == 2)
}

/// Every figure in which a peer is ahead.
pub fn peer_wins(reports: &[Report]) -> String {
    let mut rows = Vec::new();
    for table in reports.iter().flat_map(|report| &report.tables) {
        for column in &table.columns {
            let lead = |&(name, lead): &(&str, f64)| {
                if lead.is_finite() { format!("{name} {}×", figure(lead)) } else { name.into() }
            };
            let winners: Vec<_> = table.winners(column).iter().map(lead).collect();
            if !winners.is_empty() {
                rows.push(vec![table.title.clone(), column.name.clone(), winners.join(", ")]);
            }
        }
    }
    grid(&["table", "figure", "ahead of keyship, and by how much"], rows, |_| false)
}

/// When, at what size and on what a suite ran.
pub fn setting(report: &Report) -> String {
    let Setting { size, date, commit, hardware } = &report.setting;
    format!("`--size {size}`, {date}, commit `{commit}`: {hardware}.\n")
}

/// A count in millions, once it reaches them.
pub fn count(count: usize) -> String {
    if count < 1_000_000 { count.to_string() } else { format!("{}M", figure(count as f64 / 1e6)) }
}

/// Three significant digits, or all the whole ones.
pub fn figure(value: f64) -> String {
    let decimals = match value.abs() {
        _ if value.fract() == 0.0 => 0,
        100.0.. => 0,
        10.0.. => 1,
        0.1.. => 2,
        _ => 3,
    };
    format!("{value:.decimals$}")
}

fn grid(header: &[&str], mut rows: Vec<Vec<String>>, is_number: fn(usize) -> bool) -> String {
    rows.insert(0, header.iter().map(|&name| name.into()).collect());
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).fold(3, usize::max);
    let widths: Vec<_> = (0..header.len()).map(width).collect();
    let rule = widths
        .iter()
        .enumerate()
        .map(|(column, &width)| "-".repeat(width - 1) + if is_number(column) { ":" } else { "-" });
    rows.insert(1, rule.collect());
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
            if is_number(column) {
                format!("| {cell:>width$} ")
            } else {
                format!("| {cell:width$} ")
            }
        });
        cells.collect::<String>() + "|\n"
    };
    rows.iter().map(line).collect()
}
