//! Follows redirects, and gives the next server neither the URL before nor the password.

use async_trait::async_trait;
use http::header::{AUTHORIZATION, LOCATION};
use keyship_artifacts::Error;
use object_store::client::{
    HttpClient, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use url::Url;

/// As many as most HTTP clients follow.
const MOST_REDIRECTS: usize = 10;

/// Wraps a client that follows none.
#[derive(Debug)]
pub(super) struct Redirecting(pub(super) HttpClient);

#[async_trait]
impl HttpService for Redirecting {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let refuse = |cause| HttpError::new(HttpErrorKind::Unknown, Error::call(cause));
        for _ in 0..=MOST_REDIRECTS {
            let response = self.0.execute(request.clone()).await?;
            let is_redirect = match response.status().as_u16() {
                301..=303 => request.method().is_safe(),
                status => matches!(status, 307 | 308),
            };
            let Some(location) = response.headers().get(LOCATION).filter(|_| is_redirect) else {
                return Ok(response);
            };
            follow(&mut request, &String::from_utf8_lossy(location.as_bytes()))
                .ok_or_else(|| refuse("the server redirects to a bad or a less secure URL"))?;
        }
        Err(refuse("the server redirects in a circle"))
    }
}

fn follow(request: &mut HttpRequest, location: &str) -> Option<()> {
    let from = Url::parse(&request.uri().to_string()).ok()?;
    let to =
        from.join(location).ok().filter(|to| [from.scheme(), "https"].contains(&to.scheme()))?;
    if to.origin() != from.origin() {
        request.headers_mut().remove(AUTHORIZATION);
    }
    *request.uri_mut() = to.as_str().parse().ok()?;
    Some(())
}
