//! Dynamic client registration.

use keyward_tests::*;
use serde_json::{Value, json};

#[tokio::test]
async fn the_answer_is_the_effective_metadata_with_no_null_in_it() {
    let server = Server::start().await;
    let asked = json!({
        "redirect_uris": [CALLBACK],
        "grant_types": ["authorization_code", "client_credentials", "urn:ietf:params:oauth:grant-type:device_code"],
        "response_types": ["code", "token"],
        "token_endpoint_auth_method": "None",
        "client_name": null, "logo_uri": "", "scope": "openid \
         email", "application_type": "web", "client_id": "chosen", "x-new": {},
    });
    let mut answer = server.register(asked).await.expect(201).json();
    assert!(answer["client_id"].take().as_str().unwrap().starts_with("cli_"));
    let expected = json!({
        "client_id": null,
        "client_id_issued_at": server.clock.seconds(),
        "redirect_uris": [CALLBACK],
        "grant_types": ["authorization_code", "refresh_token"],
        "response_types": ["code"],
        "token_endpoint_auth_method": "none",
    });
    assert_eq!(answer, expected);

    let by_default = server.register(json!({"redirect_uris": CALLBACK})).await.json();
    assert_eq!(
        (&by_default["token_endpoint_auth_method"], &by_default["client_secret_expires_at"]),
        (&json!("client_secret_basic"), &json!(0))
    );
}

#[tokio::test]
async fn a_redirect_that_could_leak_or_run_a_code_is_refused() {
    let server = Server::start().await;
    for (uri, reason) in [
        ("javascript:alert(1)", "scheme"),
        ("JaVaScRiPt://x/%0aalert(1)", "scheme"),
        ("java\tscript:alert(1)", "control character"),
        ("data:text/html,x", "scheme"),
        ("file:///etc/passwd", "scheme"),
        ("https://app.example/cb#x", "fragment"),
        ("https://app.example/cb#", "fragment"),
        ("http://app.example/cb", "off loopback"),
        ("http://localhost.evil.example/cb", "off loopback"),
        ("http://localhost@evil.example/cb", "user name"),
        ("https://claude.ai\\@evil.example/cb", "backslash"),
        ("https://*.example/cb", "wildcard"),
        ("http://0x7f.1/cb", "plain form"),
        ("/cb", "absolute"),
        ("microsoft-edge:https://evil.example/cb", "web page"),
        ("x-safari-https://evil.example/cb", "web page"),
        ("reader://open?url=https%3A%2F%2Fevil.example", "web page"),
    ] {
        server.register(json!({"redirect_uris": [CALLBACK, uri]})).await.refused(
            400,
            "invalid_redirect_uri",
            reason,
        );
    }
    for uris in [Value::Null, json!([]), json!(vec![CALLBACK; 33]), json!([7])] {
        server.register(json!({"redirect_uris": uris})).await.refused(
            400,
            "invalid_redirect_uri",
            "redirect_uris must",
        );
    }
    let apps = [
        "cursor://anysphere.cursor-mcp/oauth/callback",
        "com.example.app:/cb",
        "http://[::1]/cb",
        "https://app.example",
    ];
    assert_eq!(
        server.register(json!({"redirect_uris": apps})).await.expect(201).json()["redirect_uris"],
        json!(apps)
    );
}

#[tokio::test]
async fn unusable_metadata_is_refused_with_its_cause() {
    let server = Server::start().await;
    for (mut metadata, reason) in [
        (json!({"grant_types": ["client_credentials"]}), "authorization_code"),
        (json!({"token_endpoint_auth_method": "tls_client_auth"}), "token_endpoint_auth_method"),
        (json!({"client_name": ["x"]}), "client_name"),
        (json!({"token_endpoint_auth_method": "private_key_jwt"}), "jwks"),
        (
            json!({"token_endpoint_auth_method": "private_key_jwt", "jwks_uri": "http://127.0.0.1/keys"}),
            "https",
        ),
        (
            json!({"token_endpoint_auth_method": "private_key_jwt", "jwks": {"keys": [{"kty": "oct", "k": "eA"}]}}),
            "public keys",
        ),
    ] {
        metadata["redirect_uris"] = json!([CALLBACK]);
        server.register(metadata).await.refused(400, "invalid_client_metadata", reason);
    }
    server.post("/oauth/register").body("{").reply().await.refused(
        400,
        "invalid_client_metadata",
        "not JSON",
    );
    server.register(json!({"redirect_uris": [CALLBACK], "x": "y".repeat(17_000)})).await.refused(
        413,
        "invalid_request",
        "16384",
    );
}

#[tokio::test]
async fn registrations_from_one_address_are_limited() {
    let server = Server::with("limits.registrations_per_address = 2").await;
    let register = || server.register(json!({"redirect_uris": [CALLBACK]}));
    for _ in 0..2 {
        register().await.expect(201);
    }
    assert_eq!(
        register()
            .await
            .refused(429, "temporarily_unavailable", "registrations")
            .header("retry-after"),
        "600"
    );
    server.clock.advance(600);
    register().await.expect(201);
}

#[tokio::test]
async fn with_registration_off_a_client_of_the_operators_still_signs_in() {
    let server = Server::with("oauth.dynamic_registration = false").await;
    server.register(json!({"redirect_uris": [CALLBACK]})).await.refused(
        403,
        "access_denied",
        "ask the operator",
    );
    assert!(
        server
            .get("/.well-known/oauth-authorization-server")
            .reply()
            .await
            .json()
            .get("registration_endpoint")
            .is_none()
    );

    let added = server
        .operate(
            &["client", "add", "Our app", "--public", "--redirect-uri", CALLBACK, "--json"],
            "",
        )
        .await
        .ok();
    let flow = Flow::new(
        &server,
        serde_json::from_str::<Value>(&added).unwrap()["client_id"].as_str().unwrap(),
    );
    let browser = Browser::signed_in(&server, ADA).await;
    browser.open(&flow.url()).await.says("Our app").says("Added by this server's operator");
    let grant = flow.complete(&browser).await;
    server.whoami(&grant.access_token, "/mcp").await.expect(200);
    assert!(server.operate(&["client", "list"], "").await.ok().contains(&flow.client_id));

    server.operate(&["client", "remove", &flow.client_id], "").await.ok();
    server.whoami(&grant.access_token, "/mcp").await.expect(401);
    grant.refresh().await.expect(400);
    server.operate(&["client", "remove", &flow.client_id], "").await.fails("no such client");
}
