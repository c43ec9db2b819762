//! The last step: could a client that runs in a browser make the same walk?

use http::{HeaderName, StatusCode, header};
use url::Url;

use super::{
    address,
    issuer::Server,
    probe::{Answer, BROWSER_ORIGIN, Probe},
    report::Report,
    resource::Resource,
};

const MCP_HEADERS: &[&str] = &["authorization", "content-type", "mcp-protocol-version"];

pub(super) async fn check(
    probe: &Probe,
    resource: &Resource,
    servers: &[Server],
    report: &mut Report,
) {
    for url in [&resource.url].into_iter().chain(servers.iter().map(|server| &server.metadata)) {
        match probe.get_from_browser(url).await {
            Ok(answer) if allows_origin(&answer) => report.ok(format!("a page can read {url}")),
            _ => report.fault(
                format!("CORS: a page cannot read {url}"),
                "send `Access-Control-Allow-Origin: *` with it",
            ),
        }
    }
    for server in servers {
        // A form post needs no preflight, so only a client with a secret depends on this one.
        if let Some(token) = &server.token {
            match preflight(probe, token, &["authorization"]).await {
                Ok(()) => report.ok(format!("a page can post to {token}")),
                Err((what, fix)) => report.warn(what, fix),
            }
        }
        if let Some(registration) = &server.registration {
            match preflight(probe, registration, &["content-type"]).await {
                Ok(()) => report.ok(format!("a page can post to {registration}")),
                Err((what, fix)) => report.fault(what, fix),
            }
        }
    }
    endpoint(probe, report).await;
}

async fn endpoint(probe: &Probe, report: &mut Report) {
    let answer = probe.ping(Some((header::ORIGIN, BROWSER_ORIGIN))).await.ok();
    // MCP has servers check `Origin`, so refusing this one may be the operator's choice.
    if answer.as_ref().is_some_and(|answer| answer.status == StatusCode::FORBIDDEN) {
        let what = format!("the MCP endpoint refuses the origin {BROWSER_ORIGIN}");
        return report.warn(what, "allow it, if MCP Inspector should connect from a browser");
    }
    match preflight(probe, &probe.mcp, MCP_HEADERS).await {
        Ok(()) => report.ok("a page can post to the MCP endpoint"),
        Err((what, fix)) => report.fault(what, fix),
    }
    if let Some(answer) = answer.filter(|answer| answer.status == StatusCode::UNAUTHORIZED) {
        let exposed = lists(&answer, header::ACCESS_CONTROL_EXPOSE_HEADERS, "www-authenticate");
        if allows_origin(&answer) && exposed {
            report.ok("a page can read the challenge");
        } else {
            report.fault(
                "CORS: a page cannot read the challenge",
                "send Access-Control-Allow-Origin and `Access-Control-Expose-Headers: \
                 WWW-Authenticate` on the 401 too",
            );
        }
    }
}

/// Fails with what is wrong and its fix.
async fn preflight(probe: &Probe, url: &Url, headers: &[&str]) -> Result<(), (String, String)> {
    let fail = |why: &str, fix: &str| {
        Err((format!("CORS: the preflight for {} {why}", address::shown(url)), fix.to_owned()))
    };
    let answer_it = "answer OPTIONS with 204, before authentication";
    let answer = match probe.preflight(url, headers).await {
        Ok(answer) if answer.status.is_success() => answer,
        Ok(answer) => return fail(&format!("gets {}", answer.status), answer_it),
        Err(why) => return fail(&format!("failed: {why}"), answer_it),
    };
    if !allows_origin(&answer) {
        return fail(
            &format!("does not allow {BROWSER_ORIGIN}"),
            "send Access-Control-Allow-Origin",
        );
    }
    match headers.iter().find(|name| !lists(&answer, header::ACCESS_CONTROL_ALLOW_HEADERS, name)) {
        Some(name) => {
            fail(&format!("does not allow {name}"), "name it in Access-Control-Allow-Headers")
        }
        None => Ok(()),
    }
}

fn allows_origin(answer: &Answer) -> bool {
    matches!(&*answer.header(header::ACCESS_CONTROL_ALLOW_ORIGIN), "*" | BROWSER_ORIGIN)
}

/// In the Fetch standard, `*` stands for every header but `Authorization`.
fn lists(answer: &Answer, list: HeaderName, name: &str) -> bool {
    let names = answer.header(list);
    let mut names = names.split(',').map(str::trim);
    names.any(|item| item.eq_ignore_ascii_case(name) || (item == "*" && name != "authorization"))
}
