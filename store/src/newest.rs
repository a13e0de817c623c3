//! The rule for which version of a table is the newest, in a folder, a bucket or on a web server.
//!
//! The newest version is the highest entry in the log. The file `latest` is a hint that is written
//! after its entry: it may be behind, unreadable or missing, but if it is ahead, an entry was lost.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use keyship_artifacts::{Error, Result, Version, paths};

/// More than any number in `latest` takes.
pub(crate) const MAX_HINT_BYTES: u64 = 32;

/// The version that the contents of `latest` name.
pub(crate) fn parse_hint(bytes: &[u8]) -> Option<Version> {
    str::from_utf8(bytes).ok()?.trim().parse().ok().filter(|&number| number > 0).map(Version)
}

/// The newest version, `None` if there is no table, or an error if the newest entry is lost.
///
/// `end_of_log` gets the hint, as a place to start looking. `name` shows a path in a message.
pub(crate) async fn find<Hint, End>(
    read_hint: impl Fn() -> Hint,
    end_of_log: impl Fn(Option<Version>) -> End,
    name: impl Fn(&str) -> String,
) -> Result<Option<Version>>
where
    Hint: Future<Output = Result<Option<Version>>>,
    End: Future<Output = Result<Option<Version>>>,
{
    /// Bounds the looks at a server whose hint is different every time.
    const MOST_LOOKS: usize = 8;
    // The hint is read first, so that a commit between the two reads cannot look like a loss.
    let (mut hint, mut looks) = (read_hint().await?, 0);
    loop {
        let end = end_of_log(hint).await?;
        let Some(lost) = hint.filter(|_| hint > end) else { return Ok(end) };
        // A replica that goes back to an older version lowers its hint, and then drops entries.
        (hint, looks) = (read_hint().await?, looks + 1);
        if hint == Some(lost) || looks == MOST_LOOKS {
            let cause = format!("it is missing, though {} names it", name(paths::LATEST));
            return Err(Error::damaged(name(&paths::log_entry(lost)), cause));
        }
    }
}

/// [`find`] for reads that block, which needs no runtime.
pub(crate) fn find_blocking(
    read_hint: impl Fn() -> Option<Version>,
    end_of_log: impl Fn(Option<Version>) -> Result<Option<Version>>,
    name: impl Fn(&str) -> String,
) -> Result<Option<Version>> {
    use std::future::ready;
    let finding = pin!(find(|| ready(Ok(read_hint())), |hint| ready(end_of_log(hint)), name));
    match finding.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(newest) => newest,
        Poll::Pending => unreachable!("every read is ready at once"),
    }
}
