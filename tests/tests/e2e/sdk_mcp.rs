//! The SDK's MCP connection against the real server and its real pages.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use keyward_sdk::mcp::rmcp::model::CallToolRequestParams;
use keyward_sdk::mcp::{Browser, Connection, McpBuilder};
use keyward_sdk::model::NewKey;
use keyward_sdk::store::FileStore;
use keyward_sdk::{Error, ErrorKind};
use keyward_tests::{ADA, Server};
use serde_json::json;

use crate::sdk::{builder, kind, login};

/// Ada at her browser, and how many consent pages she has been shown.
async fn with_person(server: &Server, decision: &'static str) -> (McpBuilder, Arc<AtomicUsize>) {
    let person = keyward_tests::Browser::signed_in(server, ADA).await;
    let pages = Arc::new(AtomicUsize::new(0));
    let shown = Arc::clone(&pages);
    let browser = Browser::open_with(move |page| {
        shown.fetch_add(1, Ordering::SeqCst);
        let person = person.clone();
        async move {
            let answer =
                person.submit(&person.open(&page).await, "Allow", &[("decision", decision)]).await;
            person.follow(answer).await.expect(200);
            Ok(())
        }
    });
    (builder(server).build().unwrap().mcp("default").browser(browser), pages)
}

async fn whoami(connection: &Connection) -> keyward_sdk::Result<()> {
    let result = connection.call_tool(CallToolRequestParams::new("whoami")).await;
    let result = result.map_err(|error| Error::find(&error).unwrap().clone())?;
    assert!(json!(result).to_string().contains(ADA), "{result:?}");
    Ok(())
}

#[tokio::test]
async fn one_consent_lasts_through_expiry_refresh_and_a_restart() {
    let (server, directory) = (Server::start().await, tempfile::tempdir().unwrap());
    let store = FileStore::new(directory.path().join("logins.json"));
    let (mcp, pages) = with_person(&server, "approve").await;
    let handle = mcp.store(store.clone()).build().unwrap();
    let connection = handle.connect().await.unwrap();
    whoami(&connection).await.unwrap();

    let first = handle.token().await.unwrap();
    server.clock.advance(3700);
    server.whoami(first.expose(), "/default/mcp").await.expect(401);
    futures_util::future::try_join_all((0..20).map(|_| whoami(&connection))).await.unwrap();

    let server = server.restart().await;
    whoami(&connection).await.unwrap();
    server.clock.advance(3700);
    whoami(&connection).await.unwrap();

    // Another process, later, has only the file.
    server.clock.advance(3700);
    let later = builder(&server).store(store).build().unwrap().mcp("default");
    let later = later.browser(Browser::none()).build().unwrap();
    whoami(&later.connect().await.unwrap()).await.unwrap();
    whoami(&connection).await.unwrap();
    assert_eq!(pages.load(Ordering::SeqCst), 1);

    let last = later.token().await.unwrap();
    later.logout().await.unwrap();
    server.whoami(last.expose(), "/default/mcp").await.expect(401);
    whoami(&connection).await.unwrap();
    assert_eq!(pages.load(Ordering::SeqCst), 2);
}

#[tokio::test]
async fn a_refused_consent_is_reported_and_not_asked_again() {
    let server = Server::start().await;
    let (mcp, pages) = with_person(&server, "deny").await;
    let error = mcp.build().unwrap().connect().await.unwrap_err();
    assert_eq!((error.kind(), error.code()), (ErrorKind::LoginRejected, Some("access_denied")));
    assert_eq!(pages.load(Ordering::SeqCst), 1);
}

#[tokio::test]
async fn a_pasted_answer_signs_in_with_no_listener() {
    let server = Server::start().await;
    let person = keyward_tests::Browser::signed_in(&server, ADA).await;
    let browser = Browser::paste(move |page| {
        let person = person.clone();
        async move { Ok(person.approve(&page).await.header("location").to_owned()) }
    });
    let handle = builder(&server).build().unwrap().mcp("default").browser(browser).build().unwrap();
    whoami(&handle.connect().await.unwrap()).await.unwrap();
}

#[tokio::test]
async fn a_key_is_refused_unless_the_agent_accepts_keys() {
    let server = Server::start().await;
    let ada = login(builder(&server), ADA).await;
    let key = ada.user_keys().create(NewKey::named("headless")).await.unwrap().key;
    let handle = ada.mcp("default").key_instead_of_oauth(key).build().unwrap();
    assert_eq!(kind(handle.connect().await), ErrorKind::Unauthorized);
}
