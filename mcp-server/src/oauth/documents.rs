//! Finding a client by its id, which may be the URL of a Client ID Metadata Document.

use std::net::IpAddr;

use http::{HeaderMap, Method, StatusCode, header};

use super::document_ids;
use super::error::OAuthError;
use super::state::OAuth;
use super::unknown::{Unknown, Why};
use crate::clock::{self, DAY, MINUTE, Millis, SECOND};
use crate::outbound::{Answer, FetchError};
use crate::rules::clients::{self, AuthMethod, Metadata, Registered};
use crate::rules::limiter::{self, Quota};
use crate::rules::{Core, claimants};
use crate::store::{Client, ClientOrigin};
use crate::web::{self, Refusal};

const DEFAULT_FRESHNESS: Millis = 10 * MINUTE;
/// After a failed fetch, the last good copy is used for this long before the next try.
const BACK_OFF: Millis = 30 * SECOND;
const FETCHES: Quota =
    Quota { limit: 600, window: 10 * MINUTE, what: "metadata documents fetched for this address" };

/// Why there is no new copy.
enum NoCopy {
    /// The publisher has spoken, or the URL is off limits.
    Refused(String),
    /// Something is at that URL, or points away from it, and it is no document.
    Unreadable(String),
    /// We could not hear the publisher, as when a bot filter answers in its place.
    Unreachable(String),
}

pub(super) async fn find(
    server: &OAuth,
    id: &str,
    address: Option<IpAddr>,
) -> Result<Registered, Unknown> {
    let core = &server.core;
    if !document_ids::is_url(id) {
        return registered(core, id).await;
    }
    let settings = &core.config.oauth.documents;
    document_ids::check(settings, id)?;
    let now = core.now();
    let stored = clients::stored(core, id).await?;
    if let Some(fresh) =
        stored.as_ref().filter(|row| row.fresh_until.is_some_and(|until| now < until))
    {
        return Ok(Registered::from_row(fresh)?);
    }
    let last_good = stored.clone().filter(|row| now - row.updated_at < settings.keep_last_good.0);
    if let Err(limited) =
        core.limiter.bucket(FETCHES, &[&limiter::network(address)]).take(core).await
    {
        return Ok(Registered::from_row(&last_good.ok_or(limited)?)?);
    }
    let row = match (fetch(server, id, stored.as_ref()).await, last_good) {
        (Ok(row), _) => row,
        (Err(NoCopy::Unreachable(cause) | NoCopy::Unreadable(cause)), Some(last_good)) => {
            tracing::warn!(client = id, cause, "using the last good copy of a metadata document");
            clients::prolong_document(core, &last_good, now + BACK_OFF).await?;
            return Ok(Registered::from_row(&last_good)?);
        }
        (Err(NoCopy::Unreachable(cause)), None) if stored.as_ref().is_none_or(may_be_claimed) => {
            let error = unfetched(stored.as_ref(), &cause);
            return Err(Unknown { error, why: Why::Unreachable { cause } });
        }
        (Err(NoCopy::Unreachable(cause) | NoCopy::Unreadable(cause)), None) => {
            return Err(Unknown { error: unfetched(stored.as_ref(), &cause), why: Why::Unfetched });
        }
        (Err(NoCopy::Refused(problem)), _) => {
            if let Some(withdrawn) = stored {
                clients::withdraw_document(core, withdrawn).await?;
            }
            let message = format!("the client's metadata document is not usable: {problem}");
            return Err(Unknown { error: OAuthError::invalid_client(message), why: Why::Unusable });
        }
    };
    clients::keep_document(core, &row).await?;
    Ok(Registered::from_row(&row)?)
}

async fn registered(core: &Core, id: &str) -> Result<Registered, Unknown> {
    match clients::stored(core, id).await? {
        // Under its own id, a claimant would get round the operator's lists.
        Some(row) if !claimants::is_claimant(id) => Ok(Registered::from_row(&row)?),
        _ => {
            let message = "this client_id is not registered here: register again";
            Err(OAuthError::invalid_client(message).into())
        }
    }
}

/// The publisher's last word holds, however old: that the client is gone, or proves who it is.
fn may_be_claimed(copy: &Client) -> bool {
    let is_public = |client: Registered| client.metadata.auth_methods.contains(&AuthMethod::None);
    !clients::is_withdrawn(copy) && Registered::from_row(copy).is_ok_and(is_public)
}

