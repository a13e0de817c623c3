//! The chart: one panel of bars for each column that a suite marked, on linear axes from zero.

use super::markdown::figure;
use super::{Report, Role, Table};

const PANELS_ACROSS: usize = 3;
const PANEL_WIDTH: usize = 320;
const LABEL_WIDTH: usize = 145;
const LONGEST_BAR: f64 = 135.0;
const LINE: usize = 17;

struct Panel<'a> {
    table: &'a Table,
    column: &'a str,
    bars: Vec<(&'a str, Role, f64)>,
}

/// `None` if there is nothing to draw.
pub fn draw(reports: &[Report]) -> Option<String> {
    let tables = reports.iter().flat_map(|report| &report.tables);
    let panels = tables.flat_map(|table| table.charted.iter().map(move |name| panel(table, name)));
    let panels: Vec<_> = panels.filter(|panel| !panel.bars.is_empty()).collect();
    let (mut body, mut top) = (String::new(), LINE / 2);
    for across in panels.chunks(PANELS_ACROSS) {
        for (position, panel) in across.iter().enumerate() {
            let left = position * PANEL_WIDTH;
            body += &format!("<g transform=\"translate({left} {top})\">\n{}</g>\n", bars(panel));
        }
        top += LINE * (3 + across.iter().map(|panel| panel.bars.len()).max().unwrap_or(0));
    }
    let svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" viewBox=\"0 0 {} {top}\" font-size=\"11\" \
         font-family=\"sans-serif\" fill=\"#222\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{body}</svg>\n",
        PANELS_ACROSS * PANEL_WIDTH
    );
    (!panels.is_empty()).then_some(svg)
}

fn panel<'a>(table: &'a Table, column: &'a str) -> Panel<'a> {
    let rows = table.rows.iter();
    let mut bars: Vec<_> =
        rows.filter_map(|row| Some((row.name.as_str(), row.role, row.median(column)?))).collect();
    bars.sort_by(|a, b| a.2.total_cmp(&b.2));
    Panel { table, column, bars }
}

fn bars(panel: &Panel) -> String {
    let mut svg = format!(
        "<text x=\"10\" y=\"{LINE}\" font-size=\"12\" font-weight=\"bold\">{}</text>\n\
         <text x=\"10\" y=\"{}\" fill=\"#666\">{}</text>\n",
        escape(&panel.table.title),
        2 * LINE - 3,
        escape(panel.column)
    );
    let greatest = panel.bars.iter().map(|bar| bar.2).fold(f64::MIN_POSITIVE, f64::max);
    for (position, &(name, role, value)) in panel.bars.iter().enumerate() {
        let (baseline, length) = (LINE * (position + 3), value / greatest * LONGEST_BAR);
        let colour = match role {
            Role::Ours => "#0b6bcb",
            Role::Peer => "#8b949e",
            Role::Reference => "#d5d9de",
        };
        svg += &format!(
            "<text x=\"{}\" y=\"{baseline}\" text-anchor=\"end\">{}</text>\
             <rect x=\"{LABEL_WIDTH}\" y=\"{}\" width=\"{length:.1}\" height=\"12\" fill=\"{colour}\"/>\
             <text x=\"{:.1}\" y=\"{baseline}\">{}</text>\n",
            LABEL_WIDTH - 5,
            escape(name),
            baseline - 10,
            LABEL_WIDTH as f64 + length + 4.0,
            figure(value)
        );
    }
    svg
}

fn escape(text: &str) -> String {
    text.replace('`', "").replace('&', "&amp;").replace('<', "&lt;")
}
