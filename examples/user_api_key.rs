//! A user key: a script's access to the API, with no password and no refresh.
//!
//! `cargo run --example user_api_key`

mod support;

use std::time::Duration;

use anyhow::Result;
use keyward_sdk::model::{NewKey, Timestamp};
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

    // A key with an expiry ends by itself. A real one would be given weeks or months.
    let life = Duration::from_secs(3);
    let brief = NewKey::named("brief").expires_at(Timestamp::now().checked_add(life)?);
    let brief = owner.user_keys().create(brief).await?;
    println!("minted a key that ends at {}", brief.info.expires_at.unwrap_or_default());
    let script = Client::builder(Profile::keyward(&demo.url)).user_key(brief.key).build()?;
    script.whoami().await?;
    tokio::time::sleep(life).await;
    show_error("API, once expired", script.whoami().await, ErrorKind::Unauthorized)?;

    Ok(owner.logout().await?)
}
