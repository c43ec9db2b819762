//! Parsing, redaction, and wrong pairings.

use keyward_sdk::{
    AgentKey, Client, ErrorKind, Login, McpToken, OrganizationKey, Profile, UserJwt, UserKey,
};

use crate::support::*;

#[test]
fn what_pasting_adds_does_not_break_a_key() {
    for pasted in [
        "KEY\n",
        "KEY\r\n",
        "  KEY\t",
        "\"KEY\"",
        "'KEY'\n",
        "“KEY”",
        "\u{feff}KEY",
        "Bearer KEY",
        "bearer  KEY",
        "\"Bearer KEY\"",
        "Bearer \"KEY\"",
        "Authorization: Bearer KEY",
    ] {
        let key: UserKey = pasted.replace("KEY", USER_KEY).parse().unwrap();
        assert_eq!(key.expose(), USER_KEY, "{pasted:?}");
    }
}

#[test]
fn a_credential_of_another_kind_is_refused_with_what_it_is_for() {
    for (error, says) in [
        (
            AGENT_KEY.parse::<UserKey>().unwrap_err(),
            "an agent key, which works only on the A2A surface",
        ),
        (
            USER_KEY.parse::<AgentKey>().unwrap_err(),
            "a user key, which works only on the API surface",
        ),
        (GRIDOS_KEY.parse::<OrganizationKey>().unwrap_err(), "a user key"),
        (B3OS_KEY.parse::<UserJwt>().unwrap_err(), "an organization key"),
        (USER_KEY.parse::<McpToken>().unwrap_err(), "a user key"),
        (JWT.parse::<UserKey>().unwrap_err(), "on the gateway and API surfaces"),
        (UserKey::custom(AGENT_KEY).unwrap_err(), "an agent key"),
    ] {
        assert!(error.to_string().contains(says), "{error}");
    }
}

#[test]
fn a_mangled_key_is_refused_with_the_cause_and_is_not_quoted() {
    let utf16: String = USER_KEY.chars().flat_map(|c| [c, '\0']).collect();
    for (text, says) in [
        (" \n", "empty"),
        (&USER_KEY[..40], "copied whole"),
        (&GRIDOS_KEY[..40], "32 letters"),
        (&USER_KEY[4..], "known prefix"),
        (&format!("{USER_KEY}\nX-Other: 1"), "line break"),
        (&format!("{USER_KEY}é"), "ASCII"),
        (&utf16, "UTF-16"),
        (&USER_KEY.repeat(1000), "16 KiB"),
    ] {
        let error = text.parse::<UserKey>().unwrap_err().to_string();
        assert!(error.contains(says) && !error.contains("0123456789"), "{error}");
    }
}

