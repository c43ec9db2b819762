//! A handle's credential, for applications that send through `reqwest-middleware`.

use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::{Extensions, HeaderValue, StatusCode};
use reqwest::{Request, Response};
use reqwest_middleware::{Error, Next, Result};

use super::{Auth, Endpoint, ORGANIZATION};

pub(crate) struct Middleware(pub Arc<Endpoint>);

#[async_trait::async_trait]
impl reqwest_middleware::Middleware for Middleware {
    async fn handle(
        &self,
        mut request: Request,
        extensions: &mut Extensions,
        next: Next<'_>,
    ) -> Result<Response> {
        let endpoint = &self.0;
        if !endpoint.base.admits(request.url()) {
            return next.run(request, extensions).await;
        }
        if let Some(organization) = &endpoint.organization {
            request.headers_mut().entry(ORGANIZATION).or_insert_with(|| organization.clone());
        }
        let session = match &endpoint.auth {
            Auth::Anonymous => return next.run(request, extensions).await,
            Auth::Fixed(_, header) => return next.run(signed(request, header), extensions).await,
            Auth::Missing(error) => return Err(Error::middleware(error.clone())),
            Auth::Session(session) => session,
        };
        let bearer = session.bearer().await.map_err(Error::middleware)?;
        let replay = request.try_clone();
        let answer = next.clone().run(signed(request, bearer.header()), extensions).await?;
        if answer.status() != StatusCode::UNAUTHORIZED {
            return Ok(answer);
        }
        let bearer = session.replace(&bearer).await.map_err(Error::middleware)?;
        let replay = replay.ok_or_else(|| Error::middleware(super::send::not_replayable()))?;
        next.run(signed(replay, bearer.header()), extensions).await
    }
}

fn signed(mut request: Request, credential: &HeaderValue) -> Request {
    request.headers_mut().insert(AUTHORIZATION, credential.clone());
    request
}