/// How a fetch failed would let a stranger map the network, so only the log says.
fn unfetched(stored: Option<&Client>, cause: &str) -> OAuthError {
    let (status, code) = match stored {
        Some(_) => (StatusCode::SERVICE_UNAVAILABLE, "temporarily_unavailable"),
        None => (StatusCode::UNAUTHORIZED, "invalid_client"),
    };
    let refusal = Refusal::new(status, code, "the client's metadata document could not be fetched");
    OAuthError(refusal.because(format!("cannot fetch the metadata document: {cause}")))
}

async fn fetch(server: &OAuth, id: &str, stored: Option<&Client>) -> Result<Client, NoCopy> {
    let etag = stored.and_then(|row| row.etag.as_deref());
    let revalidate = |request: reqwest::RequestBuilder| match etag {
        Some(etag) => request.header(header::IF_NONE_MATCH, etag),
        None => request,
    };
    let confirmed_at = stored.and_then(|row| row.confirmed_at);
    let fetcher = &server.outbound(confirmed_at.is_some()).fetcher;
    let answer = fetcher.send(Method::GET, id, revalidate).await.map_err(|error| match error {
        FetchError::Forbidden(problem) => NoCopy::Refused(problem.to_owned()),
        FetchError::Failed(cause) => NoCopy::Unreachable(cause),
        FetchError::TooLarge(_) => NoCopy::Unreadable(error.to_string()),
    })?;
    let row = match (answer.status, stored) {
        (StatusCode::NOT_MODIFIED, Some(row)) if etag.is_some() => row.clone(),
        (StatusCode::NOT_FOUND | StatusCode::GONE, _) => {
            return Err(NoCopy::Refused("there is none at that URL".to_owned()));
        }
        _ => {
            let row = clients::row(
                &server.core,
                id.to_owned(),
                ClientOrigin::Document,
                &validate(id, &answer)?,
            );
            let etag = web::header_text(&answer.headers, header::ETAG)
                .filter(|etag| etag.len() <= 200)
                .map(str::to_owned);
            Client {
                etag,
                confirmed_at,
                ..row.map_err(|fault| NoCopy::Unreadable(fault.to_string()))?
            }
        }
    };
    let now = server.core.now();
    Ok(Client { updated_at: now, fresh_until: Some(now + freshness(&answer.headers, now)), ..row })
}

/// The draft's §4.1, and the members that MCP requires.
fn validate(id: &str, answer: &Answer) -> Result<Metadata, NoCopy> {
    let json = match answer.json() {
        Ok(json) => json,
        Err(error) if answer.status >= StatusCode::BAD_REQUEST => {
            return Err(NoCopy::Unreachable(error.to_string()));
        }
        Err(error) => return Err(NoCopy::Unreadable(error.to_string())),
    };
    let refuse = |problem: &str| Err(NoCopy::Refused(problem.to_owned()));
    if json["client_id"] != id {
        return refuse("its client_id is not its own URL");
    }
    if !json["client_secret"].is_null() || !json["client_secret_expires_at"].is_null() {
        return refuse("it holds a client secret");
    }
    match Metadata::read(&json, ClientOrigin::Document) {
        Ok(metadata) if metadata.name.is_none() => refuse("it has no client_name"),
        read => read.map_err(|bad| NoCopy::Refused(bad.into_message())),
    }
}

/// RFC 9111 §4.2, for at most a day.
pub(super) fn freshness(headers: &HeaderMap, now: Millis) -> Millis {
    let lines =
        headers.get_all(header::CACHE_CONTROL).into_iter().filter_map(|line| line.to_str().ok());
    let directives: Vec<String> = lines
        .flat_map(|line| line.split(','))
        .map(|word| word.trim().to_ascii_lowercase())
        .collect();
    if directives.iter().any(|word| word == "no-store" || word == "no-cache") {
        return 0;
    }
    let seconds = |text: &str| {
        text.trim_matches('"').parse::<u32>().map_or(0, |seconds| Millis::from(seconds) * SECOND)
    };
    let date = |name| {
        web::header_text(headers, name)
            .map(|text| httpdate::parse_http_date(text).map_or(0, clock::millis))
    };
    let max_age = directives.iter().find_map(|word| word.strip_prefix("max-age=")).map(seconds);
    let lifetime =
        max_age.or_else(|| Some(date(header::EXPIRES)? - date(header::DATE).unwrap_or(now)));
    let age = web::header_text(headers, header::AGE).map_or(0, seconds);
    lifetime.map_or(DEFAULT_FRESHNESS, |lifetime| (lifetime - age).clamp(0, DAY))
}
