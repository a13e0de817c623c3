//! A table whose cells collect one sample a round, and show the median.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Table {
    pub title: String,
    /// Markdown that stands between the title and the figures.
    pub note: String,
    pub columns: Vec<Column>,
    pub rows: Vec<Row>,
    /// The columns that the chart draws.
    pub charted: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Column {
    pub name: String,
    better: Better,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Better {
    Lower,
    Higher,
    Neither,
}

#[derive(Serialize, Deserialize)]
pub struct Row {
    pub name: String,
    pub role: Role,
    samples: BTreeMap<String, Vec<f64>>,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// keyship. Peers are compared with the first such row that has the figure.
    Ours,
    /// Something that a user could choose instead.
    Peer,
    /// A bound or a yardstick, which nothing competes with.
    Reference,
}

/// The way to add samples to one row. A column appears when first named.
pub struct Cells<'a> {
    columns: &'a mut Vec<Column>,
    row: &'a mut Row,
}

impl Cells<'_> {
    /// Adds a sample of a figure where less is better.
    pub fn lower(self, column: &str, value: f64) -> Self {
        self.push(column, Better::Lower, value)
    }

    /// Adds a sample of a figure where more is better.
    pub fn higher(self, column: &str, value: f64) -> Self {
        self.push(column, Better::Higher, value)
    }

    /// Adds a sample of a figure that nobody wins.
    pub fn plain(self, column: &str, value: f64) -> Self {
        self.push(column, Better::Neither, value)
    }

    fn push(self, column: &str, better: Better, value: f64) -> Self {
        if !self.columns.iter().any(|known| known.name == column) {
            self.columns.push(Column { name: column.into(), better });
        }
        if value.is_finite() {
            self.row.samples.entry(column.into()).or_default().push(value);
        }
        self
    }
}

impl Row {
    pub fn median(&self, column: &str) -> Option<f64> {
        let mut samples = self.samples.get(column)?.clone();
        samples.sort_by(f64::total_cmp);
        Some((samples.get(samples.len() / 2)? + samples[(samples.len() - 1) / 2]) / 2.0)
    }
}

impl Table {
    pub fn new(title: impl Into<String>, note: impl Into<String>) -> Self {
        let (title, note) = (title.into(), note.into());
        Self { title, note, columns: Vec::new(), rows: Vec::new(), charted: Vec::new() }
    }

    pub fn ours(&mut self, name: &str) -> Cells<'_> {
        self.row(name, Role::Ours)
    }

    pub fn peer(&mut self, name: &str) -> Cells<'_> {
        self.row(name, Role::Peer)
    }

    pub fn reference(&mut self, name: &str) -> Cells<'_> {
        self.row(name, Role::Reference)
    }

    pub fn row(&mut self, name: &str, role: Role) -> Cells<'_> {
        let position = self.rows.iter().position(|row| row.name == name).unwrap_or_else(|| {
            self.rows.push(Row { name: name.into(), role, samples: BTreeMap::new() });
            self.rows.len() - 1
        });
        Cells { columns: &mut self.columns, row: &mut self.rows[position] }
    }

    /// Gives `column` a panel in the chart.
    pub fn chart(&mut self, column: &str) {
        self.charted.push(column.into());
    }

    pub fn median(&self, row: &str, column: &str) -> Option<f64> {
        self.rows.iter().find(|known| known.name == row)?.median(column)
    }

    /// The median of one row divided by that of another.
    pub fn ratio(&self, dividend: &str, divisor: &str, column: &str) -> Option<f64> {
        Some(self.median(dividend, column)? / self.median(divisor, column)?)
    }

    /// The peers that beat keyship in `column`, each with the factor.
    pub fn winners(&self, column: &Column) -> Vec<(&str, f64)> {
        let figures = |role| {
            let rows = self.rows.iter().filter(move |row| row.role == role);
            rows.filter_map(|row| Some((row.name.as_str(), row.median(&column.name)?)))
        };
        let Some((_, ours)) = figures(Role::Ours).next() else { return Vec::new() };
        let lead = |theirs: f64| match column.better {
            Better::Lower => ours / theirs,
            Better::Higher => theirs / ours,
            Better::Neither => 1.0,
        };
        let leads = figures(Role::Peer).map(|(name, theirs)| (name, lead(theirs)));
        leads.filter(|&(_, lead)| lead > 1.0).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_wins_by_its_median_in_the_columns_direction() {
        let mut table = Table::new("", "");
        for (ours, theirs) in [(4.0, 2.0), (1.0, 9.0), (5.0, 1.0)] {
            table.ours("keyship").lower("time", ours).higher("rate", ours).plain("count", ours);
            table.peer("other").lower("time", theirs).higher("rate", theirs).plain("count", theirs);
            table.reference("floor").lower("time", 0.5);
        }
        let winners: Vec<_> = table.columns.iter().map(|column| table.winners(column)).collect();
        assert_eq!(winners, [vec![("other", 2.0)], vec![], vec![]]);
    }
}
