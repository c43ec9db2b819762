use std::sync::Arc;

use http::Method;

use crate::RequestBuilder;
use crate::transport::Endpoint;

/// Raw requests to the gateway or the API, so that a missing typed call blocks nobody.
///
/// A path starts with one `/` and may have a query. An absolute URL is refused.
#[derive(Debug, Clone)]
pub struct SurfaceHandle(pub(super) Arc<Endpoint>);

impl SurfaceHandle {
    /// Starts a `GET`.
    pub fn get(&self, path: &str) -> RequestBuilder {
        RequestBuilder::new(&self.0, Method::GET, path)
    }

    /// Starts a `POST`.
    pub fn post(&self, path: &str) -> RequestBuilder {
        RequestBuilder::new(&self.0, Method::POST, path)
    }

    /// Starts a `PUT`.
    pub fn put(&self, path: &str) -> RequestBuilder {
        RequestBuilder::new(&self.0, Method::PUT, path)
    }

    /// Starts a `PATCH`.
    pub fn patch(&self, path: &str) -> RequestBuilder {
        RequestBuilder::new(&self.0, Method::PATCH, path)
    }

    /// Starts a `DELETE`.
    pub fn delete(&self, path: &str) -> RequestBuilder {
        RequestBuilder::new(&self.0, Method::DELETE, path)
    }

    /// Starts a request with the method of this name.
    pub fn request(&self, method: &str, path: &str) -> RequestBuilder {
        RequestBuilder::named(&self.0, method, path)
    }

    /// Starts a request with any [`http::Method`].
    pub fn request_with(&self, method: Method, path: &str) -> RequestBuilder {
        RequestBuilder::new(&self.0, method, path)
    }

    /// Starts a `reqwest-middleware` stack on `http` that adds this handle's credential to requests
    /// for this surface, and passes all others through untouched. It refreshes and retries once
    /// after a 401; other retries are left to the middleware that you add.
    ///
    /// # Errors
    /// If `http` follows redirects, or might send plain HTTP on loopback through a proxy; see
    /// [`ClientBuilder::http_client`](crate::ClientBuilder::http_client).
    #[cfg(feature = "middleware")]
    pub fn middleware(
        &self,
        http: &reqwest::Client,
    ) -> crate::Result<reqwest_middleware::ClientBuilder> {
        use crate::transport::{Middleware, supplied};
        let stack = reqwest_middleware::ClientBuilder::new(supplied::without_redirects(http)?);
        if supplied::might_expose(http, &self.0.base) {
            let message = "a proxy could read plain HTTP that is meant for this machine: build the \
                           reqwest::Client with `.no_proxy()`";
            return Err(crate::Error::new(crate::ErrorKind::Config, message));
        }
        Ok(stack.with(Middleware(Arc::clone(&self.0))))
    }
}
