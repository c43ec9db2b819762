use keyward_sdk::ErrorKind;

use crate::support::*;

fn http() -> reqwest::Client {
    reqwest::Client::builder()
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .build()
        .unwrap()
}

#[tokio::test]
async fn the_middleware_signs_only_its_own_surface_and_refreshes_after_a_401() {
    let (gateway, other) = (Gateway::start(), Mock::new(|_| Reply::error(401, "invalid_token")));
    let client = gateway.login(gateway.builder().organization("acme")).await;
    let stack = client.api().middleware(&http()).unwrap().build();
    stack.get(&other.url).send().await.unwrap();
    assert_eq!(
        (other.last().bearer(), other.last().header("x-org-id"), gateway.refreshes()),
        (None, None, 0)
    );

    gateway.state().access.clear();
    let answer = stack.post(format!("{}/x", gateway.mock.url)).body("data").send().await.unwrap();
    let seen = gateway.mock.last();
    assert_eq!(
        (answer.status().as_u16(), seen.bearer(), &*seen.body),
        (200, Some("access-2"), "data")
    );
    assert_eq!(seen.header("x-org-id"), Some("acme"));

    gateway.state().access.clear();
    let stream =
        reqwest::Body::wrap_stream(futures_util::stream::iter([std::io::Result::Ok("data")]));
    let error =
        stack.post(format!("{}/x", gateway.mock.url)).body(stream).send().await.unwrap_err();
    assert!(error.to_string().contains("cannot be replayed"), "{error}");
}

#[tokio::test]
async fn the_middleware_refuses_a_client_that_follows_redirects() {
    let client = keyed(&Mock::script([])).build().unwrap();
    fails(
        client.api().middleware(&reqwest::Client::new()).map(drop),
        ErrorKind::Config,
        "follows redirects",
    );
}
