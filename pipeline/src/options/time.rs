//! Lengths of time, as people write them.

use std::time::Duration;

/// Reads `500ms`, `2m` or a plain number of seconds.
pub(crate) fn parse_time(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let time = seconds.or_else(|| humantime::parse_duration(text).ok());
    time.filter(|time| !time.is_zero()).ok_or_else(|| "give a time such as 500ms or 30s".into())
}
