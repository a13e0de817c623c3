//! Where a region's services are, and following a bucket to the region that S3 says it is in.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use async_trait::async_trait;
use http::header::AUTHORIZATION;
use object_store::ClientOptions;
use object_store::aws::{AwsAuthorizer, AwsCredentialProvider};
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};

use super::transport::Transport;
use crate::errors::Refusal;

/// The host of `service` in `region`.
pub(super) fn host(service: &str, region: &str) -> String {
    let domain = match region.split('-').next() {
        Some("cn") => "amazonaws.com.cn",
        Some("eusc") => "amazonaws.eu",
        _ => "amazonaws.com",
    };
    format!("{service}.{region}.{domain}")
}

/// Makes clients that send a request again, and all later ones, to the region that a refusal names.
#[derive(Clone)]
pub(super) struct RegionFollower {
    pub(super) transport: Transport,
    pub(super) credentials: AwsCredentialProvider,
    /// The region that requests are addressed to and signed for when they get here.
    pub(super) configured: String,
    pub(super) learnt: Arc<Mutex<Option<String>>>,
}

impl fmt::Debug for RegionFollower {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RegionFollower").finish_non_exhaustive()
    }
}

impl HttpConnector for RegionFollower {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = self.transport.client(options.clone());
        Ok(HttpClient::new(Service { follower: self.clone(), client }))
    }
}

#[derive(Debug)]
struct Service {
    follower: RegionFollower,
    client: HttpClient,
}

#[async_trait]
impl HttpService for Service {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let learnt = || self.follower.learnt.lock().unwrap_or_else(PoisonError::into_inner);
        let tried = learnt().clone().unwrap_or_else(|| self.follower.configured.clone());
        let answer = self.send_to(&tried, request.clone()).await;
        let refusal = answer.as_ref().err().and_then(|error| Refusal::behind(error));
        let named = refusal.filter(|refusal| matches!(refusal.status.as_u16(), 301 | 400));
        match named.and_then(|refusal| refusal.region.clone()).filter(|region| *region != tried) {
            Some(region) => {
                tracing::debug!("the bucket is in {region}, not {tried}");
                *learnt() = Some(region.clone());
                self.send_to(&region, request).await
            }
            None => answer,
        }
    }
}

impl Service {
    async fn send_to(
        &self,
        region: &str,
        mut request: HttpRequest,
    ) -> Result<HttpResponse, HttpError> {
        if region != self.follower.configured {
            let failed = |error| HttpError::new_boxed(HttpErrorKind::Unknown, error);
            self.readdress(region, &mut request).await.map_err(failed)?;
        }
        self.client.execute(request).await
    }

    async fn readdress(
        &self,
        region: &str,
        request: &mut HttpRequest,
    ) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        let RegionFollower { credentials, configured, .. } = &self.follower;
        let (url, old_host) = (request.uri().to_string(), request.uri().host().unwrap_or_default());
        let new_host = moved_host(old_host, configured, region);
        *request.uri_mut() = url.replacen(old_host, &new_host, 1).parse()?;
        if request.headers().contains_key(AUTHORIZATION) {
            let credential = credentials.get_credential().await?;
            // The body is the same, so its digest is too. An unsigned body has none.
            let digest = request.headers().get("x-amz-content-sha256");
            let digest = digest.and_then(|hex| from_hex(hex.to_str().ok()?));
            AwsAuthorizer::new(&credential, "s3", region)
                .with_sign_payload(digest.is_some())
                .try_authorize(request, digest.as_deref())?;
        }
        Ok(())
    }
}

/// AWS's own hosts name their region. Any other endpoint stays as the user gave it.
fn moved_host(old: &str, from: &str, to: &str) -> String {
    old.strip_suffix(&host("", from)).map_or(old.to_owned(), |service| host(service, to))
}

fn from_hex(hex: &str) -> Option<Vec<u8>> {
    (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(hex.get(at..at + 2)?, 16).ok()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_host_of_aws_itself_moves_with_the_bucket() {
        for (old, new) in [
            ("s3.us-east-1.amazonaws.com", "s3.eu-west-2.amazonaws.com"),
            ("us-east-1.s3.us-east-1.amazonaws.com", "us-east-1.s3.eu-west-2.amazonaws.com"),
            ("s3.us-east-1.example.com", "s3.us-east-1.example.com"),
        ] {
            assert_eq!(moved_host(old, "us-east-1", "eu-west-2"), new);
        }
        let moved = moved_host("s3.cn-north-1.amazonaws.com.cn", "cn-north-1", "cn-northwest-1");
        assert_eq!(moved, "s3.cn-northwest-1.amazonaws.com.cn");
    }
}
