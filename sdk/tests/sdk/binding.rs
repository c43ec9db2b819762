//! A credential goes to its own origin and nowhere else.

use keyward_sdk::{Client, ErrorKind, Login, Profile, Surface};

use crate::support::*;

#[tokio::test]
async fn no_path_can_name_another_host() {
    let (home, other) = (Mock::new(|_| Reply::ok()), Mock::new(|_| Reply::ok()));
    let client = keyed(&home).build().unwrap();
    let host = other.url.trim_start_matches("http://");
    for path in
        ["http://HOST/x", "//HOST/x", "/\\HOST/x", "\\\\HOST", "@HOST/x", ".HOST", " /x", "x"]
    {
        fails(
            client.api().get(&path.replace("HOST", host)).send().await,
            ErrorKind::InvalidRequest,
            "single \"/\"",
        );
    }
    assert!(home.seen().is_empty());
    // URL parsers drop tabs and line ends, which would leave `//HOST`.
    for path in ["/\t/HOST/x", "/\n/HOST/x", "/..//HOST/x"] {
        client.api().get(&path.replace("HOST", host)).send().await.unwrap();
    }
    assert!(other.seen().is_empty());
}

#[tokio::test]
async fn a_credential_does_not_climb_out_of_its_base_path() {
    let mock = Mock::new(|_| Reply::ok());
    let client = Client::builder(Profile::beeos().url(format!("{}/tenant/", mock.url)))
        .user_key(USER_KEY.parse().unwrap())
        .agent_key("notes", AGENT_KEY.parse().unwrap());
    let client = client.build().unwrap();
    for path in ["/../other", "/%2e%2e/other", "/../tenant2"] {
        fails(client.api().get(path).send().await, ErrorKind::InvalidRequest, "stay under");
    }
    fails(
        client.a2a("notes").request("POST", "/../mail").send().await,
        ErrorKind::InvalidRequest,
        "stay under",
    );
    client.api().get("/x?a=1").query("b", "&=#").send().await.unwrap();
    assert_eq!(mock.lines(), ["GET /tenant/x?a=1&b=%26%3D%23"]);
}

#[tokio::test]
async fn an_id_stays_one_segment() {
    let mock = Mock::new(|_| Reply::ok());
    let client = signed_in(Profile::beeos(), &mock);
    client.agent_keys("a/../b").revoke("c?d#e%2f\\ é").await.unwrap();
    for id in ["", ".", ".."] {
        fails(
            client.user_keys().revoke(id).await,
            ErrorKind::InvalidRequest,
            "cannot be used as an id",
        );
    }
    fails(client.user_keys().revoke(USER_KEY).await, ErrorKind::InvalidRequest, "that is a key");
    assert_eq!(mock.lines(), ["DELETE /api/v1/agents/a%2F..%2Fb/keys/c%3Fd%23e%252f%5C%20%C3%A9"]);
}

#[tokio::test]
async fn a_redirect_takes_neither_a_key_nor_a_password_to_another_origin() {
    let other = Mock::new(|_| Reply::ok());
    for status in [301, 302, 303, 307, 308] {
        let target = format!("{}/x?secret=1", other.url);
        let home = Mock::new(move |_| Reply::redirect(status, &target));
        let client = keyed(&home).build().unwrap();
        let error = fails(client.api().get("/x").send().await, ErrorKind::Protocol, "goes only to");
        assert!(!error.to_string().contains("secret"));
        fails(
            client.login(Login::password("ada@example.com", PASSWORD)).await,
            ErrorKind::Protocol,
            "goes only to",
        );
    }
    assert!(other.seen().is_empty());
}

#[tokio::test]
async fn the_same_host_under_another_scheme_or_name_is_another_origin() {
    for target in ["https://HOST/x", "http://user@HOST/x", "http://localhost:PORT/x"] {
        let mock = Mock::new(move |seen| {
            let host = seen.header("host").unwrap();
            Reply::redirect(
                307,
                &target.replace("HOST", host).replace("PORT", host.split_once(':').unwrap().1),
            )
        });
        fails(
            keyed(&mock).build().unwrap().api().get("/x").send().await,
            ErrorKind::Protocol,
            "goes only to",
        );
        assert_eq!(mock.seen().len(), 1);
    }
}

#[tokio::test]
async fn redirects_within_the_origin_are_followed_but_not_forever() {
    let mock = Mock::script([
        Reply::redirect(307, "/b"),
        Reply::redirect(303, "/c"),
        Reply::ok(),
        Reply::redirect(302, "/d"),
    ]);
    let client = keyed(&mock).build().unwrap();
    client.api().post("/a").body("data").send().await.unwrap();
    let seen = mock.seen();
    let seen: Vec<_> =
        seen.iter().map(|seen| (&*seen.line, &*seen.body, seen.bearer().unwrap())).collect();
    assert_eq!(
        seen,
        [("POST /a", "data", USER_KEY), ("POST /b", "data", USER_KEY), ("GET /c", "", USER_KEY)]
    );
    fails(client.api().post("/a").send().await, ErrorKind::Protocol, "redirected to /d");

    let circle = Mock::new(|_| Reply::redirect(302, "/again"));
    fails(
        keyed(&circle).build().unwrap().api().get("/x").send().await,
        ErrorKind::Protocol,
        "too many times",
    );
}

