//! The configurations of `docs/providers.md`, against a mock of each provider.

use keyward_tests::providers::Table::{JwtIssuer, Oidc};
use keyward_tests::providers::auth0::{self, AUTH0};
use keyward_tests::providers::entra::{self, ENTRA};
use keyward_tests::providers::google::{self, GOOGLE};
use keyward_tests::providers::keycloak::{self, KEYCLOAK};
use keyward_tests::providers::okta::{self, OKTA};
use keyward_tests::providers::supabase::{self, SUPABASE};
use keyward_tests::providers::{ALL, Mock, Person, SECRET, with};
use keyward_tests::*;
use serde_json::{Value, json};

const ME: &str = "/api/v1/auth/me";
const KIM: &str = "kim@example.com";

fn kim() -> Person {
    Person::new("kim-1", KIM)
}

async fn me(mock: &Mock, server: &Server, claims: &Value) -> Reply {
    server.get_as(&mock.sign(claims), ME).await
}

/// How many identities were linked to an account that was there before them.
async fn links(server: &Server) -> usize {
    server.operate(&["audit", "--json"], "").await.ok().matches("identity_linked").count()
}

#[tokio::test]
async fn each_documented_sign_in_admits_verified_colleagues_and_nobody_else() {
    for provider in ALL {
        let (mock, directory) = (Mock::start(provider, Oidc).await, tempfile::tempdir().unwrap());
        let file = directory.path().join("keyward.toml");
        std::fs::write(&file, &mock.configuration).unwrap();
        let mut command = Process::command(directory.path());
        let server =
            Process::start(command.arg("--config").arg(file).env("OIDC_SECRET", SECRET)).await;

        mock.sign_in(&server, &kim()).await.expect(200).says(KIM);
        let stranger = Person::new("eve-1", "eve@example.org");
        mock.sign_in(&server, &stranger).await.expect(403).says("not allowed");
        let impostor = Person::new("eve-2", ADA).unverified();
        mock.sign_in(&server, &impostor).await.expect(403).says("not verified");
    }
}

#[tokio::test]
async fn each_documented_issuer_gives_a_person_one_account_and_an_unverified_email_none() {
    for provider in ALL {
        let mock = Mock::start(provider, JwtIssuer).await;
        let server = mock.server("").await;
        let jwt = mock.user_token(&kim());
        let id = server.get_as(&jwt, ME).await.expect(200).field("id");
        assert_eq!(server.get_as(&server.user_key(&jwt).await, "/api/v1/me").await.field("id"), id);

        let impostor = mock.user_token(&Person::new("eve-1", ADA).unverified());
        let account = server.get_as(&impostor, ME).await.expect(200).json();
        assert_eq!(account["email"], Value::Null, "{}", provider.name);
    }
}

#[tokio::test]
async fn an_account_made_by_a_jwt_gains_its_email_at_the_first_sign_in() {
    let mock = Mock::start(&AUTH0, JwtIssuer).await;
    let server = mock.server(&mock.table(Oidc)).await;
    let before = server.get_as(&mock.user_token(&kim()), ME).await.json();
    assert_eq!(before["email"], Value::Null);
    mock.sign_in(&server, &kim()).await.expect(200);
    server.clock.advance(1);
    let after = server.get_as(&mock.user_token(&kim()), ME).await.json();
    assert_eq!((&after["id"], &after["email"]), (&before["id"], &json!(KIM)));
}

#[tokio::test]
async fn each_providers_refusal_is_logged_in_its_own_words() {
    for provider in ALL {
        let mock = Mock::start(provider, Oidc).await;
        let server = mock.server("").await;
        let browser = Browser::new(&server);
        let declined = browser.open(&mock.callback(&browser, None).await).await;
        declined.expect(403).says("did not sign you in");
        assert!(Logs::take().contains("access_denied"), "{}", provider.name);

        let callback = mock.callback(&browser, Some(&kim())).await;
        browser.open(&callback).await.expect(303);
        browser.open(&callback).await.expect(403).says("did not accept this sign-in");

        let server = server.restart_with(&mock.with_secret("mistyped")).await;
        let page = mock.sign_in(&server, &kim()).await.expect(403).says("operator");
        let (_, body) = (provider.bad_client)();
        let code = body["error"].as_str().or(body["error_code"].as_str()).unwrap();
        assert!(Logs::take().contains(code) && !page.text.contains(code), "{}", provider.name);
    }
}

