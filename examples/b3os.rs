//! B3OS: a person gives a service account a key, which runs a workflow and is then rotated.
//!
//! `cargo run --example b3os` calls a Keyward server with that profile. For B3OS itself,
//! `Client::builder(Profile::b3os()).env()` takes the key from `B3OS_API_KEY`.

mod support;

use anyhow::Result;
use keyward_sdk::model::{KeyScope, NewKey, NewServiceAccount};
use keyward_sdk::platform::Platform;
use keyward_sdk::{Client, ErrorKind, Profile, Surface};
use serde_json::{Value, json};
use support::{Demo, show_error};

async fn run_workflow(runner: &Client) -> keyward_sdk::Result<Value> {
    let run = runner.api().post("/v1/workflows").segment("wf_123").segment("run");
    run.json(&json!({ "payload": {} })).send().await?.data().await
}

#[tokio::main]
async fn main() -> Result<()> {
    let demo = Demo::start_as(Platform::B3Os).await?;
    let login = demo.login().await?;
    let id = demo.organization(&login).await?;
    let b3os = || Client::builder(Profile::b3os().url(&demo.url));

    // These requests carry the JWT, and the organization in `X-Org-ID`.
    let organization = b3os().user_jwt(login.user_jwt().await?).build()?.organization(&id);
    let account = NewServiceAccount::named("example-runner").permissions(["workflow:execute"]);
    let account = organization.create_service_account_with(account).await?;
    let new = NewKey::named("example").scope(KeyScope::ReadWrite).service_account(&account.id);
    let first = organization.keys().create(new.clone()).await?;

    let runner = b3os().organization_key(first.key.clone()).build()?;
    for organization in runner.organizations().await? {
        println!("API: the key belongs to {:?}", organization.name);
    }
    println!("API: {}", run_workflow(&runner).await?);
    demo.show_refused(first.key.expose(), Surface::Gateway).await?;

    // The old key is revoked only after the new one has run the workflow.
    let switch = async |key| {
        let runner = b3os().organization_key(key).build()?;
        println!("API, with the new key: {}", run_workflow(&runner).await?);
        Ok(())
    };
    organization.keys().rotate(&first.info.id, new, switch).await?;
    show_error("API, with the old key", run_workflow(&runner).await, ErrorKind::Unauthorized)?;

    // This revokes the new key too.
    organization.delete_service_account(&account.id).await?;
    Ok(login.logout().await?)
}
