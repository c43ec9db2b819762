//! B3OS: a person gives a service account a key, and the key runs a workflow.
//!
//! `cargo run --example b3os` calls a Keyward server with that profile. For B3OS itself,
//! `Client::builder(Profile::b3os()).env()` takes the key from `B3OS_API_KEY`.

mod support;

use anyhow::Result;
use keyward_sdk::model::{KeyScope, NewKey};
use keyward_sdk::platform::Platform;
use keyward_sdk::{Client, Profile, Surface};
use serde_json::{Value, json};
use support::Demo;

#[tokio::main]
async fn main() -> Result<()> {
    let demo = Demo::start_as(Platform::B3Os).await?;
    let login = demo.login().await?;
    let id = demo.organization(&login).await?;
    let b3os = || Client::builder(Profile::b3os().url(&demo.url));

    // These requests carry the JWT, and the organization in `X-Org-ID`.
    let organization = b3os().user_jwt(login.user_jwt().await?).build()?.organization(&id);
    let account = organization.create_service_account("example-runner", None).await?;
    let new = NewKey::named("example").scope(KeyScope::ReadWrite).service_account(&account.id);
    let key = organization.keys().create(new).await?.key;

    let runner = b3os().organization_key(key.clone()).build()?;
    for organization in runner.organizations().await? {
        println!("API: the key belongs to {:?}", organization.name);
    }
    let run = runner.api().post("/v1/workflows").segment("wf_123").segment("run");
    let started: Value = run.json(&json!({ "input": {} })).send().await?.data().await?;
    println!("API: {started}");

    demo.show_refused(key.expose(), Surface::Gateway).await?;

    // B3OS publishes no route for this, so it goes through Keyward's own.
    login.organization(&id).delete_service_account(&account.id).await?;
    Ok(login.logout().await?)
}
