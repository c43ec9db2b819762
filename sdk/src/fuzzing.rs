//! The SDK's target in `fuzz/`: what must hold of its parsers' answers, whatever the input.

use std::time::SystemTime;

use http::{HeaderValue, StatusCode};
use serde_json::Value;

use crate::model::KeyInfo;
use crate::store::SavedLogin;
use crate::transport::{Base, envelope, retry};
use crate::{AgentKey, McpToken, OrganizationKey, UserJwt, UserKey};

/// URLs, paths and credentials from the input's first two lines, and answers from the whole.
pub fn parsers(data: &[u8]) {
    let Ok(text) = std::str::from_utf8(data) else { return };
    let (first, second) = text.split_once('\n').unwrap_or((text, ""));
    urls(first, second);
    credentials(first);
    let _ = retry::parse_retry_after(first, SystemTime::UNIX_EPOCH);
    if let Ok(json) = serde_json::from_str(text) {
        answers(json);
    }
}

/// No text takes a credential off its host, or out from under its path.
fn urls(base: &str, path: &str) {
    let Ok(base) = Base::parse(base, false) else { return };
    let home = url::Url::parse(base.as_str()).unwrap();
    assert!(home.scheme() == "https" || base.is_loopback());
    let reached = [base.join(path).ok(), home.join(path).ok().filter(|url| base.admits(url))];
    for url in reached.into_iter().flatten() {
        assert_eq!((url.origin(), url.username(), url.password()), (home.origin(), "", None));
        assert!(!base.admits(&url) || url.path().starts_with(home.path()));
    }
    if let Ok(child) = base.child(path) {
        let segment = child.as_str().strip_prefix(base.as_str()).unwrap();
        assert_eq!(segment.rfind(['/', '?', '#']), Some(0));
    }
}

/// What parses can be sent, and no text is two kinds of key.
fn credentials(text: &str) {
    macro_rules! parses {
        ($($kind:ty),*) => { [$(
            text.parse::<$kind>().inspect(|it| drop(HeaderValue::from_str(it.expose()).unwrap())).is_ok()
        ),*] };
    }
    let keys = parses!(UserKey, OrganizationKey, AgentKey).into_iter().filter(|it| *it).count();
    assert!(keys + usize::from(parses!(UserJwt, McpToken).contains(&true)) <= 1);
}

fn answers(json: Value) {
    const SECRET: &str = "hunter2";
    let error = envelope::refusal(StatusCode::BAD_REQUEST, None, &json, &[SECRET]);
    assert!(!format!("{error} {error:?} {:?}", error.details()).contains(SECRET));
    drop(envelope::typed::<KeyInfo>(json.clone()));
    let issued = envelope::typed::<crate::session::Issued>(json.clone());
    let issued = issued.map(|issued| issued.received(SystemTime::UNIX_EPOCH));
    for login in [issued, envelope::typed::<SavedLogin>(json)].into_iter().flatten() {
        let saved = serde_json::to_string(&login).unwrap();
        assert_eq!(serde_json::from_str::<SavedLogin>(&saved).unwrap(), login);
    }
}