#[tokio::test]
async fn a_google_domain_admits_only_the_accounts_that_it_manages() {
    let mock = Mock::start(&GOOGLE, Oidc).await;
    let server = mock.server("").await;
    let started = Browser::new(&server).open("/account/oidc").await;
    for manager in [None, Some("example.org"), Some("")] {
        let former = Person::new("eve-1", ADA).managed_by(manager);
        mock.sign_in(&server, &former).await.expect(403).says("Google account");
    }
    assert_eq!(links(&server).await, 0);
    mock.sign_in(&server, &Person::new("ada-1", ADA).managed_by(Some("Example.COM")))
        .await
        .expect(200);
    assert_eq!(links(&server).await, 1);
    assert_eq!(started.redirect_param("hd").unwrap(), "*");

    let more = "['example.com', ' @Example.NET', 'gmail.com']";
    let server =
        server.restart_with(&mock.with_secret(SECRET).replace("[\"example.com\"]", more)).await;
    assert_eq!(Browser::new(&server).open("/account/oidc").await.redirect_param("hd"), None);
    let on_secondary_domain =
        Person::new("lee-1", "lee@example.net").managed_by(Some("example.com"));
    mock.sign_in(&server, &on_secondary_domain).await.expect(200);
    mock.sign_in(&server, &Person::new("max-1", "max@gmail.com").managed_by(None))
        .await
        .expect(200);
    let unlisted = Person::new("eve-2", "eve@example.org").managed_by(Some("example.com"));
    mock.sign_in(&server, &unlisted).await.expect(403).says("not allowed");
}

#[tokio::test]
async fn a_personal_google_account_is_never_linked_by_an_address_that_google_does_not_host() {
    let personal = Person::new("eve-1", ADA).managed_by(None);
    let mock = Mock::start(&GOOGLE, Oidc).await;
    let server = mock.server(&format!("allow_emails = ['{ADA}']")).await;
    mock.sign_in(&server, &personal).await.expect(200);
    assert_eq!(links(&server).await, 0);

    let mock = Mock::start(&GOOGLE, JwtIssuer).await;
    let server = mock.server("emails_are_verified = true").await;
    for (person, email) in [
        (personal, Value::Null),
        (Person::new("eve-2", ADA).managed_by(Some("example.org")), Value::Null),
        (Person::new("max-1", "max@Gmail.com").managed_by(None), json!("max@gmail.com")),
        (Person::new("ada-1", ADA), json!(ADA)),
    ] {
        let account = server.get_as(&mock.user_token(&person), ME).await.expect(200);
        assert_eq!(account.json()["email"], email, "{}", person.id);
    }
}

#[tokio::test]
async fn only_google_may_name_itself_without_a_scheme() {
    let mock = Mock::start(&GOOGLE, JwtIssuer).await;
    let (server, claims) = (mock.server("").await, (GOOGLE.user_token)(&kim()));
    let legacy = with(&claims, json!({"iss": "accounts.google.com"}));
    assert_eq!(
        me(&mock, &server, &legacy).await.expect(200).field("id"),
        me(&mock, &server, &claims).await.field("id")
    );

    let mock = Mock::start(&KEYCLOAK, JwtIssuer).await;
    let server = mock.server("").await;
    for issuer in ["keycloak.example.com/realms/acme", "accounts.google.com"] {
        let claims = with(&(KEYCLOAK.user_token)(&kim()), json!({"iss": issuer}));
        me(&mock, &server, &claims).await.expect(401);
    }
}

#[tokio::test]
async fn no_setting_overrules_a_provider_that_calls_an_email_unverified() {
    let impostor = Person::new("eve-1", ADA).unverified();
    for provider in ALL {
        let mock = Mock::start(provider, Oidc).await;
        let server = mock.server("emails_are_verified = true").await;
        mock.sign_in(&server, &impostor).await.expect(403).says("not verified");
    }

    let mock = Mock::start(&ENTRA, JwtIssuer).await;
    let server = mock.server("emails_are_verified = true").await;
    for (changes, email) in [
        (json!({"xms_edov": false}), Value::Null),
        (json!({"xms_edov": "0"}), Value::Null),
        (json!({"xms_edov": false, "email_verified": true}), Value::Null),
        (json!({"xms_edov": true, "email_verified": false}), Value::Null),
        (json!({"xms_edov": "1", "sub": "ada-1"}), json!(ADA)),
    ] {
        let claims = with(&(ENTRA.user_token)(&impostor), changes);
        assert_eq!(
            me(&mock, &server, &claims).await.expect(200).json()["email"],
            email,
            "{claims}"
        );
    }
}

