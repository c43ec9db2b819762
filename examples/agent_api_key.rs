//! An agent key: A2A calls to one agent, and a rotation with no gap.
//!
//! `cargo run --example agent_api_key`

mod support;

use anyhow::Result;
use keyward_sdk::model::NewKey;
use keyward_sdk::{AgentKey, Client, ErrorKind, Profile, Surface};
use support::{Demo, show_error};

#[tokio::main]
async fn main() -> Result<()> {
    let demo = Demo::start().await?;
    let agent_with = |key: AgentKey| {
        let client =
            Client::builder(Profile::keyward(&demo.url)).agent_key(&demo.agent, key).build();
        client.map(|client| client.a2a(&demo.agent))
    };

    let owner = demo.login().await?;
    let keys = owner.agent_keys(&demo.agent);
    let first = keys.create(NewKey::named("example")).await?;

    let agent = agent_with(first.key.clone())?;
    println!("A2A: {}", agent.send("hello").await?.text);
    demo.show_refused(first.key.expose(), Surface::Api).await?;

    // The old key is revoked only after the new one has been put to use.
    let switch = async |key| {
        println!("A2A: {}", agent_with(key)?.send("hello with the new key").await?.text);
        Ok(())
    };
    let second = keys.rotate(&first.info.id, NewKey::named("example"), switch).await?;
    show_error("A2A, with the old key", agent.send("hello").await, ErrorKind::Unauthorized)?;

    keys.revoke(&second.id).await?;
    Ok(owner.logout().await?)
}
