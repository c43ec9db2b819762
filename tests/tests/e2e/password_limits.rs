//! Guessing is limited, and a stranger's guesses do not lock the owner out.

use futures_util::future::join_all;
use keyward_tests::*;
use serde_json::json;

const BEHIND_PROXY: &str = "trusted_proxies = ['127.0.0.1']";

/// The address is only ever a header's text.
async fn login(server: &Server, from: &str, email: &str, password: &str) -> Reply {
    let request = server.post("/api/v1/auth/login").header("x-forwarded-for", from);
    request.json(&json!({"email": email, "password": password})).reply().await
}

#[tokio::test]
async fn parallel_guesses_stop_at_ten_alike_for_real_and_unknown_emails() {
    let server = Server::with(BEHIND_PROXY).await;
    for email in [ADA, "nobody@example.com"] {
        let replies = join_all((0..25).map(|_| login(&server, "192.0.2.1", email, "wrong"))).await;
        assert_eq!(replies.iter().filter(|reply| reply.status == 422).count(), 10);
        let limited = login(&server, "192.0.2.1", &email.to_uppercase(), PASSWORD).await.refused(
            429,
            "rate_limited",
            "wrong passwords",
        );
        assert_eq!(limited.header("retry-after"), "900");
    }
    login(&server, "192.0.2.2", ADA, PASSWORD).await.expect(200);
    server.clock.advance(900);
    login(&server, "192.0.2.1", ADA, PASSWORD).await.expect(200);
}

#[tokio::test]
async fn right_passwords_are_never_counted() {
    let server = Server::start().await;
    for reply in join_all((0..25).map(|_| server.login(ADA, PASSWORD))).await {
        reply.expect(200);
    }
}

#[tokio::test]
async fn one_network_cannot_try_one_password_on_every_account() {
    let server = Server::with(BEHIND_PROXY).await;
    // An account that is known from there gets the same refusal, or that would show that it exists.
    login(&server, "2001:db8::1", BOB, PASSWORD).await.expect(200);
    for n in 0..100 {
        login(&server, &format!("2001:db8::{n}"), &format!("user{n}@example.com"), "wrong")
            .await
            .expect(422);
    }
    login(&server, "2001:db8::ffff", BOB, PASSWORD).await.refused(
        429,
        "rate_limited",
        "from this address",
    );
    login(&server, "2001:db8:1::1", BOB, PASSWORD).await.expect(200);
}

#[tokio::test]
async fn many_strangers_together_are_stopped_and_the_owner_still_gets_in() {
    let server = Server::with(BEHIND_PROXY).await;
    login(&server, "198.51.100.7", ADA, PASSWORD).await.expect(200);
    for n in 0..100 {
        login(&server, &format!("192.0.2.{n}"), ADA, "wrong").await.expect(422);
    }
    login(&server, "192.0.2.200", ADA, "wrong").await.refused(
        429,
        "rate_limited",
        "from new places",
    );
    login(&server, "198.51.100.7", ADA, PASSWORD).await.expect(200);
}

#[tokio::test]
async fn a_known_browser_gets_in_from_the_very_address_that_is_guessing() {
    let server = Server::start().await;
    let browser = Browser::signed_in(&server, ADA).await;
    let change = [("current", PASSWORD), ("password", PASSWORD)];
    browser
        .submit(&browser.open("/account/security").await, "Change password", &change)
        .await
        .expect(303);
    browser.submit(&browser.open("/account").await, "Sign out", &[]).await.expect(303);
    for n in 0..11 {
        // With no trusted proxy, the header earns a guesser nothing.
        login(&server, &format!("192.0.2.{n}"), ADA, "wrong").await.expect(if n < 10 {
            422
        } else {
            429
        });
    }
    for (browser, status) in [(Browser::new(&server), 429), (browser, 303)] {
        let page = browser.open("/account").await;
        browser
            .submit(&page, "Sign in", &[("email", ADA), ("password", PASSWORD)])
            .await
            .expect(status);
    }
}
