//! The counters in Prometheus's text format. No label needs escaping: names are plain.

use std::fmt::{Display, Write};

use crate::metrics::{LATENCY_BOUNDS, Protocol, Refusal, STATUSES};
use crate::resp;
use crate::state::State;
use crate::tables::{Followed, Served};

pub(super) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

#[derive(Default)]
struct Page {
    text: String,
    /// The metric that samples are added to.
    name: &'static str,
}

impl Page {
    /// The name's ending tells its type, by Prometheus's convention.
    fn metric(&mut self, name: &'static str, help: &str) -> &mut Self {
        let kind = match name {
            _ if name.ends_with("_total") => "counter",
            _ if name.ends_with("_duration_seconds") => "histogram",
            _ => "gauge",
        };
        self.name = name;
        writeln!(self.text, "# HELP keyship_{name} {help}\n# TYPE keyship_{name} {kind}").ok();
        self
    }

    /// `labels` is all that stands between the name and the value.
    fn sample(&mut self, labels: impl Display, value: impl Display) {
        writeln!(self.text, "keyship_{}{labels} {value}", self.name).ok();
    }
}

pub(super) fn text(state: &State) -> String {
    let mut page = Page::default();
    requests(&mut page, state);
    tables(&mut page, state);
    page.text
}

fn requests(page: &mut Page, state: &State) {
    let metrics = &state.metrics;
    page.metric("requests_total", "Redis commands by name, and HTTP requests by status.");
    for (nth, name) in resp::counted_names().enumerate() {
        page.sample(
            format_args!(r#"{{protocol="redis",command="{name}"}}"#),
            metrics.sum(|own| &own.commands[nth]),
        );
    }
    for (nth, status) in STATUSES.iter().enumerate() {
        page.sample(
            format_args!(r#"{{protocol="http",status="{status}"}}"#),
            metrics.sum(|own| &own.statuses[nth]),
        );
    }
    page.metric(
        "request_duration_seconds",
        "The time to make a reply. Commands that arrive together share theirs.",
    );
    for (protocol, name) in Protocol::ALL {
        let bounds = LATENCY_BOUNDS.iter().map(|&bound| (bound as f64 / 1e6).to_string());
        let mut count = 0;
        for (nth, bound) in bounds.chain(["+Inf".into()]).enumerate() {
            count += metrics.sum(|own| &own.latency[protocol as usize].buckets[nth]);
            page.sample(format_args!(r#"_bucket{{protocol="{name}",le="{bound}"}}"#), count);
        }
        let nanoseconds = metrics.sum(|own| &own.latency[protocol as usize].nanoseconds);
        page.sample(format_args!(r#"_sum{{protocol="{name}"}}"#), nanoseconds as f64 / 1e9);
        page.sample(format_args!(r#"_count{{protocol="{name}"}}"#), count);
    }
    page.metric("connections", "Open connections.");
    for (protocol, name) in Protocol::ALL {
        page.sample(format_args!(r#"{{protocol="{name}"}}"#), metrics.open_connections(protocol));
    }
    page.metric("refusals_total", "Requests and connections that a guard turned away.");
    for (refusal, name) in Refusal::ALL {
        page.sample(
            format_args!(r#"{{reason="{name}"}}"#),
            metrics.refusals[refusal as usize].get(),
        );
    }
    page.metric("buffered_bytes", "What counts against --max-buffered.")
        .sample("", state.budget.used());
    page.metric("handed_off_total", "Batches that were answered off their connection's thread.")
        .sample("", metrics.sum(|own| &own.handed_off));
}

fn tables(page: &mut Page, state: &State) {
    let mut each = |name, help, value: &dyn Fn(usize, &Followed) -> Option<u64>| {
        page.metric(name, help);
        for (nth, table) in state.tables.all.iter().enumerate() {
            if let Some(value) = value(nth, table) {
                page.sample(format_args!(r#"{{table="{}"}}"#, table.name), value);
            }
        }
    };
    let (metrics, of) = (&state.metrics, |table: &Followed, value: fn(&Served) -> u64| {
        table.snapshot().as_deref().map(value)
    });
    each("hits_total", "Keys that were found.", &|nth, _| Some(metrics.hits_and_misses(nth)[0]));
    each("misses_total", "Keys that were not.", &|nth, _| Some(metrics.hits_and_misses(nth)[1]));
    each("lookup_errors_total", "Lookups that failed, as on a damaged file.", &|nth, _| {
        Some(metrics.sum(|own| &own.tables[nth].errors))
    });
    each("table_ready", "Whether a version is served.", &|_, table| {
        Some(table.snapshot().is_some().into())
    });
    each("table_version", "The version that is served.", &|_, table| {
        of(table, |served| served.table.version())
    });
    each("table_age_seconds", "How long ago it was published.", &|_, table| {
        of(table, |served| served.table.created().elapsed().unwrap_or_default().as_secs())
    });
    each("table_rows", "Its rows.", &|_, table| of(table, |served| served.table.row_count()));
    each("table_bytes", "Its stored size.", &|_, table| {
        of(table, |served| served.table.stored_bytes())
    });
    each("table_paging", "Whether lookups are expected to wait for the disk.", &|_, table| {
        Some(table.is_paging().into())
    });
    each("swaps_total", "Versions that replaced another.", &|_, table| Some(table.health().swaps));
    each("sync_errors_total", "Attempts to follow the table that failed.", &|_, table| {
        Some(table.health().failures)
    });
    each("sync_failing", "Whether the last attempt failed.", &|_, table| {
        Some(table.health().last_error.is_some().into())
    });
    each("downloaded_bytes_total", "What was fetched from the store.", &|_, table| {
        Some(table.health().bytes_downloaded)
    });
}
