//! Turns what HTTP allows a server to answer into what `object_store` insists on.
//!
//! A server may refuse `HEAD`, leave out `Content-Length`, or send the whole file where a range
//! was asked for. Nothing is remembered from one request to the next, since a CDN does such things
//! only now and then.

use std::ops::Range;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, ETAG, RANGE};
use http::response::Parts;
use http::{HeaderValue, Method, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, BodyStream, StreamBody};
use keyship_artifacts::Error;
use object_store::client::{HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody};

use crate::errors::Refusal;

/// How much of a reply without a length is read to learn it. More than any range that we ask for.
const MOST_BUFFERED: usize = 16 << 20;
/// How far into a whole file an input's range is looked for. Beyond it, reading an input range by
/// range would cost many times its size.
const MOST_SKIPPED: u64 = 64 << 20;

/// On a request: the range is wanted however deep in the file it is, and the file's size is not.
#[derive(Clone, Copy)]
pub(crate) struct OnlyTheRange;

/// On a reply: the range was cut from the whole file, and the size may be only a lower bound.
#[derive(Clone, Copy)]
pub(crate) struct RangeIgnored;

/// What a request asked for.
pub(super) enum Expected {
    /// The size alone, in a `GET` of the first byte that stands in for a `HEAD`.
    Size,
    Range {
        range: Range<u64>,
        needs_size: bool,
    },
    Body,
    /// The request is no `GET`, and its reply is left as it is.
    Other,
}

impl Expected {
    /// A web server is never sent `HEAD`: many refuse it, and a URL may be signed for `GET` alone.
    pub(super) fn prepare(request: &mut HttpRequest, is_web: bool) -> Self {
        if is_web && request.method() == Method::HEAD {
            *request.method_mut() = Method::GET;
            request.headers_mut().insert(RANGE, HeaderValue::from_static("bytes=0-0"));
            return Self::Size;
        }
        let needs_size = request.extensions().get::<OnlyTheRange>().is_none();
        match request.headers().get(RANGE).and_then(parse_range) {
            _ if request.method() != Method::GET => Self::Other,
            Some(range) => Self::Range { range, needs_size },
            None => Self::Body,
        }
    }

    /// Whether a reply of `status` is an answer, as against a refusal.
    pub(super) fn accepts(&self, status: StatusCode) -> bool {
        // An empty file has no first byte.
        status.is_success()
            || matches!(self, Self::Size) && status == StatusCode::RANGE_NOT_SATISFIABLE
    }

    pub(super) async fn conform(
        self,
        reply: HttpResponse,
        host: &str,
    ) -> Result<HttpResponse, HttpError> {
        let (mut head, body) = reply.into_parts();
        let body = match self {
            Self::Size => {
                let size = match head.status {
                    StatusCode::RANGE_NOT_SATISFIABLE => 0,
                    StatusCode::PARTIAL_CONTENT => size_in_content_range(&head)
                        .ok_or_else(|| unusable(format!("{host} does not tell the file's size")))?,
                    _ => cut(&head, body, 0..0, true).await?.1,
                };
                head.status = StatusCode::OK;
                head.headers.insert(CONTENT_LENGTH, size.into());
                Bytes::new().into()
            }
            Self::Range { range, needs_size } if head.status == StatusCode::OK => {
                as_partial(&mut head, body, range, needs_size, host).await?
            }
            Self::Range { .. } | Self::Body if !head.headers.contains_key(CONTENT_LENGTH) => {
                with_length(&mut head, body).await?
            }
            _ => body,
        };
        Ok(HttpResponse::from_parts(head, body))
    }
}

/// Makes the reply that a server which knows ranges would have sent.
async fn as_partial(
    head: &mut Parts,
    whole: HttpResponseBody,
    range: Range<u64>,
    needs_size: bool,
    host: &str,
) -> Result<HttpResponseBody, HttpError> {
    tracing::warn!("{host} ignored Range, so the file is read from its start");
    if needs_size && range.start > MOST_SKIPPED {
        let cause = Error::call(format!("{host} ignores Range; download the file first"));
        return Err(HttpError::new(HttpErrorKind::Request, cause));
    }
    let (bytes, size) = cut(head, whole, range.clone(), needs_size).await?;
    if bytes.is_empty() {
        let (code, message, region) = Default::default();
        let refusal = Refusal { status: StatusCode::RANGE_NOT_SATISFIABLE, code, message, region };
        return Err(HttpError::new(HttpErrorKind::Unknown, refusal));
    }
    let sent = format!("bytes {}-{}/{size}", range.start, range.start + bytes.len() as u64 - 1);
    head.status = StatusCode::PARTIAL_CONTENT;
    head.headers.insert(CONTENT_RANGE, sent.parse().expect("digits make a valid header"));
    head.headers.insert(CONTENT_LENGTH, bytes.len().into());
    head.extensions.insert(RangeIgnored);
    Ok(bytes.into())
}

/// The bytes `range` of a whole file, and its size. If the server does not state the size, the
/// file is read to its end, unless a lower bound will do.
async fn cut(
    head: &Parts,
    whole: HttpResponseBody,
    range: Range<u64>,
    needs_size: bool,
) -> Result<(Vec<u8>, u64), HttpError> {
    let stated = head.headers.get(CONTENT_LENGTH).and_then(|n| n.to_str().ok()?.parse().ok());
    let end = if needs_size && stated.is_none() { u64::MAX } else { range.end };
    let (mut pieces, mut wanted, mut at) = (whole.bytes_stream(), Vec::new(), 0);
    while at < end
        && let Some(piece) = pieces.try_next().await?
    {
        let within = |offset: u64| offset.saturating_sub(at).min(piece.len() as u64) as usize;
        wanted.extend_from_slice(&piece[within(range.start)..within(range.end)]);
        at += piece.len() as u64;
    }
    Ok((wanted, stated.unwrap_or(at)))
}

/// States the length of a reply that has none. For a long one, that is only a lower bound.
async fn with_length(
    head: &mut Parts,
    mut body: HttpResponseBody,
) -> Result<HttpResponseBody, HttpError> {
    let mut start = Vec::new();
    while start.len() <= MOST_BUFFERED
        && let Some(frame) = body.frame().await
    {
        start.extend_from_slice(&frame?.into_data().unwrap_or_default());
    }
    head.headers.insert(CONTENT_LENGTH, start.len().into());
    if start.len() <= MOST_BUFFERED {
        return Ok(start.into());
    }
    // With a tag, `object_store` would resume a cut reply only as far as the stated length.
    head.headers.remove(ETAG);
    let frames = stream::iter([Ok(Frame::data(start.into()))]).chain(BodyStream::new(body));
    Ok(HttpResponseBody::new(StreamBody::new(frames)))
}

/// `bytes=FIRST-LAST`, the only form that we send.
fn parse_range(header: &HeaderValue) -> Option<Range<u64>> {
    let (first, last) = header.to_str().ok()?.strip_prefix("bytes=")?.split_once('-')?;
    Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?)
}

fn size_in_content_range(head: &Parts) -> Option<u64> {
    head.headers.get(CONTENT_RANGE)?.to_str().ok()?.rsplit_once('/')?.1.parse().ok()
}

fn unusable(cause: String) -> HttpError {
    HttpError::new(HttpErrorKind::Unknown, Error::call(cause))
}
