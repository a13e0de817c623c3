//! Turns a failed request into a message with the place, the cause and the way out.
//!
//! Failures are told apart by their type, their HTTP status and the service's error code.

use std::error::Error as StdError;
use std::fmt::{self, Display};

use http::StatusCode;
use keyship_artifacts::{Error, ErrorKind};

/// A server's answer that is not a success.
#[derive(Clone, Debug)]
pub(crate) struct Refusal {
    pub(crate) status: StatusCode,
    /// The service's name for the error, such as `NoSuchBucket`, or else empty.
    pub(crate) code: String,
    /// The first line of its explanation, without secrets.
    pub(crate) message: String,
    /// The region that S3 says the bucket is in.
    pub(crate) region: Option<String>,
}

impl Refusal {
    /// The refusal that caused `error`, if one did.
    pub(crate) fn behind<'a>(error: &'a (dyn StdError + 'static)) -> Option<&'a Self> {
        innermost(error).downcast_ref()
    }

    /// Whether the same request may work later.
    pub(crate) fn is_transient(&self) -> bool {
        // AWS sends these with the status 400.
        const CODES: [&str; 5] = [
            "RequestTimeout",
            "IDPCommunicationError",
            "Throttling",
            "ThrottlingException",
            "RequestLimitExceeded",
        ];
        matches!(self.status.as_u16(), 408 | 429 | 500 | 502..) || CODES.contains(&&*self.code)
    }

    pub(crate) fn is_missing_bucket(&self) -> bool {
        matches!(&*self.code, "NoSuchBucket" | "ContainerNotFound")
    }

    pub(crate) fn kind(&self) -> ErrorKind {
        if self.is_transient() { ErrorKind::Retry } else { ErrorKind::FixCall }
    }

    fn way_out(&self) -> String {
        let way_out = match (self.status.as_u16(), &*self.code) {
            _ if self.is_transient() => "try again later",
            _ if self.is_missing_bucket() => "check the bucket's name, or create it",
            (301, _)
            | (_, "AuthorizationHeaderMalformed" | "IllegalLocationConstraintException") => {
                let region = self.region.as_deref().unwrap_or("the bucket's region");
                return format!("; set AWS_REGION to {region}, and check the endpoint");
            }
            (_, "RequestTimeTooSkewed") => "set this machine's clock",
            (_, "ExpiredToken" | "InvalidToken" | "TokenRefreshRequired") => {
                "renew the credentials"
            }
            (401 | 403, _) => "check the credentials and what their policy allows",
            _ => return String::new(),
        };
        format!("; {way_out}")
    }
}

impl Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.status)?;
        let mut details = [&self.code, &self.message].into_iter().filter(|text| !text.is_empty());
        details.try_for_each(|text| write!(f, ": {text}"))
    }
}

impl StdError for Refusal {}

/// The HTTP status of the refusal that caused `error`.
pub(crate) fn status_of(error: &object_store::Error) -> Option<u16> {
    Refusal::behind(error).map(|refusal| refusal.status.as_u16())
}

/// The first cause of `error`. The outer ones spell out the request's URL, which may be secret.
pub(crate) fn innermost<'a>(error: &'a (dyn StdError + 'static)) -> &'a (dyn StdError + 'static) {
    std::iter::successors(Some(error), |&cause| cause.source()).last().unwrap_or(error)
}

/// Describes a failed operation on `place`.
pub fn describe_error(place: impl Display, error: object_store::Error) -> Error {
    use ErrorKind::{FixCall, Retry};
    use object_store::Error as E;
    let cause = innermost(&error);
    if let Some(ours) = cause.downcast_ref::<Error>() {
        return ours.clone().at(place);
    }
    if let Some(io) = cause.downcast_ref::<std::io::Error>() {
        return Error::io(place, io);
    }
    let (kind, message) = match (cause.downcast_ref::<Refusal>(), &error) {
        (Some(refusal), _) => {
            (refusal.kind(), format!("the store answered {refusal}{}", refusal.way_out()))
        }
        (_, E::NotFound { .. }) => {
            (FixCall, "the store answered 404 Not Found; check the path".into())
        }
        (_, E::PermissionDenied { .. } | E::Unauthenticated { .. }) => {
            (FixCall, format!("{cause}; check the credentials and what their policy allows"))
        }
        (_, E::Precondition { .. }) => (Retry, "the file changed while it was being read".into()),
        (_, E::InvalidPath { .. } | E::NotSupported { .. } | E::NotImplemented { .. }) => {
            (FixCall, cause.to_string())
        }
        _ => (Retry, format!("{cause}; try again later")),
    };
    Error::new(kind, format_args!("{place}: {message}"))
}
