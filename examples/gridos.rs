//! GridOS: a JWT mints a key, and the key then does everything but mint.
//!
//! `cargo run --example gridos` calls a Keyward server with that profile. For GridOS itself, leave
//! out `.url(…)` and sign in with `Profile::gridos().supabase(project_url, public_key)`.

mod support;

use anyhow::Result;
use keyward_sdk::model::NewKey;
use keyward_sdk::platform::Platform;
use keyward_sdk::{Client, ErrorKind, Profile, Surface};
use support::{Demo, show_error};

#[tokio::main]
async fn main() -> Result<()> {
    let demo = Demo::start_as(Platform::GridOs).await?;
    let login = demo.login().await?;
    let gridos = || Client::builder(Profile::gridos().url(&demo.url));

    let person = gridos().user_jwt(login.user_jwt().await?).build()?;
    let minted = person.user_keys().create(NewKey::named("example")).await?;
    println!("minted {}…", minted.info.key_prefix.unwrap_or_default());

    let script = gridos().user_key(minted.key.clone()).build()?;
    println!("API: {}", script.api().get("/schema").send().await?.text().await?);

    let another = script.user_keys().create(NewKey::named("another")).await;
    show_error("minting with a key, in the SDK", another, ErrorKind::LoginRequired)?;
    demo.show_refused(minted.key.expose(), Surface::Gateway).await?;

    person.user_keys().revoke(&minted.info.id).await?;
    for key in person.user_keys().list().await? {
        println!("key {:?}, revoked: {}", key.name, key.revoked_at.is_some());
    }
    Ok(login.logout().await?)
}
