//! Several nodes on one database, and moving or restoring that database.

use std::path::Path;

use futures_util::future::join_all;
use keyward_tests::*;
use serde_json::json;
use tempfile::TempDir;
use tokio::process::Command;

const ME: &str = "/api/v1/me";
const SECRET: &str = "0123456789abcdef0123456789abcdef";

async fn two_nodes() -> [Server; 2] {
    let first = Server::start().await;
    [first.replica().await, first]
}

fn through(node: &Site, flow: &Flow) -> Flow {
    let mut flow = flow.clone();
    flow.site = node.clone();
    flow
}

fn count(replies: &[Reply], status: u16) -> usize {
    replies.iter().filter(|reply| reply.status == status).count()
}

/// `keyward serve`, with a public URL that does not depend on its port.
fn node(directory: &Path, database: Option<&str>) -> Command {
    let mut command = Process::command(directory);
    command.env("KEYWARD_PUBLIC_URL", "https://keyward.example.com");
    command.envs(database.map(|url| ("KEYWARD_DATABASE", url)));
    command
}

async fn postgres() -> String {
    new_database().await.expect("run under scripts/with-postgres")
}

#[tokio::test]
async fn no_step_of_a_sign_in_depends_on_the_node_of_the_step_before() {
    let [other, first] = &two_nodes().await;
    // Cookies do not tell ports apart, so this is one browser behind a load balancer.
    let here = Browser::new(first);
    let there = Browser { site: Site { url: other.url.clone(), ..here.site.clone() } };

    let flow = first.flow("/mcp").await;
    let sign_in = there.open(&through(other, &flow).url()).await;
    let typed = [("email", ADA), ("password", PASSWORD)];
    let signed_in = here.submit(&sign_in, "Sign in", &typed).await.expect(303);
    let consent = there.open(signed_in.header("location").trim_start_matches(&first.url)).await;
    let allowed = here.submit(&consent, "Allow", &[("decision", "approve")]).await;
    let code = allowed.redirect_param("code").unwrap();
    let tokens = through(other, &flow).exchange(&code, &[]).reply().await.expect(200);
    let tokens = flow.refresh(&tokens.field("refresh_token"), &[]).await.expect(200);
    other.whoami(&tokens.field("access_token"), "/mcp").await.expect(200).says(ADA);
}

#[tokio::test]
async fn a_code_is_redeemed_once_across_nodes() {
    let nodes = two_nodes().await;
    let flow = nodes[1].flow("/mcp").await;
    let code = flow.code(&Browser::signed_in(&nodes[1], ADA).await).await;
    let redeem = |n: usize| through(&nodes[n % 2], &flow).exchange(&code, &[]).reply();
    let replies = join_all((0..50).map(redeem)).await;
    assert_eq!((count(&replies, 200), count(&replies, 400)), (1, 49));
}

#[tokio::test]
async fn an_agent_gets_no_fourth_key_across_nodes() {
    let nodes = two_nodes().await;
    let (jwt, path) = (nodes[0].jwt(ADA).await, "/api/v1/agents/default/keys");
    let mint = |n: usize| nodes[n % 2].post_as(&jwt, path, json!({"name": "racer"}));
    let replies = join_all((0..50).map(mint)).await;
    assert_eq!((count(&replies, 201), count(&replies, 409)), (3, 47));
    assert_eq!(nodes[1].get_as(&jwt, path).await.json()["keys"].as_array().unwrap().len(), 3);
}

