//! A user key: a script's access to the API, with no password and no refresh.
//!
//! `cargo run --example user_api_key`

mod support;

use anyhow::Result;
use keyward_sdk::model::NewKey;
use keyward_sdk::{Client, ErrorKind, Profile, Surface};
use support::{Demo, show_error};

#[tokio::main]
async fn main() -> Result<()> {
    let demo = Demo::start().await?;

    // Only a login mints keys, and each is shown once.
    let owner = demo.login().await?;
    let minted = owner.user_keys().create(NewKey::named("example")).await?;

    let script =
        Client::builder(Profile::keyward(&demo.url)).user_key(minted.key.clone()).build()?;
    println!("API: {}", script.api().get("/api/v1/me").send().await?.text().await?);

    // The SDK does not send it to another surface, and the server would not take it there.
    show_error(
        "A2A, in the SDK",
        script.a2a(&demo.agent).send("hello").await,
        ErrorKind::WrongCredential,
    )?;
    demo.show_refused(minted.key.expose(), Surface::A2a).await?;

    owner.user_keys().revoke(&minted.info.id).await?;
    show_error("API, once revoked", script.whoami().await, ErrorKind::Unauthorized)?;
    Ok(owner.logout().await?)
}
