//! Why an order failed, and what the operator can do about it.
//!
//! Our own resolver may see names differently from the authority's, so it never holds an order back.
//! It only helps to explain.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use instant_acme::Error;

use crate::outbound::FetchError;
use crate::text;

const LOOKUP_TIMEOUT: Duration = Duration::from_secs(5);
const ADD_RECORD: &str = "give it an A or AAAA record with this machine's public address";

/// The last word of the problem's type (RFC 8555 §6.7), if the authority named one.
pub(super) fn kind(error: &Error) -> &str {
    let Error::Api(problem) = error else { return "" };
    problem.r#type.as_deref().and_then(|urn| urn.rsplit(':').next()).unwrap_or_default()
}

/// Whether the authority was only out of reach, out of order, or busy.
pub(super) fn may_pass(error: &Error) -> bool {
    match error {
        Error::Other(cause) => cause.is::<FetchError>(),
        Error::Json(_) => true,
        // All that the crate tells of a front end's 502 in place of a nonce.
        Error::Str(text) => text.contains("newNonce"),
        _ => matches!(kind(error), "serverInternal" | "rateLimited" | "badNonce"),
    }
}

pub(super) async fn explain(error: &Error, hosts: &[String], listen: SocketAddr) -> String {
    let said = match error {
        Error::Api(problem) => text::tame(problem.detail.as_deref().unwrap_or(kind(error)), 400),
        Error::Other(cause) if cause.is::<FetchError>() => {
            return format!("the authority cannot be reached: {cause}");
        }
        Error::Json(_) => {
            return "the authority's answer is not ACME: it is down, or tls.acme.directory is wrong"
                .to_owned();
        }
        other => return text::tame(&other.to_string(), 400),
    };
    let fix = match kind(error) {
        "rateLimited" => "Wait: its limits lift by themselves".to_owned(),
        "caa" => "Name this authority in the domain's CAA record".to_owned(),
        "invalidContact" | "unsupportedContact" => {
            "Correct tls.acme.contact, or leave it out".to_owned()
        }
        "externalAccountRequired" => {
            "Use an authority that needs no account, or its own client and [tls]".to_owned()
        }
        "rejectedIdentifier" => "Use a name of your own on the internet".to_owned(),
        "serverInternal" | "badNonce" => "The trouble is its own".to_owned(),
        "userActionRequired" => "Do as it asks, which is often to accept new terms".to_owned(),
        kind @ ("connection" | "dns" | "tls" | "unauthorized" | "incorrectResponse"
        | "malformed") => path_to_us(kind, hosts, listen).await,
        kind => format!("Its name for this is {:?}", text::tame(kind, 40)),
    };
    format!("the authority says {said:?}. {fix}")
}

async fn path_to_us(kind: &str, hosts: &[String], listen: SocketAddr) -> String {
    let mut found = Vec::new();
    for host in hosts {
        match addresses(host).await.as_slice() {
            [] => return no_address(host),
            addresses => found.push(format!("{host} is {addresses:?} here")),
        }
    }
    let found = found.join(", ");
    if kind == "dns" {
        return format!("{found}, but not in the public DNS: {ADD_RECORD}");
    }

    // Authorities differ in what they call a closed port, and what another server's answer.
    let is_direct = listen.port() == 443 && !listen.ip().is_loopback();
    let forward = if is_direct { String::new() } else { format!(" and forward it to {listen}") };
    format!(
        "Port 443 must lead here from the internet. Check that the name has this machine's address \
         ({found}), open the port in each firewall{forward}, and have any CDN or proxy pass TLS through"
    )
}

/// What to do about `host`, if it has no address.
#[cfg(feature = "cli")]
pub(crate) async fn unresolved(host: &str) -> Option<String> {
    addresses(host).await.is_empty().then(|| no_address(host))
}

fn no_address(host: &str) -> String {
    format!("{host} does not resolve here: {ADD_RECORD}")
}

async fn addresses(host: &str) -> Vec<IpAddr> {
    let found = tokio::time::timeout(LOOKUP_TIMEOUT, tokio::net::lookup_host((host, 443))).await;
    found.into_iter().flatten().flatten().map(|address| address.ip()).take(4).collect()
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use futures_util::future::BoxFuture;
    use http_body_util::Full;
    use instant_acme::{Account, BodyWrapper, BytesResponse, HttpClient, NewAccount};

    use super::*;

    #[tokio::test]
    async fn only_a_failed_challenge_is_blamed_on_the_port_and_only_an_outage_is_waited_out() {
        for (kind, blames_port, passes) in [
            ("connection", true, false),
            ("badCSR", false, false),
            ("userActionRequired", false, false),
            ("serverInternal", false, true),
            ("rateLimited", false, true),
        ] {
            let problem = serde_json::json!({"type": format!("urn:ietf:params:acme:error:{kind}")});
            let error = Error::Api(serde_json::from_value(problem).unwrap());
            let said = explain(&error, &[], ([127, 0, 0, 1], 443).into()).await;
            assert_eq!(
                (said.contains("Port 443"), may_pass(&error)),
                (blames_port, passes),
                "{said}"
            );
        }
    }

    /// An authority whose front end has the directory, and answers all else with 502.
    struct Down;

    impl HttpClient for Down {
        fn request(
            &self,
            request: http::Request<BodyWrapper<Bytes>>,
        ) -> BoxFuture<'static, Result<BytesResponse, Error>> {
            let urls = r#"{"newNonce": "/n", "newAccount": "/a", "newOrder": "/o"}"#;
            let (status, body) =
                if request.uri() == "/directory" { (200, urls) } else { (502, "") };
            let response = http::Response::builder().status(status).body(Full::<Bytes>::from(body));
            Box::pin(async { Ok(response.unwrap().into()) })
        }
    }

    #[tokio::test]
    async fn a_502_in_place_of_a_nonce_is_waited_out() {
        let new =
            NewAccount { contact: &[], terms_of_service_agreed: true, only_return_existing: false };
        let builder = Account::builder_with_http(Box::new(Down));
        let error = builder.create(&new, "/directory".to_owned(), None).await.err().unwrap();
        assert!(matches!(error, Error::Str(_)) && may_pass(&error), "{error}");
    }
}
