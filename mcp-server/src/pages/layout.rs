//! The frame around every page, its security headers, and the page that explains a refusal.

use std::sync::LazyLock;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::{HeaderValue, StatusCode, header};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::Brand;
use crate::crypto::{self, CryptoError};
use crate::rules::Fault;
use crate::web::Refusal;

const STYLE: &str = include_str!("style.css");
const SCRIPT: &str = include_str!("script.js");

/// There is no `form-action`: browsers apply it to the redirect that carries a code to its client.
static POLICY: LazyLock<String> = LazyLock::new(|| {
    let [style, script] = [STYLE, SCRIPT].map(|source| STANDARD.encode(crypto::sha256(source)));
    format!(
        "default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; \
         img-src data:; base-uri 'none'; frame-ancestors 'none'"
    )
});

/// The content of a page. It travels in the response's extensions until [`frame`] renders it.
#[derive(Clone)]
pub(super) struct Page {
    title: String,
    content: Markup,
    /// The account pages' own header and navigation.
    chrome: Option<(Markup, Markup)>,
}

impl Page {
    pub(super) fn card(title: impl Into<String>, content: Markup) -> Self {
        Self { title: title.into(), content, chrome: None }
    }

    pub(super) fn wide(
        title: impl Into<String>,
        who: Markup,
        navigation: Markup,
        content: Markup,
    ) -> Self {
        Self { title: title.into(), content, chrome: Some((who, navigation)) }
    }

    /// This page as the answer to a form that was refused, if it was.
    pub(super) fn after(self, refusal: Option<Refusal>) -> Response {
        match refusal {
            Some(refusal) => refusal.dress(self),
            None => self.into_response(),
        }
    }
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        axum::Extension(self).into_response()
    }
}

/// 303, so that the browser does not post the form again to where it is sent.
pub(super) fn see_other(location: &str) -> Response {
    (StatusCode::SEE_OTHER, [(header::LOCATION, location)]).into_response()
}

pub(super) fn frame(brand: &Brand, mut response: Response) -> Response {
    if let Some(Page { title, content, chrome }) = response.extensions_mut().remove() {
        let document = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (title) " · " (brand.name) }
                    link rel="icon" href=(brand.logo);
                    style { (PreEscaped(STYLE)) }
                }
                body class=(if chrome.is_some() { "wide" } else { "narrow" }) {
                    header {
                        @if chrome.is_some() { a.skip href="#main" { "Skip to content" } }
                        span.brand { img src=(brand.logo) alt=""; (brand.name) }
                        @if let Some((who, _)) = &chrome { (who) }
                    }
                    @if let Some((_, navigation)) = &chrome { (navigation) }
                    main #main { (content) }
                    @if chrome.is_some() { script { (PreEscaped(SCRIPT)) } }
                }
            }
        };
        *response.body_mut() = Body::from(document.into_string());
        response.headers_mut().remove(header::CONTENT_LENGTH);
        response
            .headers_mut()
            .insert(header::CONTENT_TYPE, HeaderValue::from_static("text/html; charset=utf-8"));
    }
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY.as_str()),
        (header::X_FRAME_OPTIONS, "DENY"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // With `no-referrer`, our own forms would be posted with `Origin: null`.
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, response).into_response()
}

/// A refusal that a person will read: what happened, and what they can do.
pub(super) struct Problem {
    refusal: Refusal,
    advice: Markup,
}

impl Problem {
    pub(super) fn new(refusal: Refusal, advice: Markup) -> Self {
        Self { refusal, advice }
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let advice = match refusal.status().as_u16() {
            429 | 500.. => {
                "Nothing is wrong with your account. Wait a moment, then reload this page."
            }
            404 => "Check the link, or ask whoever sent it for a new one.",
            _ => "Go back, reload the page and try again.",
        };
        Self::new(refusal, html! { p { (advice) } })
    }
}

macro_rules! problem_from {
    ($($error:ty),*) => {$(
        impl From<$error> for Problem {
            fn from(error: $error) -> Self {
                Refusal::from(error).into()
            }
        }
    )*};
}
problem_from!(Fault, CryptoError);

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let content = html! {
            h1 { "That did not work" }
            (super::widgets::alert(Some(&self.refusal)))
            (self.advice)
            small { "Error code: " code { (self.refusal.code()) } }
        };
        self.refusal.dress(Page::card("That did not work", content))
    }
}
