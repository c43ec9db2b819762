//! `keyward keys`, on a Keyward server and with each profile.

use keyward_tests::{ADA, Server, run};
use serde_json::Value;

use super::Shell;

#[tokio::test]
async fn user_and_agent_keys_are_created_listed_and_revoked() {
    let server = Server::start().await;
    let ada = Shell::signed_in(&server, ADA).await;
    let key = ada.ok("keys create ci --expires-in 90d --rate-limit-per-minute 100").await;
    let as_key = run(ada.command("whoami").env("KEYWARD_API_KEY", &key), "").await.ok();
    assert!(as_key.contains("user key"), "{as_key}");
    let listed = ada.ok("keys list").await;
    assert!(
        listed.contains(&key[..12]) && listed.contains("active until") && !listed.contains(&key)
    );
    ada.exits(&format!("keys revoke {key}"), 2, "revoked by the id").await;
    ada.exits("keys revoke missing", 5, "404").await;
    let listed = ada.json("keys list").await;
    assert_eq!(listed[0]["rate_limit_per_minute"], 100);
    ada.ok(&format!("keys revoke {}", listed[0]["id"].as_str().unwrap())).await;
    server.get_as(&key, "/api/v1/me").await.expect(401);

    for _ in 0..3 {
        let minted = ada.json("keys create bot --agent default").await;
        assert!(minted["key"].as_str().unwrap().starts_with("bak_") && minted["id"].is_string());
    }
    ada.exits("keys create bot --agent default", 6, "conflict").await;
    assert_eq!(ada.json("keys --agent default list").await.as_array().unwrap().len(), 3);
    ada.exits("keys create ci --scope read", 2, "only organization keys").await;
    ada.exits("keys list --agent default --org acme", 2, "not both").await;
}

#[cfg(unix)]
#[tokio::test]
async fn a_key_is_rotated_only_if_the_command_that_takes_it_succeeds() {
    let server = Server::start().await;
    let ada = Shell::signed_in(&server, ADA).await;
    let old = ada.json("keys create ci").await;
    let (id, old) = (old["id"].as_str().unwrap(), old["key"].as_str().unwrap());
    let file = ada.home.path().join("key");

    ada.exits("keys rotate key_typo ci -- cat", 5, "nothing was changed").await;
    ada.exits(&format!("keys rotate {id} ci -- false"), 1, "false ended with").await;
    ada.exits(&format!("keys rotate {id} ci -- sleep 0.1"), 1, "did not read the key").await;
    ada.exits(&format!("keys rotate {id} ci -- ./missing"), 1, "cannot run ./missing").await;
    server.get_as(old, "/api/v1/me").await.expect(200);

    let line = format!("keys rotate {id} ci --expires-in 1d --json -- dd of={}", file.display());
    let new: Value = serde_json::from_str(&ada.ok(&line).await).unwrap();
    assert!(new["expires_at"].is_string() && new["key"].is_null());
    server.get_as(std::fs::read_to_string(file).unwrap().trim(), "/api/v1/me").await.expect(200);
    server.get_as(old, "/api/v1/me").await.expect(401);
}

#[tokio::test]
async fn with_the_gridos_profile_a_key_revokes_itself() {
    let server = Server::with("profile = 'gridos'").await;
    let (id, key) = {
        let body = serde_json::json!({"name": "ci"});
        let minted = server.post_as(&server.jwt(ADA).await, "/settings/api-keys", body).await;
        (minted.field("id"), minted.field("key"))
    };
    let line = format!("keys revoke {id} --profile gridos --url {}", server.url);
    // It is the missing login that stops this, and not the variable.
    run(Shell::new(&server).command(&line).env("GRIDOS_API_KEY", "changeme"), "")
        .await
        .fails("keyward login");
    run(Shell::new(&server).command(&line).env("GRIDOS_API_KEY", &key), "").await.ok();
    server.get_as(&key, "/settings/api-keys").await.expect(401);
}

#[tokio::test]
async fn with_the_b3os_profile_keys_and_service_accounts_are_managed() {
    let server = Server::with("profile = 'b3os'").await;
    let ada = Shell::signed_in(&server, ADA).await;
    ada.ok("org create Acme").await;
    let b3os = |line: &str| format!("{line} --profile b3os --url {}", server.url);

    let create = "org service-accounts create acme ci --permission run:read";
    ada.exits(create, 2, "does not offer permissions").await;
    ada.ok(&b3os(create)).await;
    let mint = "keys create k --org acme --scope read --service-account ci --expires-in 1d";
    let id = ada.json(&b3os(mint)).await["id"].take();
    assert!(ada.ok(&b3os("keys list --org acme")).await.contains("active until"));
    ada.ok(&b3os(&format!("keys revoke {} --org acme", id.as_str().unwrap()))).await;
    assert!(ada.ok(&b3os("keys list --org acme")).await.contains("revoked"));
    for verb in ["disable", "enable"] {
        ada.exits(&format!("org service-accounts {verb} acme ci"), 2, "does not offer").await;
    }
    ada.ok(&b3os("org service-accounts delete acme ci")).await;
    assert_eq!(ada.json(&b3os("org service-accounts list acme")).await, Value::Array(Vec::new()));
}
