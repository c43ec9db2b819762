//! An application that has its own users, name and logo, and keeps Keyward's consent and keys.
//!
//! Run it and open `http://127.0.0.1:9080/account`, or give an MCP client `…/mcp`. The sign-in here
//! is a stand-in for yours: it makes every visitor a new guest.

use std::collections::HashMap;
use std::error::Error;
use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::{Query, State};
use axum::http::header::{COOKIE, SET_COOKIE};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Redirect};
use axum::routing::get;
use keyward_server::{CredentialKind, Identity, Keyward, SignIn};
use tokio::sync::Mutex;
use uuid::Uuid;

const LOGO: &str = r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 2 2"><circle cx="1" cy="1" r="1" fill="teal"/></svg>"#;

/// Each session cookie, and its user's id.
#[derive(Clone, Default)]
struct Sessions(Arc<Mutex<HashMap<String, Uuid>>>);

impl SignIn for Sessions {
    async fn identify(
        &self,
        request: &Parts,
    ) -> Result<Option<Identity>, Box<dyn Error + Send + Sync>> {
        let cookies = request
            .headers
            .get(COOKIE)
            .and_then(|cookies| cookies.to_str().ok())
            .unwrap_or_default();
        let sessions = self.0.lock().await;
        let user = cookies.split("; ").find_map(|cookie| sessions.get(cookie));
        Ok(user.map(|id| Identity::new(id.to_string()).name("Guest")))
    }

    fn sign_in_url(&self, return_to: &str) -> String {
        format!(
            "/login?next={}",
            url::form_urlencoded::byte_serialize(return_to.as_bytes()).collect::<String>()
        )
    }
}

async fn login(
    sessions: State<Sessions>,
    query: Query<HashMap<String, String>>,
) -> impl IntoResponse {
    let cookie = format!("guest={}", Uuid::new_v4());
    sessions.0.0.lock().await.insert(cookie.clone(), Uuid::new_v4());
    // Go back only to this site's own pages.
    let next = query
        .get("next")
        .filter(|next| next.starts_with("/oauth/") || next.starts_with("/account"));
    (
        [(SET_COOKIE, format!("{cookie}; Path=/; HttpOnly; SameSite=Lax"))],
        Redirect::to(next.map_or("/account", String::as_str)),
    )
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let address = std::env::var("LISTEN").unwrap_or("127.0.0.1:9080".into());
    let sessions = Sessions::default();
    let keyward = Keyward::builder(format!("http://{address}"))
        .sign_in(sessions.clone())
        .product_name("Notes")
        .logo(LOGO)
        .key_prefix(CredentialKind::UserKey, "notes_")
        .build()
        .await?;
    let app = keyward.router().route("/login", get(login).with_state(sessions));

    let listener = tokio::net::TcpListener::bind(&address).await?;
    println!("Open http://{address}/account");
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?;
    Ok(())
}
