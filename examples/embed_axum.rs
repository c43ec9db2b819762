//! Keyward under `/auth` in an existing axum application, guarding the application's own routes.
//!
//! Run it, open the link that it prints, and create keys at `http://127.0.0.1:9080/auth/account/keys`:
//!
//! ```sh
//! curl -H "Authorization: Bearer oag_…" -d "Buy milk" http://127.0.0.1:9080/api/notes
//! curl -H "Authorization: Bearer oag_…" http://127.0.0.1:9080/api/notes/0
//! curl -H "Authorization: Bearer bak_…" -X POST http://127.0.0.1:9080/planner
//! ```

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, State};
use axum::routing::{get, post};
use keyward_server::{Agent, Keyward, Principal, Refusal, Surface};
use tokio::sync::Mutex;

#[derive(Clone, Default)]
struct Note {
    owner: String,
    text: String,
}

type Notes = State<Arc<Mutex<Vec<Note>>>>;

async fn add(caller: Principal, notes: Notes, text: String) -> String {
    let mut notes = notes.lock().await;
    notes.push(Note { owner: caller.subject().to_owned(), text });
    (notes.len() - 1).to_string()
}

async fn read(caller: Principal, notes: Notes, Path(id): Path<usize>) -> Result<String, Refusal> {
    // A missing note has no owner, and so gets the same 404 as someone else's.
    let note = notes.lock().await.get(id).cloned().unwrap_or_default();
    caller.require_owner(&note.owner)?;
    Ok(note.text)
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let address = std::env::var("LISTEN").unwrap_or("127.0.0.1:9080".into());
    let keyward = Keyward::builder(format!("http://{address}/auth"))
        .agent(Agent::new("planner"))
        .build()
        .await?;

    let api = Router::new().route("/notes", post(add)).route("/notes/{id}", get(read));
    let planner = post(async |caller: Principal| format!("Hello, {}", caller.subject()));
    let app = Router::new()
        .route("/", get(async || "Anyone may read this."))
        .nest("/api", api.layer(keyward.guard(Surface::Api)).with_state(Arc::default()))
        .route("/planner", planner.layer(keyward.guard(Surface::A2a).for_agent("planner")))
        .merge(keyward.router());

    let listener = tokio::net::TcpListener::bind(&address).await?;
    println!("Keys are at http://{address}/auth/account/keys");
    axum::serve(listener, app.into_make_service_with_connect_info::<SocketAddr>()).await?;
    Ok(())
}