#[tokio::test]
async fn a_supabase_oauth_app_cannot_act_as_its_user_unless_it_is_listed() {
    let app = "0b1c2d3e-aaaa-4bbb-8ccc-0123456789ab";
    let mock = Mock::start(&SUPABASE, JwtIssuer).await;
    let (server, token) = (mock.server("").await, supabase::app_token(&kim(), app));
    for claims in [token.clone(), with(&token, json!({"aal": null, "session_id": null}))] {
        let jwt = mock.sign(&claims);
        let minted = server.post_as(&jwt, "/api/v1/api-keys", json!({"name": "x"})).await;
        minted.refused(401, "invalid_token", "allow_clients");
    }
    for role in ["anon", "service_role"] {
        let claims = with(&(SUPABASE.user_token)(&kim()), json!({"role": role}));
        me(&mock, &server, &claims).await.refused(401, "invalid_token", "role");
    }

    let server = mock.server(&format!("allow_clients = [' {} ']", app.to_uppercase())).await;
    let login = with(&(SUPABASE.user_token)(&kim()), json!({"role": "editor"}));
    assert_eq!(
        me(&mock, &server, &token).await.field("id"),
        me(&mock, &server, &login).await.field("id")
    );
    me(&mock, &server, &supabase::app_token(&kim(), "another")).await.expect(401);

    // A hook may change the audience, and a project may be served from any path.
    let moved = mock.configuration.replace("\"authenticated\"", "'our-api'");
    let server = server.restart_with(&moved).await;
    let claims = with(&token, json!({"aud": "our-api"}));
    me(&mock, &server, &claims).await.refused(401, "invalid_token", "allow_clients");
}

#[tokio::test]
async fn a_machine_that_nobody_let_in_gets_no_account_unless_its_client_is_listed() {
    let app = entra::app_token();
    for (provider, token, was_let_in) in [
        (&GOOGLE, google::service_account_token(), false),
        (&ENTRA, with(&app, json!({"idtyp": "app", "azpacr": null})), false),
        (&ENTRA, with(&app, json!({"roles": []})), false),
        (&ENTRA, with(&app, json!({"roles": ["Notes.Read"]})), true),
        (&AUTH0, auth0::machine_token(), true),
        (&KEYCLOAK, keycloak::service_account_token(), true),
        (&OKTA, okta::machine_token(), true),
    ] {
        let mock = Mock::start(provider, JwtIssuer).await;
        let no_list = mock.configuration.split("allow_clients").next().unwrap();
        let server = Server::with(no_list).await;
        let unlisted = me(&mock, &server, &token).await;
        if was_let_in {
            unlisted.expect(200);
        } else {
            unlisted.refused(401, "invalid_token", "machine");
        }

        let server = server.restart_with(&format!("{no_list}allow_clients = ['another']")).await;
        me(&mock, &server, &token).await.refused(401, "invalid_token", "allow_clients");
        let client = token.get("azp").unwrap_or(&token["cid"]);
        let server = server.restart_with(&format!("{no_list}allow_clients = [{client}]")).await;
        me(&mock, &server, &token).await.expect(200);
    }
}

#[tokio::test]
async fn other_issuers_clients_pass_until_the_operator_lists_some() {
    let mock = Mock::start(&AUTH0, JwtIssuer).await;
    let listing = mock.server("").await;
    let open = Server::with(mock.configuration.split("allow_clients").next().unwrap()).await;
    let claims = with(&(AUTH0.user_token)(&kim()), json!({"azp": null}));
    for claim in ["azp", "client_id", "appid"] {
        me(&mock, &listing, &with(&claims, json!({claim: AUTH0.client_id}))).await.expect(200);
        let others = with(&claims, json!({claim: AUTH0.client_id.to_lowercase()}));
        me(&mock, &open, &others).await.expect(200);
        me(&mock, &listing, &others).await.refused(401, "invalid_token", "allow_clients");
    }
}

#[tokio::test]
async fn a_token_that_was_signed_for_another_purpose_is_no_user_jwt() {
    let mock = Mock::start(&KEYCLOAK, JwtIssuer).await;
    let server = mock.server("").await;
    let id_token = (KEYCLOAK.id_token)(&kim());
    let untyped = with(&id_token, json!({"typ": null}));
    let shared = with(&untyped, json!({"aud": ["wiki", "keyward"], "nonce": "n"}));
    let logout = json!({"http://schemas.openid.net/event/backchannel-logout": {}});
    for (claims, reason) in [
        (with(&id_token, json!({"aud": ["wiki", "keyward"]})), "ID token"),
        (shared.clone(), "ID token"),
        (with(&shared, json!({"nonce": null, "at_hash": "h"})), "ID token"),
        (with(&untyped, json!({"events": logout})), "not an access token"),
        (with(&untyped, json!({"typ": "Logout"})), "not an access token"),
        (with(&untyped, json!({"typ": "Refresh"})), "not an access token"),
        (with(&untyped, json!({"typ": "Offline"})), "not an access token"),
        (with(&untyped, json!({"cnf": {"jkt": "thumbprint"}})), "bound to"),
    ] {
        me(&mock, &server, &claims).await.refused(401, "invalid_token", reason);
    }
    me(&mock, &server, &id_token).await.expect(200);
    me(&mock, &server, &with(&shared, json!({"scope": "notes"}))).await.expect(200);
    me(&mock, &server, &with(&untyped, json!({"events": {"launch": "host"}}))).await.expect(200);

    let server = mock.server("allow_clients = ['keyward', 'wiki']").await;
    me(&mock, &server, &shared).await.expect(200);
}