#[tokio::test]
async fn no_secret_reaches_debug_or_the_log() {
    let (gateway, log) = (Gateway::start(), Log::capture());
    let builder = gateway.builder().agent_key("notes", AGENT_KEY.parse().unwrap());
    let mut shown = format!("{builder:?} {:?}", Login::password("ada@example.com", PASSWORD));
    let client = gateway.login(builder).await;
    gateway
        .fail(1, || Fault::Instead(Reply::json(503, r#"{"detail":"cannot look up refresh-1"}"#)));
    gateway.clock.advance(minutes(61));
    let request = client.api().get("/x?token=in-the-query");
    shown += &format!("{request:?}");
    shown += &format!(
        "{:?} {client:?} {:?} {}",
        request.send().await,
        client.user_jwt().await,
        log.text()
    );
    assert!(
        shown.contains("cannot look up [redacted]") && shown.contains("refreshed the login"),
        "{shown}"
    );
    for secret in [
        PASSWORD,
        &AGENT_KEY[4..],
        "access-1",
        "access-2",
        "refresh-1",
        "refresh-2",
        "in-the-query",
    ] {
        assert!(!shown.contains(secret), "{secret} is in {shown}");
    }
}

#[tokio::test]
async fn a_server_cannot_put_a_secret_or_an_escape_code_in_an_error() {
    let echo = format!(r#"{{"detail":"\u001b[2Jbad\nkey {USER_KEY}"}}"#);
    let mock = Mock::script([Reply::json(401, echo), Reply::json(200, format!("{USER_KEY:?}"))]);
    let client = keyed(&mock).build().unwrap();
    fails(client.api().get("/x").send().await, ErrorKind::Unauthorized, " [2Jbad key [redacted]");
    let unreadable = client.api().get("/x").send().await.unwrap().json::<u32>().await;
    assert!(
        !format!("{:?}", fails(unreadable, ErrorKind::Protocol, "expected u32")).contains("oag_")
    );
}

#[tokio::test]
async fn a_handle_without_its_own_credential_sends_nothing() {
    let mock = Mock::script([]);
    let client = keyed(&mock).agent_key("notes", AGENT_KEY.parse().unwrap()).build().unwrap();
    fails(
        client.gateway().get("/x").send().await,
        ErrorKind::LoginRequired,
        "only on the API surface",
    );
    fails(client.a2a("other").send("hi").await, ErrorKind::WrongCredential, "agent's own key");
    let client = builder(Profile::beeos(), &mock)
        .agent_key("notes", AGENT_KEY.parse().unwrap())
        .build()
        .unwrap();
    fails(client.api().get("/x").send().await, ErrorKind::LoginRequired, "only on the A2A surface");
    assert!(mock.seen().is_empty());
}

#[test]
fn one_platforms_key_is_not_sent_to_another() {
    for builder in [
        Client::builder(Profile::gridos()).user_key(USER_KEY.parse().unwrap()),
        Client::builder(Profile::beeos()).user_key(GRIDOS_KEY.parse().unwrap()),
        Client::builder(Profile::beeos()).organization_key(B3OS_KEY.parse().unwrap()),
        Client::builder(Profile::b3os()).user_key(USER_KEY.parse().unwrap()),
        Client::builder(Profile::b3os()).agent_key("notes", AGENT_KEY.parse().unwrap()),
    ] {
        fails(builder.build(), ErrorKind::WrongCredential, "for another platform");
    }
}

#[test]
fn contradictory_settings_fail_at_build() {
    let keyed = || {
        Client::builder(Profile::keyward("http://localhost")).user_key(USER_KEY.parse().unwrap())
    };
    fails(
        keyed().organization_key(B3OS_KEY.parse().unwrap()).build(),
        ErrorKind::Config,
        "not both",
    );
    fails(keyed().anonymous().build(), ErrorKind::Config, "anonymous");
    fails(keyed().organization("a\nb").build(), ErrorKind::Config, "control character");
    let fixed =
        keyed().user_jwt(JWT.parse().unwrap()).on_login_required(|| async { Err("unused".into()) });
    fails(fixed.build(), ErrorKind::Config, "never replaced");
}

#[tokio::test]
async fn each_platforms_variables_give_its_key_and_host() {
    let mock = Mock::new(|_| Reply::ok());
    // Should a variable be missed, the request must still stay on this machine.
    let unused = Mock::script([]);
    for (profile, key_name, url_name, key) in [
        (Profile::beeos(), "BEEOS_API_KEY", "BEEOS_API_URL", USER_KEY),
        (Profile::gridos(), "GRIDOS_API_KEY", "GRIDOS_URL", GRIDOS_KEY),
        (Profile::b3os(), "B3OS_API_KEY", "B3OS_SERVER_URL", B3OS_KEY),
        (Profile::keyward(""), "KEYWARD_API_KEY", "KEYWARD_URL", B3OS_KEY),
        (Profile::keyward(""), "KEYWARD_API_KEY", "KEYWARD_URL", "notes_0123"),
        (Profile::custom(""), "KEYWARD_API_KEY", "KEYWARD_URL", "own-form"),
    ] {
        let variables =
            [(key_name, format!("\"{key}\"\r\n")), (url_name, format!("{}/\r\n", mock.url))];
        let lookup =
            |name: &str| variables.iter().find(|pair| pair.0 == name).map(|pair| pair.1.clone());
        builder(profile, &unused)
            .env_from(lookup)
            .build()
            .unwrap()
            .api()
            .get("/x")
            .send()
            .await
            .unwrap();
        assert_eq!((&*mock.last().line, mock.last().bearer()), ("GET /x", Some(key)));
    }
    let wrong = builder(Profile::beeos(), &unused)
        .env_from(|name| name.ends_with("KEY").then(|| AGENT_KEY.into()));
    fails(
        wrong.build(),
        ErrorKind::WrongCredential,
        "BEEOS_API_KEY: not a valid user key: it is an agent key",
    );
}

#[test]
fn a_login_and_an_mcp_token_are_not_taken_for_each_other() {
    use base64::Engine;
    let jwt = |header: &str, claims: &str| {
        [header, claims, "sig"]
            .map(|it| base64::prelude::BASE64_URL_SAFE_NO_PAD.encode(it))
            .join(".")
    };
    let error = JWT.parse::<McpToken>().unwrap_err().to_string();
    assert!(error.contains("looks like a user JWT"), "{error}");
    McpToken::custom(JWT).unwrap();
    for header in [r#"{"typ":"at+jwt"}"#, r#"{"typ":"application/AT+JWT"}"#] {
        let error = jwt(header, "{}").parse::<UserJwt>().unwrap_err().to_string();
        assert!(error.contains("looks like an MCP access token"), "{error}");
        jwt(header, "{}").parse::<McpToken>().unwrap();
    }
    // Many issuers' access tokens are not marked.
    jwt(r#"{"typ":"JWT"}"#, r#"{"azp":"app"}"#).parse::<McpToken>().unwrap();
}

#[tokio::test]
async fn a_variable_does_not_move_a_surface_that_has_its_own_url() {
    let [main, api, placed] = [(); 3].map(|()| Mock::new(|_| Reply::ok()));
    let lookup = |name: &str| match name {
        "KEYWARD_URL" => Some(main.url.clone()),
        "KEYWARD_API_URL" => Some(api.url.clone()),
        _ => None,
    };
    let plain = Profile::keyward(&main.url);
    let own = plain.clone().surface_url(keyward_sdk::Surface::Api, &placed.url);
    for profile in [plain, own] {
        let client = Client::builder(profile).env_from(lookup).anonymous().build().unwrap();
        client.api().get("/x").send().await.unwrap();
    }
    assert_eq!([main, api, placed].map(|mock| mock.seen().len()), [0, 1, 1]);
}

#[test]
fn a_key_in_an_applications_configuration_is_checked_and_never_shown() {
    #[derive(Debug, serde::Deserialize)]
    struct Settings {
        key: UserKey,
    }
    let read = |key: &str| serde_json::from_value::<Settings>(serde_json::json!({"key": key}));

    let settings = read(&format!("Bearer {USER_KEY}\n")).unwrap();
    assert_eq!(settings.key.expose(), USER_KEY);
    assert!(!format!("{settings:?}").contains("0123"));
    for (wrong, says) in [(AGENT_KEY, "it is an agent key"), (&USER_KEY[..40], "copied whole")] {
        let error = read(wrong).unwrap_err().to_string();
        assert!(error.contains(says) && !error.contains("0123"), "{error}");
    }
}

#[tokio::test]
async fn of_a_variable_and_an_explicit_key_the_later_call_wins() {
    let mock = Mock::new(|_| Reply::ok());
    let start = || builder(Profile::keyward(""), &mock);
    let set = |key: &'static str| move |name: &str| name.ends_with("KEY").then(|| key.into());
    let own = || USER_KEY.parse().unwrap();
    for (builder, sent) in [
        (start().user_key(own()).env_from(set(GRIDOS_KEY)), GRIDOS_KEY),
        (start().user_key(own()).env_from(set(B3OS_KEY)), B3OS_KEY),
        (start().user_key(own()).env_from(set("")), USER_KEY),
        (start().env_from(set(B3OS_KEY)).user_key(own()), USER_KEY),
        (start().env_from(set("not a key")).user_key(own()), USER_KEY),
    ] {
        builder.build().unwrap().api().get("/x").send().await.unwrap();
        assert_eq!(mock.last().bearer(), Some(sent));
    }
}
