//! An OAuth client's side of a sign-in, one step at a time.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde_json::{Value, json};

use crate::{Browser, Reply, Send, Site};

pub const CALLBACK: &str = "http://127.0.0.1:8976/callback";
/// The example pair of RFC 7636, appendix B.
pub const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

/// The claims of a JWT, unverified.
pub fn claims(jwt: &str) -> Value {
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(jwt.split('.').nth(1).unwrap()).unwrap())
        .unwrap()
}

#[derive(Clone)]
pub struct Flow {
    pub site: Site,
    pub client_id: String,
    params: Vec<(String, String)>,
}

#[derive(Clone)]
pub struct Grant {
    pub flow: Flow,
    pub access_token: String,
    pub refresh_token: String,
}

impl Site {
    pub async fn register(&self, metadata: Value) -> Reply {
        self.post("/oauth/register").json(&metadata).reply().await
    }

    /// A newly registered public client, about to ask for the MCP endpoint at `path`.
    pub async fn flow(&self, path: &str) -> Flow {
        let metadata = json!({
            "client_name": "Test client",
            "redirect_uris": [CALLBACK],
            "token_endpoint_auth_method": "none",
        });
        Flow::new(self, &self.register(metadata).await.expect(201).field("client_id"))
            .set("resource", &format!("{}{path}", self.url))
    }

    /// A whole sign-in of `email` to the MCP endpoint at `path`.
    pub async fn grant(&self, email: &str, path: &str) -> Grant {
        self.flow(path).await.complete(&Browser::signed_in(self, email).await).await
    }
}

impl Flow {
    pub fn new(site: &Site, client_id: &str) -> Self {
        let flow = Self { site: site.clone(), client_id: client_id.to_owned(), params: Vec::new() };
        let flow = flow
            .set("response_type", "code")
            .set("client_id", client_id)
            .set("redirect_uri", CALLBACK);
        flow.set("state", "xyz")
            .set("code_challenge", CHALLENGE)
            .set("code_challenge_method", "S256")
    }

    /// This request with a parameter replaced.
    pub fn set(&self, name: &str, value: &str) -> Self {
        let mut flow = self.without(name);
        flow.params.push((name.to_owned(), value.to_owned()));
        flow
    }

    pub fn without(&self, name: &str) -> Self {
        let mut flow = self.clone();
        flow.params.retain(|(given, _)| given != name);
        flow
    }

    pub fn url(&self) -> String {
        url::Url::parse_with_params(&format!("{}/oauth/authorize", self.site.url), &self.params)
            .unwrap()
            .into()
    }

    pub async fn code(&self, browser: &Browser) -> String {
        browser.approve(&self.url()).await.redirect_param("code").unwrap()
    }

    /// A POST to an OAuth endpoint as this client. A later field replaces an earlier one.
    pub fn call(&self, path: &str, fields: &[(&str, &str)]) -> reqwest::RequestBuilder {
        let form: std::collections::BTreeMap<_, _> =
            [("client_id", self.client_id.as_str())].iter().chain(fields).copied().collect();
        self.site.post(path).form(&form)
    }

    /// The exchange of `code`, not yet sent.
    pub fn exchange(&self, code: &str, extra: &[(&str, &str)]) -> reqwest::RequestBuilder {
        let repeated =
            self.params.iter().filter(|(name, _)| name == "redirect_uri" || name == "resource");
        let mut fields =
            vec![("grant_type", "authorization_code"), ("code", code), ("code_verifier", VERIFIER)];
        fields.extend(repeated.map(|(name, value)| (name.as_str(), value.as_str())));
        self.call("/oauth/token", &[&fields, extra].concat())
    }

    pub async fn refresh(&self, refresh_token: &str, extra: &[(&str, &str)]) -> Reply {
        self.call(
            "/oauth/token",
            &[&[("grant_type", "refresh_token"), ("refresh_token", refresh_token)], extra].concat(),
        )
        .reply()
        .await
    }

    pub async fn complete(&self, browser: &Browser) -> Grant {
        let tokens = self.exchange(&self.code(browser).await, &[]).reply().await.expect(200);
        Grant {
            flow: self.clone(),
            access_token: tokens.field("access_token"),
            refresh_token: tokens.field("refresh_token"),
        }
    }
}

impl Grant {
    /// Presents this grant's first refresh token.
    pub async fn refresh(&self) -> Reply {
        self.flow.refresh(&self.refresh_token, &[]).await
    }
}
