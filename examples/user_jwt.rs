//! A person's login: it works on the gateway and the API, and refreshes itself.
//!
//! `cargo run --example user_jwt`

mod support;

use anyhow::Result;
use keyward_sdk::{Client, Login, Profile, Surface};
use support::Demo;

#[tokio::main]
async fn main() -> Result<()> {
    let demo = Demo::start().await?;

    // Add `.store(FileStore::new(path))` to stay signed in between runs.
    let client = Client::builder(Profile::keyward(&demo.url)).build()?;
    client.login(Login::password(&demo.email, &demo.password)).await?;

    let me = client.whoami().await?;
    println!("gateway: signed in as {}", me.email.unwrap_or(me.id));
    let answer = client.api().get("/api/v1/me").send().await?;
    println!("API: {}", answer.text().await?);

    // The SDK would never send the JWT there. If something else does, the server refuses it.
    let jwt = client.user_jwt().await?;
    demo.show_refused(jwt.expose(), Surface::Mcp).await?;

    client.logout().await?;
    Ok(())
}
