//! A data directory in the first released format. Every later version must open it whole.

use keyward_tests::*;

#[tokio::test]
async fn everything_in_the_first_format_still_works() {
    let store = Released::copy("store-1").await;
    let (site, held) = (store.serve(60).await, |name| store.held(name));
    assert!(!Logs::take().contains("upgrade:"), "an honest store has nothing to report");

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
