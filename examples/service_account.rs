//! A service account: a system's own identity in an organization, with a read-only key.
//!
//! `cargo run --example service_account`

mod support;

use anyhow::Result;
use keyward_sdk::model::{KeyScope, NewKey};
use keyward_sdk::{Client, ErrorKind, Profile, Surface};
use support::{Demo, show_error};

#[tokio::main]
async fn main() -> Result<()> {
    let demo = Demo::start().await?;

    let admin = demo.login().await?;
    let organization = admin.organization(&demo.organization(&admin).await?);
    let account =
        organization.create_service_account("example-reports", Some("Nightly reports")).await?;
    let new = NewKey::named("example").scope(KeyScope::Read).service_account(&account.id);
    let key = organization.keys().create(new).await?.key;

    let reports =
        Client::builder(Profile::keyward(&demo.url)).organization_key(key.clone()).build()?;
    println!("API: {}", reports.api().get("/api/v1/me").send().await?.text().await?);

    show_error(
        "API, writing",
        reports.api().post("/api/v1/reports").send().await,
        ErrorKind::Forbidden,
    )?;
    demo.show_refused(key.expose(), Surface::Gateway).await?;

    // Deleting the account revokes all its keys.
    organization.delete_service_account(&account.id).await?;
    show_error("API, once deleted", reports.whoami().await, ErrorKind::Unauthorized)?;
    Ok(admin.logout().await?)
}