#[test]
fn plain_http_off_loopback_needs_the_opt_in() {
    let builder = |url| Client::builder(Profile::keyward(url));
    for url in [
        "http://example.com",
        "http://localhost.example.com",
        "http://127.0.0.1.example.com",
        "http://192.0.2.1",
    ] {
        fails(builder(url).build(), ErrorKind::Config, "danger_allow_plain_http");
        builder(url).danger_allow_plain_http().build().unwrap();
    }
    for url in
        ["http://LOCALHOST:1", "http://127.0.0.2", "http://[::1]:1", " https://example.com/\n"]
    {
        builder(url).build().unwrap();
    }
    for (url, says) in [
        ("example.com", "https://"),
        ("localhost:9080", "https://"),
        ("https://a:b@example.com", "password"),
    ] {
        fails(builder(url).build(), ErrorKind::Config, says);
    }
    let supabase = Profile::gridos().supabase("http://example.com", "public");
    fails(Client::builder(supabase).build(), ErrorKind::Config, "Supabase: the URL");
}

#[tokio::test]
async fn each_host_sees_only_its_own_credential() {
    let [gateway, api, a2a] = [(); 3].map(|()| Mock::new(|_| Reply::json(200, r#"{"result":{}}"#)));
    let profile = Profile::beeos()
        .url(&gateway.url)
        .surface_url(Surface::Api, &api.url)
        .surface_url(Surface::A2a, &a2a.url);
    let client = Client::builder(profile)
        .user_jwt(JWT.parse().unwrap())
        .user_key(USER_KEY.parse().unwrap())
        .agent_key("notes", AGENT_KEY.parse().unwrap());
    let client = client.build().unwrap();
    client.gateway().get("/x").send().await.unwrap();
    client.api().get("/x").send().await.unwrap();
    client.a2a("notes").send("hi").await.unwrap();
    for (mock, credential) in [(gateway, JWT), (api, USER_KEY), (a2a, AGENT_KEY)] {
        assert_eq!((mock.seen().len(), mock.last().bearer()), (1, Some(credential)));
    }
}

#[tokio::test]
async fn headers_cannot_smuggle_a_credential_or_a_line() {
    let mock = Mock::script([]);
    let client = keyed(&mock).build().unwrap();
    for (name, value) in [
        ("Authorization", "x"),
        ("X-Agent-API-Key", "x"),
        ("Host", "x"),
        ("a", "b\r\nc: d"),
        ("a b", "c"),
    ] {
        fails(
            client.api().get("/x").header(name, value).send().await,
            ErrorKind::InvalidRequest,
            "header",
        );
    }
    assert!(mock.seen().is_empty());
}

#[tokio::test]
async fn a_supplied_client_is_used_unless_it_would_follow_redirects() {
    let mock = Mock::script([Reply::ok()]);
    let http = |policy| {
        reqwest::Client::builder().no_proxy().user_agent("mine").redirect(policy).build().unwrap()
    };
    for policy in [reqwest::redirect::Policy::default(), reqwest::redirect::Policy::limited(1)] {
        fails(keyed(&mock).http_client(http(policy)).build(), ErrorKind::Config, "Policy::none()");
    }
    let client = keyed(&mock).http_client(http(reqwest::redirect::Policy::none())).build().unwrap();
    client.api().get("/x").send().await.unwrap();
    assert_eq!(mock.last().header("user-agent"), Some("mine"));
}

#[tokio::test]
async fn an_invitation_is_not_shown_to_another_server() {
    let mock = Mock::script([Reply::json(200, r#"{"id":"o1","name":"Acme","slug":"acme"}"#)]);
    let client = signed_in(Profile::keyward(""), &mock);
    fails(
        client.accept_invitation("https://example.com/join?token=t").await,
        ErrorKind::WrongCredential,
        "is for https://example.com",
    );
    client.accept_invitation(&format!(" {}/join?token=t%2B1\n", mock.url)).await.unwrap();
    assert_eq!((mock.seen().len(), &*mock.last().body), (1, r#"{"token":"t+1"}"#));
}

#[tokio::test]
async fn a_supplied_clients_proxy_never_sees_plain_http_that_is_meant_for_this_machine() {
    let (mock, proxy) = (Mock::script([Reply::ok()]), Mock::new(|_| Reply::ok()));
    let http = reqwest::Client::builder().proxy(reqwest::Proxy::all(&proxy.url).unwrap());
    let http = http.redirect(reqwest::redirect::Policy::none()).build().unwrap();
    let client = keyed(&mock).http_client(http.clone()).build().unwrap();
    client.api().get("/x").send().await.unwrap();
    assert_eq!((mock.seen().len(), proxy.seen().len()), (1, 0));
    #[cfg(feature = "middleware")]
    fails(client.api().middleware(&http).map(drop), ErrorKind::Config, "no_proxy");
}
