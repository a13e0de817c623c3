//! Lengths of time, as people write them.

use std::time::Duration;

/// Longer times are cut to this, so that adding one to the clock cannot overflow.
const LONGEST_TIME: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Reads `500ms`, `2m` or a plain number of seconds.
pub(crate) fn parse_time(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let time = seconds.or_else(|| humantime::parse_duration(text).ok());
    let time = time.filter(|time| !time.is_zero()).map(|time| time.min(LONGEST_TIME));
    time.ok_or_else(|| "give a time such as 500ms or 30s".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_time_that_is_accepted_can_be_added_to_the_clock() {
        assert_eq!(["1.5", "1500ms"].map(parse_time), [1500; 2].map(Duration::from_millis).map(Ok));
        assert!(["0", "0s", "-1", "inf", "soon"].iter().all(|text| parse_time(text).is_err()));
        for huge in ["1e19", "18446744073709551615s"] {
            assert!(std::time::Instant::now().checked_add(parse_time(huge).unwrap()).is_some());
        }
    }
}
