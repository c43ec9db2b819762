//! How long a call may take.

use std::sync::Arc;
use std::time::Duration;

use keyward_sdk::model::NewKey;
use keyward_sdk::{Client, ClientBuilder, ErrorKind, Result};
use tokio::sync::Semaphore;

use crate::support::*;

/// Makes `call` to a server that answers after `seconds` of tokio's time.
async fn answered_after<T>(
    seconds: u64,
    adjust: fn(ClientBuilder) -> ClientBuilder,
    call: impl AsyncFnOnce(Client) -> Result<T>,
) -> Result<T> {
    let gate = Arc::new(Semaphore::new(0));
    let mock = Mock::script([Reply::json(200, r#"{"result":{}}"#).after(&gate)]);
    let builder = keyed(&mock).agent_key("notes", AGENT_KEY.parse().unwrap());
    let client = adjust(builder.user_jwt(JWT.parse().unwrap()).retries(0)).build().unwrap();
    let server = async {
        eventually(|| mock.seen().len() == 1).await;
        tokio::time::pause();
        tokio::time::sleep(Duration::from_secs(seconds)).await;
        tokio::time::resume();
        gate.add_permits(1);
    };
    tokio::join!(call(client), server).0
}

#[tokio::test]
async fn a_blocking_call_is_not_cut_before_beeos_would_end_it() {
    let invoke = async |client: Client| client.api().post("/api/v1/agents/a/invoke").send().await;
    let message = async |client: Client| client.a2a("notes").send("hi").await;
    answered_after(120, |it| it, invoke).await.unwrap();
    answered_after(120, |it| it, message).await.unwrap();
    fails(answered_after(131, |it| it, message).await, ErrorKind::OutcomeUnknown, "130s");

    let read = async |client: Client| client.api().get("/api/v1/agents").send().await;
    fails(answered_after(31, |it| it, read).await, ErrorKind::TryLater, "30s");
    let chosen = |builder: ClientBuilder| builder.timeout(Duration::from_secs(40));
    fails(answered_after(41, chosen, invoke).await, ErrorKind::OutcomeUnknown, "40s");
}

#[tokio::test]
async fn one_typed_call_can_have_a_time_out_of_its_own() {
    let patient = async |it: Client| it.a2a("notes").with_timeout(minutes(10)).send("hi").await;
    answered_after(500, |it| it, patient).await.unwrap();

    let brief = Duration::from_secs(20);
    let message = async |it: Client| it.with_timeout(brief).a2a("notes").send("hi").await;
    fails(answered_after(21, |it| it, message).await, ErrorKind::OutcomeUnknown, "20s");
    let mint =
        async |it: Client| it.with_timeout(brief).user_keys().create(NewKey::named("x")).await;
    fails(answered_after(21, |it| it, mint).await, ErrorKind::OutcomeUnknown, "20s");
}
