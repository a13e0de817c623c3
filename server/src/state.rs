//! What all connections share.

use std::sync::Arc;
use std::time::Instant;

use crate::budget::Budget;
use crate::drain::Drain;
use crate::metrics::Metrics;
use crate::options::Limits;
use crate::tables::Tables;
use crate::token::Token;

/// A request for more keys is answered off the connection's thread, whose other connections
/// would wait too long. This many take about a fifth of a millisecond.
pub(crate) const MOST_KEYS_IN_PLACE: usize = 2048;

pub(crate) struct State {
    pub(crate) tables: Tables,
    pub(crate) limits: Limits,
    pub(crate) token: Option<Token>,
    /// What a `Host` header may say beside loopback's names. `None` if it may say anything.
    pub(crate) allowed_hosts: Option<Vec<String>>,
    pub(crate) metrics: Metrics,
    pub(crate) budget: Arc<Budget>,
    pub(crate) drain: Drain,
    pub(crate) started: Instant,
}
