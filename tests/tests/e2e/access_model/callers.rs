//! The ways in which a person reaches the server: JSON routes with a JWT, or pages with cookies.

use std::error::Error;

use axum::http::request::Parts;
use keyward_server::{Identity, SignIn};
use keyward_tests::*;
use reqwest::{Method, RequestBuilder};
use serde_json::Value;

/// The embedding application, whose users say who they are in a cookie: `app=SUBJECT/EMAIL`.
pub struct Application;

impl SignIn for Application {
    async fn identify(
        &self,
        request: &Parts,
    ) -> Result<Option<Identity>, Box<dyn Error + std::marker::Send + Sync>> {
        let cookies = request.headers.get("cookie").map_or("", |line| line.to_str().unwrap());
        let ours = cookies.split("; ").find_map(|cookie| cookie.strip_prefix("app="));
        Ok(ours.and_then(|who| who.split_once('/')).map(|(subject, email)| match email {
            "" => Identity::new(subject),
            email => Identity::new(subject).verified_email(email),
        }))
    }

    fn sign_in_url(&self, _: &str) -> String {
        "/login".to_owned()
    }
}

/// One request, as each entrance spells it.
pub struct Ask<'a> {
    pub json: (Method, String, Value),
    pub page: (String, Vec<(&'a str, &'a str)>),
}

/// Cookies are kept as text, so that one which the server clears can still be tried.
#[derive(Clone)]
pub enum Caller {
    Json { site: Site, jwt: String },
    Pages { site: Site, cookies: String },
}

pub fn cookies_of(reply: &Reply) -> String {
    let lines = reply.headers.get_all("set-cookie").into_iter();
    let pairs = lines.map(|line| line.to_str().unwrap().split(';').next().unwrap());
    pairs.collect::<Vec<_>>().join("; ")
}

impl Caller {
    /// A browser that has been given its first cookie, and has `more`.
    pub async fn browser(site: &Site, more: &str) -> Self {
        let first = cookies_of(&site.get("/account").reply().await);
        Self::Pages { site: site.clone(), cookies: format!("{first}; {more}") }
    }

    pub fn uses_pages(&self) -> bool {
        matches!(self, Self::Pages { .. })
    }

    pub fn site(&self) -> &Site {
        let (Self::Json { site, .. } | Self::Pages { site, .. }) = self;
        site
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        match self {
            Self::Json { site, jwt } => site.request(method, path).bearer_auth(jwt),
            Self::Pages { site, cookies } => site.request(method, path).header("cookie", cookies),
        }
    }

    pub async fn get(&self, path: &str) -> Reply {
        self.request(Method::GET, path).reply().await
    }

    /// Posts `fields` with this browser's real token, whether or not a page offers that form.
    pub async fn post_form(&self, path: &str, fields: &[(&str, &str)]) -> Reply {
        let page = self.get("/account/keys").await;
        let token = page.text.split_once(r#"name="csrf" value=""#).map(|(_, rest)| rest);
        let token = token.and_then(|rest| rest.split('"').next()).unwrap_or("none");
        let fields = [&[("csrf", token)], fields].concat();
        self.request(Method::POST, path).form(&fields).reply().await
    }

    pub async fn ask(&self, Ask { json: (method, path, body), page }: Ask<'_>) -> Reply {
        if self.uses_pages() {
            return self.post_form(&page.0, &page.1).await;
        }
        self.request(method, &path).json(&body).reply().await
    }

    /// The key or link that an answer shows once.
    pub fn secret(&self, answer: &Reply, field: &str) -> String {
        if self.uses_pages() { Browser::shown_secret(answer) } else { answer.field(field) }
    }

    /// The id of what was just made, and is listed on a page beside the button `label`.
    pub fn id(&self, answer: &Reply, label: &str) -> String {
        if !self.uses_pages() {
            return answer.field("id");
        }
        let (_, fields) = Browser::form(answer, &format!("aria-label=\"{label}\""), &[]);
        fields.into_iter().find(|(name, _)| name == "id").unwrap().1
    }
}
