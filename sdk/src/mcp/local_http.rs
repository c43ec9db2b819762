use rmcp::transport::auth::{OAuthHttpClient, OAuthHttpClientFuture, OAuthHttpRequest};

use crate::profile::Dialect;
use crate::transport::{Settings, read_body};

const MAX_BODY: usize = 1024 * 1024;

/// Makes rmcp's OAuth requests for an MCP server on this machine. rmcp's own client would send
/// them, code and verifier included, unencrypted through the proxy in `HTTP_PROXY`.
pub(super) struct LocalHttp(pub Settings);

impl OAuthHttpClient for LocalHttp {
    fn execute(&self, request: OAuthHttpRequest) -> OAuthHttpClientFuture<'_> {
        Box::pin(async move {
            let request = reqwest::Request::try_from(request.request)?;
            let http = self.0.endpoint(request.url().as_str(), Dialect::Custom)?.http;
            let mut answer = http.execute(request).await?;
            let mut response = http::Response::new(Vec::new());
            *response.status_mut() = answer.status();
            *response.headers_mut() = answer.headers().clone();
            *response.body_mut() = read_body(&mut answer, MAX_BODY, self.0.timeout).await?.into();
            Ok(response)
        })
    }
}
