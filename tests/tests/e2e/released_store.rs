//! A data directory in the first released format. Every later version must open it whole.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use keyward_server::{Clock, Keyward};
use keyward_tests::*;
use serde_json::Value;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/store-1");

struct StoppedAt(SystemTime);

impl Clock for StoppedAt {
    fn now(&self) -> SystemTime {
        self.0
    }
}

#[tokio::test]
async fn everything_in_the_first_format_still_works() {
    let held: Value =
        serde_json::from_slice(&std::fs::read(format!("{FIXTURE}/credentials.json")).unwrap())
            .unwrap();
    let held = |name: &str| held[name].as_str().unwrap().to_owned();
    let directory = tempfile::tempdir().unwrap();
    for file in ["keyward.db", "secret.key"] {
        std::fs::copy(format!("{FIXTURE}/{file}"), directory.path().join(file)).unwrap();
    }
    let made_at =
        UNIX_EPOCH + Duration::from_secs(claims(&held("access_token"))["iat"].as_u64().unwrap());
    let builder = Keyward::builder("http://127.0.0.1:19080").data_dir(directory.path());
    let keyward =
        builder.clock(StoppedAt(made_at + Duration::from_secs(60))).build().await.unwrap();
    let site = Site::new(spawn_app(keyward.router()).await);

    site.get_as(&site.jwt(ADA).await, "/api/v1/auth/me").await.says(r#""owned":true"#).says("acme");
    for credential in ["jwt", "user_key", "organization_key"] {
        site.get_as(&held(credential), "/api/v1/me").await.expect(200);
    }
    site.get_as(&held("revoked_key"), "/api/v1/me").await.refused(401, "invalid_token", "revoked");
    site.a2a("default", "hi").bearer_auth(held("agent_key")).reply().await.expect(200);
    site.whoami(&held("access_token"), "/mcp").await.says(ADA);
    site.get("/account/activity")
        .header("cookie", held("cookie"))
        .reply()
        .await
        .says("Key revoked");
    site.get(&held("invitation")).reply().await.says("Join");

    let in_grace = site.refresh_login(&held("retired_login_token")).await;
    assert_eq!(in_grace.field("refresh_token"), held("login_token"));
    site.refresh_login(&held("login_token")).await.expect(200);
    let client = Flow::new(&site, &held("client_id"));
    client
        .refresh(&held("refresh_token"), &[("client_secret", &held("client_secret"))])
        .await
        .expect(200);
    let robot = [("grant_type", "client_credentials"), ("client_secret", &held("robot_secret"))];
    Flow::new(&site, &held("robot_id")).call("/oauth/token", &robot).reply().await.expect(200);
}