#[tokio::test]
async fn a_burst_of_refreshes_across_nodes_signs_nobody_out() {
    let nodes = two_nodes().await;
    let grant = nodes[1].grant(ADA, "/mcp").await;
    let mut token = grant.refresh_token;
    for _ in 0..3 {
        let refresh =
            async |n: usize| through(&nodes[n % 2], &grant.flow).refresh(&token, &[]).await;
        let replies = join_all((0..50).map(refresh)).await;
        let next = replies[0].field("refresh_token");
        assert!(next != token && replies.iter().all(|it| it.field("refresh_token") == next));
        nodes[0].clock.advance(600);
        nodes[1].whoami(&replies[0].field("access_token"), "/mcp").await.expect(200);
        token = next;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test-postgres"]
async fn more_nodes_do_not_raise_a_rate_limit() {
    let [second, first] = two_nodes().await;
    let nodes = [first.replica().await, second, first];
    let limited = json!({"rate_limit_per_minute": 200});
    let (key, _) = nodes[0].mint(&nodes[0].jwt(ADA).await, "/api/v1/api-keys", limited).await;
    // Spread evenly, and then the worst case: two nodes each strand 3 of a lease of 4.
    for (spread_over, admitted) in [(240, 200), (3, 194)] {
        let node = |n: usize| &nodes[if n < spread_over { n % 3 } else { 0 }];
        let replies = join_all((0..240).map(|n| node(n).get_as(&key, ME))).await;
        assert_eq!((count(&replies, 200), count(&replies, 429)), (admitted, 240 - admitted));
        nodes[0].clock.advance(60);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test-postgres"]
async fn more_nodes_do_not_allow_more_password_guesses() {
    let nodes = two_nodes().await;
    let replies = join_all((0..30).map(|n| nodes[n % 2].login(ADA, "a wrong password"))).await;
    assert_eq!((count(&replies, 422), count(&replies, 429)), (10, 20));
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test-postgres"]
async fn a_right_password_uses_up_no_guess_though_its_node_is_gone() {
    let first = Server::start().await;
    for _ in 0..3 {
        first.replica().await.login(ADA, PASSWORD).await.expect(200);
    }
    let replies = join_all((0..12).map(|_| first.login(ADA, "a wrong password"))).await;
    assert_eq!((count(&replies, 422), count(&replies, 429)), (10, 2));
}

#[tokio::test]
async fn nodes_that_start_together_agree_on_their_signing_keys() {
    let (directory, database) = (TempDir::new().unwrap(), new_database().await);
    let start = async |_| Process::start(&mut node(directory.path(), database.as_deref())).await;
    let nodes = join_all((0..4).map(start)).await;
    let jwt = nodes[0].jwt(ADA).await;
    let keys = nodes[0].get("/.well-known/jwks.json").reply().await.json();
    assert_eq!(keys["keys"].as_array().unwrap().len(), 2);
    for node in &nodes {
        assert_eq!(node.get("/.well-known/jwks.json").reply().await.json(), keys);
        node.get_as(&jwt, ME).await.expect(200);
    }
}

#[tokio::test]
async fn a_node_without_the_right_secret_key_does_not_start() {
    let (directory, database) = (TempDir::new().unwrap(), new_database().await);
    let node = || node(directory.path(), database.as_deref());
    let _first = Process::start(node().env("KEYWARD_SECRET_KEY", SECRET)).await;
    let wrong = run(node().env("KEYWARD_SECRET_KEY", SECRET.replace('0', "1")), "").await;
    wrong.fails("KEYWARD_SECRET_KEY is not the secret key that this database was made with");
    run(&mut node(), "").await.fails("restore that file");
    assert!(!directory.path().join("secret.key").exists());
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test-postgres"]
async fn a_node_older_than_the_schema_is_not_ready_and_does_not_start() {
    let (directory, database) = (TempDir::new().unwrap(), postgres().await);
    let running = Process::start(&mut node(directory.path(), Some(&database))).await;
    running.get("/readyz").reply().await.expect(200);
    execute(&database, "INSERT INTO migrations VALUES (999)").await;
    running.get("/readyz").reply().await.expect(503);
    run(&mut node(directory.path(), Some(&database)), "").await.fails("upgrade Keyward");
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test-postgres"]
async fn a_database_that_cannot_prove_its_name_is_not_used() {
    let (directory, database) = (TempDir::new().unwrap(), postgres().await);
    let password = url::Url::parse(&database).unwrap().password().unwrap().to_owned();
    for (right, wrong, reason) in [
        ("/ca.pem", "/other-ca.pem", "UnknownIssuer"),
        ("@127.0.0.1", "@localhost", "not valid for name"),
        ("verify-full", "verify_full", "verify_full"),
        (&password, &format!("{password}0"), "password authentication failed"),
    ] {
        let ran = run(&mut node(directory.path(), Some(&database.replace(right, wrong))), "").await;
        assert!(!ran.fails(reason).stderr.contains(&password));
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test-postgres"]
async fn a_node_that_cannot_read_new_signing_keys_does_not_call_their_tokens_invalid() {
    let cut_off = Server::start().await;
    // To this node, another installation's key id looks like one from a rotation that it missed.
    let other = Server::start().await.jwt(ADA).await;
    execute(cut_off.database().unwrap(), "ALTER TABLE signing_keys RENAME TO unreachable").await;
    for _ in 0..2 {
        cut_off.get_as(&other, ME).await.expect(503);
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL: scripts/test-postgres"]
async fn moving_to_postgres_signs_nobody_out() {
    let (directory, database) = (TempDir::new().unwrap(), postgres().await);
    let listen = format!("127.0.0.1:{}", free_port());
    let serve = || {
        let mut command = Process::command(directory.path());
        command.env("KEYWARD_LISTEN", &listen);
        command
    };
    let mut old = Process::start(&mut serve()).await;
    let login = old.login(ADA, PASSWORD).await;
    let jwt = login.field("access_token");
    let (key, grant) = (old.user_key(&jwt).await, old.grant(ADA, "/mcp").await);
    let (revoked, path) = old.mint(&jwt, "/api/v1/api-keys", json!({})).await;
    old.delete_as(&jwt, &path).await.expect(204);
    old.child.kill().await.unwrap();

    let mut copy = keyward();
    copy.args(["db", "copy", "--to", &database]).env("KEYWARD_DATA_DIR", directory.path());
    assert!(run(&mut copy, "").await.ok().starts_with("Copied"));
    std::fs::remove_file(directory.path().join("keyward.db")).unwrap();
    let new = Process::start(serve().env("KEYWARD_DATABASE", &database)).await;
    for credential in [&jwt, &key, &new.jwt(ADA).await] {
        new.get_as(credential, ME).await.expect(200);
    }
    new.get_as(&revoked, ME).await.expect(401);
    new.refresh_login(&login.field("refresh_token")).await.expect(200);
    new.whoami(&grant.access_token, "/mcp").await.expect(200);
    grant.refresh().await.expect(200);
}

#[tokio::test]
async fn a_backup_taken_under_writes_restores_and_signs_nobody_out() {
    let [live, restored] = [(); 2].map(|()| TempDir::new().unwrap());
    let server = Process::start(&mut node(live.path(), None)).await;
    let login = server.login(ADA, PASSWORD).await;
    let key = server.user_key(&login.field("access_token")).await;
    let mut token = login.field("refresh_token");
    let mut rotate = async || token = server.refresh_login(&token).await.field("refresh_token");

    let mut backup = keyward();
    backup.args(["db", "backup"]).arg(restored.path().join("keyward.db"));
    tokio::select! {
        ran = run(backup.env("KEYWARD_DATA_DIR", live.path()), "") => drop(ran.ok()),
        _ = async { loop { rotate().await } } => {}
    }
    rotate().await;

    run(&mut node(restored.path(), None), "").await.fails("restore that file");
    std::fs::copy(live.path().join("secret.key"), restored.path().join("secret.key")).unwrap();
    let server = Process::start(&mut node(restored.path(), None)).await;
    server.get_as(&key, ME).await.expect(200);
    // This token is newer than the backup.
    server.refresh_login(&token).await.expect(200);
}
