//! What is repeated, what is not, and how long things may take.

use std::time::Duration;

use keyward_sdk::{Client, ErrorKind, Profile};

use crate::support::*;

const BRIEF: Duration = Duration::from_millis(50);

#[tokio::test]
async fn back_off_grows_and_ends() {
    let (mock, clock) = (Mock::new(|_| Reply::error(503, "auth_unavailable")), TestClock::new());
    let client = keyed(&mock).clock(clock.clone()).build().unwrap();
    let error = fails(client.api().get("/x").send().await, ErrorKind::TryLater, "503");
    assert_eq!(
        (error.code(), mock.seen().len(), clock.waits().len()),
        (Some("auth_unavailable"), 4, 3)
    );
    for (wait, most) in clock.waits().into_iter().zip([250, 500, 1000]) {
        assert!((most / 2..=most).contains(&wait.as_millis()), "{wait:?}");
    }
}

#[tokio::test]
async fn retry_after_is_obeyed_and_a_long_one_is_left_to_the_caller() {
    let limited = |wait| Reply::error(429, "rate_limited").header("retry-after", wait);
    let dated =
        limited("Wed, 21 Oct 2015 07:28:05 GMT").header("date", "Wed, 21 Oct 2015 07:28:00 GMT");
    let (mock, clock) =
        (Mock::script([limited("7"), dated, Reply::ok(), limited("3600")]), TestClock::new());
    let client = keyed(&mock).clock(clock.clone()).build().unwrap();
    client.api().post("/x").send().await.unwrap();
    let error = fails(client.api().post("/x").send().await, ErrorKind::RateLimited, "429");
    assert_eq!(clock.waits(), [7, 5].map(Duration::from_secs));
    assert_eq!(error.retry_after(), Some(minutes(60)));
}

fn doubtful() -> [Reply; 4] {
    [
        Reply::lost(),
        Reply::json(503, "<html>"),
        Reply::error(502, "upstream_unavailable"),
        Reply::error(504, "upstream_timeout"),
    ]
}

#[tokio::test]
async fn a_post_that_may_have_been_carried_out_is_never_repeated() {
    for reply in doubtful().into_iter().chain([Reply::error(500, "internal")]) {
        let mock = Mock::script([reply, Reply::ok()]);
        fails(
            keyed(&mock).build().unwrap().api().post("/x").send().await,
            ErrorKind::OutcomeUnknown,
            "not repeated",
        );
        assert_eq!(mock.seen().len(), 1);
    }
    let silent = Mock::new(|_| Reply::never());
    let client = keyed(&silent).timeout(BRIEF).build().unwrap();
    fails(client.api().patch("/x").send().await, ErrorKind::OutcomeUnknown, "within 50ms");
}

#[tokio::test]
async fn an_idempotent_request_survives_the_same_faults() {
    for (first, second) in doubtful().into_iter().zip(doubtful()) {
        let client =
            keyed(&Mock::script([first, Reply::ok(), second, Reply::ok()])).build().unwrap();
        client.api().put("/x").send().await.unwrap();
        client.api().post("/x").idempotent().send().await.unwrap();
    }
}

#[tokio::test]
async fn a_post_that_was_refused_at_the_door_is_repeated_whole() {
    for code in ["auth_unavailable", "auth_transient", "refresh_transient", "session_unavailable"] {
        let mock = Mock::script([Reply::error(503, code), Reply::ok()]);
        keyed(&mock).build().unwrap().api().post("/x").body("data").send().await.unwrap();
        assert_eq!(mock.last().body, "data");
    }
}

#[tokio::test]
async fn a_post_that_never_connected_is_safe_to_repeat() {
    // Bound but not listening, so that the port is ours and refuses connections.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let (url, clock) = (format!("http://{}", socket.local_addr().unwrap()), TestClock::new());
    let client = Client::builder(Profile::keyward(url))
        .anonymous()
        .retries(2)
        .clock(clock.clone())
        .build()
        .unwrap();
    let error = fails(
        client.api().post("/x?token=hidden").send().await,
        ErrorKind::TryLater,
        "cannot connect",
    );
    assert!(!format!("{error:?}").contains("hidden"));
    assert_eq!(clock.waits().len(), 2);
}

#[tokio::test]
async fn a_streamed_body_is_not_replayed_empty_after_a_401() {
    let gateway = Gateway::start();
    let client = gateway.client().await;
    gateway.state().access.clear();
    let upload = || {
        client
            .api()
            .put("/x")
            .body_stream(futures_util::stream::iter([Ok(b"data".to_vec())]))
            .send()
    };
    fails(upload().await, ErrorKind::TryLater, "cannot be replayed");
    upload().await.unwrap();
    assert_eq!(
        (gateway.mock.count("PUT /x"), gateway.refreshes(), &*gateway.mock.last().body),
        (2, 1, "data")
    );
}

#[tokio::test]
async fn the_time_out_ends_a_stalled_body_but_not_a_stream() {
    let ((_stalled, first), (events, second)) =
        (Reply::stream("text/plain"), Reply::stream("text/plain"));
    let client = keyed(&Mock::script([first, second])).build().unwrap();
    let (stalled, stream) =
        (client.api().get("/x").send().await, client.api().get("/x").send().await);
    // From here tokio's clock jumps to the next timer whenever nothing else can run.
    tokio::time::pause();
    fails(stalled.unwrap().text().await, ErrorKind::Protocol, "did not end within 30s");
    let mut stream = stream.unwrap();
    let (chunk, ()) = tokio::join!(stream.chunk(), async {
        tokio::time::sleep(minutes(600)).await;
        tokio::time::resume();
        events.send("late".into()).unwrap();
    });
    assert_eq!(chunk.unwrap().unwrap(), b"late");
}

#[tokio::test]
async fn an_oversized_answer_is_refused_before_it_is_read() {
    let (_open, reply) = Reply::stream("text/plain");
    let client =
        keyed(&Mock::script([reply.header("content-length", "67108865")])).build().unwrap();
    fails(
        client.api().get("/x").send().await.unwrap().bytes().await,
        ErrorKind::Protocol,
        "larger than",
    );
}

#[tokio::test]
async fn reading_an_answer_leaves_its_connection_for_the_next_request() {
    let mock = Mock::new(|_| Reply::ok());
    let client = keyed(&mock).build().unwrap();
    for _ in 0..50 {
        assert_eq!(client.api().get("/x").send().await.unwrap().text().await.unwrap(), "{}");
    }
    // A request can race the return of the connection before it.
    assert!(mock.connections.load(std::sync::atomic::Ordering::SeqCst) < 5);
}
