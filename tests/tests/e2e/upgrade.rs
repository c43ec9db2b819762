//! What the first migration ends, reports and leaves alone, also when it is interrupted.

use std::collections::BTreeSet;
use std::process::Stdio;

use keyward_tests::*;
use serde_json::Value;
use sqlx::{Connection, PgConnection};

const ME: &str = "/api/v1/me";

/// Each finding in the audit trail, as its event and the first name in it.
async fn findings(store: &Released) -> Vec<String> {
    let trail = run(store.command().args(["audit", "--json"]), "").await.ok();
    let mut findings = Vec::new();
    for entry in trail.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        let Some(event) = entry["event"].as_str().unwrap().strip_prefix("upgrade_") else {
            continue;
        };
        let before_at = entry["detail"].as_str().unwrap().split('@').next().unwrap();
        findings.push(format!("{event} {}", before_at.rsplit(' ').next().unwrap()));
    }
    findings.sort();
    findings
}

/// Everything that must hold of `store-1-faults` once it has been opened.
async fn assert_upgraded(store: &Released) -> Site {
    let site = store.serve(600).await;
    for key in ["no_auth_key", "earlier_holders_key"] {
        site.get_as(&store.held(key), ME).await.refused(401, "invalid_token", "revoked");
    }
    site.login("eve@example.com", PASSWORD).await.expect(422);
    for key in ["reclaimed", "appointed", "unconfirmed", "confirmed_later", "owners_guest"] {
        site.get_as(&store.held(&format!("{key}_key")), ME).await.expect(200);
    }
    site.get(&store.held("link_by_former_owner")).reply().await.expect(200);
    site.get(&store.held("good_link")).reply().await.expect(200);
    for link in ["link_by_no_auth_account", "link_by_demoted_admin", "link_for_removed_member"] {
        site.get(&store.held(link)).reply().await.expect(404);
    }
    let expected = [
        "ended carl",
        "ended cy",
        "ended eve",
        "ended x1",
        "ended x2",
        "warning fay",
        "warning hal",
    ];
    assert_eq!(findings(store).await, expected);
    site
}

#[tokio::test]
async fn the_upgrade_ends_what_came_through_a_hole_and_reports_what_may_have() {
    let store = Released::copy("store-1-faults").await;
    let site = assert_upgraded(&store).await;
    let log = Logs::take();
    assert_eq!(log.matches("upgrade: ").count(), 7, "{log}");

    let jo = site.join(&store.held("link_by_former_owner"), "jo@example.com").await;
    assert_eq!(site.get_as(&jo, ME).await.json()["email_confirmed"], false);
    let app = Flow::new(&site, &store.held("client_id"));
    let refreshed = app.refresh(&store.held("wide_refresh_token"), &[]).await;
    assert_eq!(refreshed.field("scope"), "mcp notes:write");
    // Nobody noted whether its successor was used, so it keeps the stricter rule.
    let retired = site.refresh_login(&store.held("retired_login_token")).await;
    retired.refused(401, "invalid_token", "already used");
}

#[tokio::test]
async fn a_command_that_upgrades_says_what_it_found_and_old_accounts_follow_the_new_rules() {
    let store = Released::copy_for_today("store-1-faults").await;
    let listed = run(store.command().args(["user", "list"]), "").await;
    assert!(listed.stderr.contains("disabled eve@example.com"), "{listed:?}");
    for (name, is_handed_over) in [("gus", true), ("hal", true), ("cy", false), ("ivy2", false)] {
        let mut reset = store.command();
        reset.args(["user", "reset-password", &format!("{name}@example.com"), "--password-stdin"]);
        let ran = run(&mut reset, PASSWORD).await;
        assert!(!ran.stderr.contains("upgrade"), "{ran:?}");
        assert_eq!(ran.ok().contains("has ended too"), is_handed_over, "{name}");
    }
}

#[cfg(unix)]
#[tokio::test]
async fn an_upgrade_that_is_killed_half_way_is_made_whole_by_the_next_start() {
    let store = Released::copy_for_today("store-1-faults").await;
    match &store.database {
        Some(url) => kill_on_postgres(&store, url).await,
        None => kill_on_sqlite(&store).await,
    }
    assert_upgraded(&store).await;
}

/// A limit on the size of files kills the command in mid-write, each time further on.
async fn kill_on_sqlite(store: &Released) {
    let mut torn_logs = BTreeSet::new();
    for blocks in (64..4096).step_by(8) {
        let keyward = store.command();
        let mut limited = tokio::process::Command::new("sh");
        limited.args(["-c", &format!("ulimit -c 0; ulimit -f {blocks}; exec \"$0\" user list")]);
        limited.arg(keyward.as_std().get_program()).env("KEYWARD_DATA_DIR", store.directory.path());
        let ran = run(&mut limited, "").await;
        if ran.stderr.contains("migrated") {
            break;
        }
        assert_eq!(ran.code, None, "{ran:?}");
        torn_logs.insert(store.directory.path().join("keyward.db-wal").metadata().unwrap().len());
    }
    assert!(torn_logs.len() >= 3, "it was not killed while it wrote: {torn_logs:?}");
}

/// A lock holds the migration at a step, where the command is killed.
async fn kill_on_postgres(store: &Released, url: &str) {
    const WAITING: &str =
        "SELECT COUNT(*) FROM pg_locks WHERE NOT granted AND relation = $1::regclass";
    let mut watcher = PgConnection::connect(url).await.unwrap();
    // The second lock lets it change every row first, and add one of its two columns.
    for (table, mode) in [("invitations", "SHARE"), ("grants", "ACCESS SHARE")] {
        let mut holder = PgConnection::connect(url).await.unwrap();
        let lock = format!("BEGIN; LOCK TABLE {table} IN {mode} MODE");
        sqlx::raw_sql(sqlx::AssertSqlSafe(lock)).execute(&mut holder).await.unwrap();
        let mut child =
            store.command().args(["user", "list"]).stdout(Stdio::null()).spawn().unwrap();
        eventually("the migration waits", async || {
            let waiting = sqlx::query_scalar::<_, i64>(WAITING).bind(table);
            waiting.fetch_one(&mut watcher).await.unwrap() > 0
        })
        .await;
        child.kill().await.unwrap();
        holder.close().await.unwrap();

        let changed = "SELECT (SELECT COUNT(*) FROM migrations WHERE version > 1) \
            + (SELECT COUNT(*) FROM users WHERE disabled_at IS NOT NULL)";
        assert_eq!(sqlx::query_scalar::<_, i64>(changed).fetch_one(&mut watcher).await.unwrap(), 0);
    }
}
