//! Answers, and errors as answers.

use std::fmt::Display;

use bytes::Bytes;
use http_body_util::Full;
use hyper::StatusCode;
use hyper::header::{self, HeaderName, HeaderValue};
use keyship_reader::{Error, ErrorKind};

pub(super) const JSON: &str = "application/json";
pub(super) const TEXT: &str = "text/plain; charset=utf-8";
pub(super) const VERSION: HeaderName = HeaderName::from_static("keyship-version");

pub(super) type Response = hyper::Response<Full<Bytes>>;

pub(super) fn respond(content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = Response::new(Full::new(body.into()));
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    // A browser must not take a row for a page, and no cache may outlive a swap.
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

/// An answer that is not 200. Programs go by its `code`.
pub(super) struct Failure {
    status: StatusCode,
    code: &'static str,
    message: String,
    headers: Vec<(HeaderName, HeaderValue)>,
}

impl Failure {
    pub(super) fn new(status: StatusCode, code: &'static str, message: impl Display) -> Self {
        Self { status, code, message: message.to_string(), headers: Vec::new() }
    }

    pub(super) fn with(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.push((name, value));
        self
    }

    pub(super) fn bad_request(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "bad_request", message)
    }

    pub(super) fn internal(message: impl Display) -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", message)
    }

    /// A 503, which is worth trying again.
    pub(super) fn unavailable(code: &'static str, message: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, code, message)
            .with(header::RETRY_AFTER, 1.into())
    }

    pub(super) fn loading(message: String) -> Self {
        Self::unavailable("loading", message)
    }

    pub(super) fn method(allowed: &'static str) -> Self {
        let message = format_args!("this route takes {allowed}; tables are read-only here");
        Self::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", message)
            .with(header::ALLOW, HeaderValue::from_static(allowed))
    }

    pub(super) fn body(&self) -> String {
        format!("{}\n", serde_json::json!({ "code": self.code, "message": self.message }))
    }

    pub(super) fn into_response(self) -> Response {
        let mut response = respond(JSON, self.body());
        *response.status_mut() = self.status;
        for (name, value) in self.headers {
            response.headers_mut().append(name, value);
        }
        response
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::FixCall => Self::bad_request(error),
            ErrorKind::FetchAgain => Self::new(StatusCode::INTERNAL_SERVER_ERROR, "damaged", error),
            ErrorKind::Retry => Self::unavailable("unavailable", error),
            _ => Self::internal(error),
        }
    }
}
