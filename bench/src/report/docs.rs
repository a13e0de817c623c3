//! Puts the saved results between their markers in a page. The prose around them is left alone.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::{Report, chart, markdown};
use crate::suites;

/// Rewrites the parts of `page` whose suites have a report in `results`, and the chart beside it.
pub fn rewrite(page: &Path, results: &Path) -> Result<()> {
    let mut text = if page.exists() { fs::read_to_string(page)? } else { String::new() };
    let mut reports = Vec::new();
    for suite in suites::ALL {
        let Some(report) = Report::load(results, suite.name)? else { continue };
        let body = format!("{}\n{}", markdown::setting(&report), markdown::section(&report));
        place(&mut text, suite.name, suite.title, &body)?;
        reports.push(report);
    }
    ensure!(!reports.is_empty(), "{} holds no results; run this size first", results.display());
    if let Some(drawn) = chart::draw(&reports) {
        let chart = page.with_extension("svg");
        fs::write(&chart, drawn).with_context(|| chart.display().to_string())?;
    }
    fs::write(page, text).with_context(|| page.display().to_string())
}

/// Replaces what stands between the markers of `name`, or adds them at the end under `title`.
fn place(text: &mut String, name: &str, title: &str, body: &str) -> Result<()> {
    let (open, close) = (format!("<!-- bench:{name} -->"), format!("<!-- /bench:{name} -->"));
    if !text.contains(&open) {
        *text += &format!("\n## {title}\n\n{open}{close}\n");
    }
    let start = text.find(&open).expect("it was just added") + open.len();
    let length = text[start..].find(&close).with_context(|| format!("the page lacks {close}"))?;
    text.replace_range(start..start + length, &format!("\n\n{body}\n"));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_text_between_markers_is_replaced() {
        let mut text = "before\n<!-- bench:a -->old<!-- /bench:a -->\nafter\n".to_string();
        place(&mut text, "a", "A", "new\n").unwrap();
        assert_eq!(text, "before\n<!-- bench:a -->\n\nnew\n\n<!-- /bench:a -->\nafter\n");
        place(&mut text, "b", "B", "more\n").unwrap();
        assert!(text.ends_with("after\n\n## B\n\n<!-- bench:b -->\n\nmore\n\n<!-- /bench:b -->\n"));
        assert!(place(&mut "<!-- bench:a -->".into(), "a", "A", "").is_err());
    }
}
