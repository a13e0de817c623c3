//! Turns a failed request into a message with the place, the cause and the way out.

use std::error::Error as StdError;
use std::fmt::Display;

use keyship_artifacts::{Error, ErrorKind};

/// How `object_store` starts the message of a refused request; the status and body follow.
const STATUS_PREFIX: &str = "Server returned non-2xx status code: ";

/// Describes a failed operation on `place`.
///
/// Only the innermost cause is shown: the outer ones spell out the request's URL.
pub fn describe_error(place: impl Display, error: object_store::Error) -> Error {
    let outermost: &(dyn StdError + 'static) = &error;
    let causes = std::iter::successors(Some(outermost), |&cause| cause.source());
    let innermost = causes.last().unwrap_or(outermost);
    if let Some(ours) = innermost.downcast_ref::<Error>() {
        return ours.clone().at(place);
    }
    if let Some(io) = innermost.downcast_ref::<std::io::Error>() {
        return Error::io(place, io);
    }
    let text = innermost.to_string();
    let answer = text.strip_prefix(STATUS_PREFIX).map(|rest| rest.trim_end_matches([':', ' ']));
    let (kind, way_out) = advice(&error, answer.unwrap_or(&text));
    match answer {
        Some(answer) => Error::new(kind, format!("{place}: the store answered {answer}{way_out}")),
        None => Error::new(kind, format!("{place}: {text}{way_out}")),
    }
}

fn advice(error: &object_store::Error, cause: &str) -> (ErrorKind, &'static str) {
    use ErrorKind::{FixCall, Retry};
    use object_store::Error as E;
    let mentions = |words: &[&str]| words.iter().any(|word| cause.contains(word));
    match (error, cause.get(..4).and_then(|status| status.trim_end().parse::<u16>().ok())) {
        _ if mentions(&["NoSuchBucket", "ContainerNotFound"]) => {
            (FixCall, "; check the bucket's name, or create it")
        }
        _ if mentions(&["region"]) => (FixCall, "; set AWS_REGION to the bucket's region"),
        _ if mentions(&["RequestTimeTooSkewed"]) => (FixCall, "; set this machine's clock"),
        _ if mentions(&["Token"]) => (FixCall, "; renew the credentials"),
        (E::NotFound { .. }, _) | (_, Some(404)) => (FixCall, "; check the path"),
        (E::PermissionDenied { .. } | E::Unauthenticated { .. }, _) | (_, Some(401 | 403)) => {
            (FixCall, "; check the credentials and what their policy allows")
        }
        (E::Precondition { .. }, _) => (Retry, "; the file changed while it was being read"),
        (E::InvalidPath { .. } | E::NotSupported { .. } | E::NotImplemented { .. }, _)
        | (_, Some(400 | 405 | 501)) => (FixCall, ""),
        _ => (Retry, "; try again later"),
    }
}
