//! HTTP/1.1: one connection, and the routes. `openapi.json` describes them.
//!
//! [`guard`] admits a request; [`rows`], [`describe`] and [`prometheus`] answer it.

mod describe;
mod guard;
mod prometheus;
mod response;
mod rows;
mod stall;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Instant;

use hyper::body::Incoming;
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, StatusCode};
use hyper_util::rt::{TokioIo, TokioTimer};

use self::response::{Failure, JSON, Response, TEXT, respond};
use self::stall::StallGuard;
use crate::metrics::{Protocol, Refusal, STATUSES};
use crate::options::Limits;
use crate::state::State;
use crate::stream::{self, Stream};

/// The most that a request's line and headers may have.
const MOST_HEAD_BYTES: usize = 64 << 10;
const STATUS_PAGE: &str = include_str!("status.html");
const OPENAPI: &str = include_str!("../../openapi.json");

/// Where a request is answered.
#[derive(Clone)]
struct Context {
    state: Arc<State>,
    thread: usize,
}

pub(crate) async fn serve(stream: Stream, state: Arc<State>, thread: usize) {
    let context = Context { state: state.clone(), thread };
    let service = service_fn(move |request| Box::pin(answer(context.clone(), request)));
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(state.limits.client_timeout)
        .max_buf_size(MOST_HEAD_BYTES)
        .half_close(true)
        .serve_connection(TokioIo::new(StallGuard::new(stream, state.clone())), service);
    let (mut drained, mut is_draining) = (std::pin::pin!(state.drain.wait()), false);
    let ended = std::future::poll_fn(|context| {
        let ended = connection.poll_without_shutdown(context);
        if ended.is_ready() || is_draining || drained.as_mut().poll(context).is_pending() {
            return ended;
        }
        is_draining = true;
        std::pin::Pin::new(&mut connection).graceful_shutdown();
        connection.poll_without_shutdown(context)
    });
    match ended.await {
        Err(error) if error.is_parse_too_large() => state.metrics.refuse(Refusal::RequestSize),
        Err(error) if error.is_parse() => state.metrics.refuse(Refusal::Malformed),
        Err(_) => return,
        Ok(()) => {}
    }
    stream::close(connection.into_parts().io.into_inner().stream, b"").await;
}

/// The whole answer to a connection over the limit.
pub(crate) fn too_many_connections(limits: &Limits) -> String {
    let message = format!(
        "{} connections are open; try again, or raise --max-connections",
        limits.connections
    );
    let body =
        Failure::new(StatusCode::SERVICE_UNAVAILABLE, "too_many_connections", message).body();
    format!(
        "HTTP/1.1 503 Service Unavailable\r\ncontent-type: {JSON}\r\nretry-after: 1\r\n\
         connection: close\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    )
}

async fn answer(context: Context, request: Request<Incoming>) -> Result<Response, Infallible> {
    let started = Instant::now();
    let response = route(&context, request).await.unwrap_or_else(Failure::into_response);
    let counters = &context.state.metrics.threads[context.thread];
    counters.latency[Protocol::Http as usize].record(started.elapsed(), 1);
    if let Some(status) = STATUSES.iter().position(|&status| response.status() == status) {
        counters.statuses[status].add(1);
    }
    Ok(response)
}

async fn route(context: &Context, request: Request<Incoming>) -> Result<Response, Failure> {
    let ((head, body), state) = (request.into_parts(), &*context.state);
    let path = head.uri.path();
    guard::check_host(state, &head)?;
    if !matches!(path, "/healthz" | "/readyz") {
        guard::check_token(state, &head)?;
    }
    let only_get = || match head.method {
        Method::GET | Method::HEAD => Ok(()),
        _ => Err(Failure::method("GET, HEAD")),
    };
    let no_route = || {
        let message = format!("there is nothing at {path}; /openapi.json lists the routes");
        Failure::new(StatusCode::NOT_FOUND, "unknown_route", message)
    };
    let Some(rest) = path.strip_prefix("/v1/tables/") else {
        let response = match path {
            "/" => status_page(),
            "/healthz" => Ok(respond(TEXT, "alive\n")),
            "/readyz" => state.tables.loading().next().map_or_else(
                || Ok(respond(TEXT, "ready\n")),
                // Anyone may ask, so this does not say where the table is or what failed.
                |_| {
                    Err(Failure::loading(
                        "not every table is served yet; /v1/tables says why".into(),
                    ))
                },
            ),
            "/metrics" => Ok(respond(prometheus::CONTENT_TYPE, prometheus::text(state))),
            "/openapi.json" => Ok(respond(JSON, OPENAPI)),
            "/v1/tables" => Ok(describe::all(state)),
            _ => return Err(no_route()),
        };
        return only_get().and(response);
    };
    let (name, rest) = rest.split_once('/').unwrap_or((rest, ""));
    let table = state.tables.named(name).ok_or_else(|| {
        let names: Vec<_> = state.tables.all.iter().map(|table| &table.name).collect();
        Failure::new(
            StatusCode::NOT_FOUND,
            "unknown_table",
            format!("there is no table {name:?}; there are {names:?}"),
        )
    })?;
    match (rest, rest.strip_prefix("rows/")) {
        (_, Some(key)) => {
            only_get()?;
            rows::get(context, table, key, head.uri.query().unwrap_or_default()).await
        }
        ("rows", _) if head.method == Method::POST => rows::post(context, table, &head, body).await,
        ("rows", _) => Err(Failure::method("POST")),
        ("history", _) => {
            only_get()?;
            describe::history(state, table).await
        }
        ("", _) => only_get().and_then(|()| describe::one(state, table)),
        _ => Err(no_route()),
    }
}

/// Its policy lets only its own script run, and lets that talk only to this server.
fn status_page() -> Result<Response, Failure> {
    let nonce = format!(
        "{:016x}{:016x}",
        getrandom::u64().map_err(Failure::internal)?,
        getrandom::u64().map_err(Failure::internal)?
    );
    let mut response = respond("text/html; charset=utf-8", STATUS_PAGE.replace("{nonce}", &nonce));
    let policy = format!(
        "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; img-src data:; \
         connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    );
    let policy = HeaderValue::try_from(policy).map_err(Failure::internal)?;
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, policy);
    Ok(response)
}
