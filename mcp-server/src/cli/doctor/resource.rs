//! The second step: protected resource metadata (RFC 9728).

use url::Url;

use super::{
    address::{self, SET_PUBLIC_URL},
    probe::{Document, Probe},
    report::Report,
};

const WELL_KNOWN: &str = "oauth-protected-resource";
const MAX_ISSUERS: usize = 4;

pub(super) struct Resource {
    /// Where the document was found.
    pub url: Url,
    /// As published: issuers are compared as text.
    pub issuers: Vec<String>,
}

pub(super) async fn check(
    probe: &Probe,
    named: Option<Url>,
    report: &mut Report,
) -> Option<Resource> {
    let mcp = &probe.mcp;
    let guesses = [mcp.path(), ""].map(|path| address::well_known(mcp, WELL_KNOWN, path)).to_vec();
    let was_named = named.is_some();
    let found = probe.first_document(named.map_or_else(|| guesses.clone(), |url| vec![url])).await;
    let document = found.map_err(|misses| {
        let fix = "serve the RFC 9728 document there without authentication, and let /.well-known/ \
                   through any proxy in front";
        report.fault(format!("no metadata: {misses}"), fix);
    });
    let document = document.ok()?;
    report.ok(format!("found at {}", document.url));
    if was_named
        && !guesses.contains(&document.url)
        && let Err(misses) = probe.first_document(guesses).await
    {
        report.warn(
            format!("clients that ignore the challenge miss it: {misses}"),
            "serve it there too",
        );
    }
    identifier(&document, mcp, report);

    let issuers = document.list("authorization_servers");
    if issuers.is_empty() {
        report.fault("authorization_servers names no issuer", "publish an array of issuer URLs");
    } else if issuers.len() > MAX_ISSUERS {
        let what =
            format!("only {MAX_ISSUERS} of {} authorization servers are examined", issuers.len());
        report.warn(what, "list fewer; most clients use the first");
    }
    let issuers = issuers.into_iter().take(MAX_ISSUERS).map(str::to_owned).collect();
    Some(Resource { url: document.url, issuers })
}

/// RFC 9728 §3.3: a client must not use a document that describes another resource.
fn identifier(document: &Document, mcp: &Url, report: &mut Report) {
    let expected = address::shown(mcp);
    let publish = format!("publish \"resource\": \"{expected}\"");
    let Some(text) = document.text("resource") else {
        return report.fault("resource is missing", publish);
    };
    let Some(resource) = address::advertised("resource", text, mcp, report) else { return };
    let what = format!("resource is {text}, but the server was reached at {expected}");
    let parent = format!("{}/", resource.path().trim_end_matches('/'));
    if address::shown(&resource) == expected {
        report.ok(format!("resource is {text}"));
    } else if resource.origin() != mcp.origin() {
        report.fault(what, format!("give clients the published URL, or {SET_PUBLIC_URL}"));
    } else if format!("{}/", mcp.path()).starts_with(&parent) {
        report.warn(what, format!("some clients need them equal: {publish}"));
    } else {
        report.fault(what, publish);
    }
}
