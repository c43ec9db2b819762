//! GridOS: a JWT mints a key, and the key then does everything but mint. Self-hosted, it needs none.
//!
//! `cargo run --example gridos` calls a Keyward server with that profile. For GridOS itself, leave
//! out `.url(…)` and sign in with `Profile::gridos().supabase(project_url, public_key)`.

mod support;

use anyhow::Result;
use keyward_sdk::model::NewKey;
use keyward_sdk::platform::Platform;
use keyward_sdk::{Client, ErrorKind, Profile, Surface};
use serde_json::{Value, json};
use support::{Demo, platform, show_error};

/// Evaluates a formula, and writes nothing.
async fn eval(client: &Client) -> keyward_sdk::Result<Value> {
    let formulas = json!({ "formulas": [{ "cell": "A1", "formula": "=40+2" }] });
    client.api().post("/eval").json(&formulas).idempotent().send().await?.data().await
}

#[tokio::main]
async fn main() -> Result<()> {
    let demo = Demo::start_as(Platform::GridOs).await?;
    let login = demo.login().await?;
    let gridos = || Client::builder(Profile::gridos().url(&demo.url));

    let person = gridos().user_jwt(login.user_jwt().await?).build()?;
    let minted = person.user_keys().create(NewKey::named("example")).await?;
    println!("minted {}…", minted.info.key_prefix.unwrap_or_default());

    let script = gridos().user_key(minted.key.clone()).build()?;
    println!("/eval with the key: {}", eval(&script).await?);

    let another = script.user_keys().create(NewKey::named("another")).await;
    show_error("minting with a key, in the SDK", another, ErrorKind::LoginRequired)?;
    demo.show_refused(minted.key.expose(), Surface::Gateway).await?;

    // A key may revoke a key, so a script that has leaked its own can end it.
    script.user_keys().revoke(&minted.info.id).await?;
    show_error("/eval, once revoked", eval(&script).await, ErrorKind::Unauthorized)?;
    for key in person.user_keys().list().await? {
        println!("key {:?}, revoked: {}", key.name, key.revoked_at.is_some());
    }

    // A self-hosted GridOS has authentication off, and the hosted one refuses the same call.
    let self_hosted = Profile::gridos().url(platform::start().await?);
    let nobody = Client::builder(self_hosted).anonymous().build()?;
    println!("/eval with no authentication: {}", eval(&nobody).await?);
    let refused = eval(&gridos().anonymous().build()?).await;
    show_error("the same, where it is on", refused, ErrorKind::Unauthorized)?;

    Ok(login.logout().await?)
}
