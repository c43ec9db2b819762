//! What a raw request can send, and what its answer shows.

use std::collections::BTreeMap;

use keyward_sdk::ErrorKind;
use keyward_sdk::reqwest::Method;
use serde::Serialize;

use crate::support::*;

#[derive(Serialize, Default)]
struct Filter {
    search: Option<&'static str>,
    limit: Option<u32>,
}

#[tokio::test]
async fn a_struct_becomes_a_query_or_a_form() {
    let mock = Mock::new(|_| Reply::ok());
    let client = keyed(&mock).build().unwrap();
    let filter = Filter { search: Some("a&b=ü #"), limit: None };

    client.api().get("/x?first=1").query_from(&filter).send().await.unwrap();
    client.api().get("/x").query_from(&Filter::default()).send().await.unwrap();
    assert_eq!(mock.lines(), ["GET /x?first=1&search=a%26b%3D%C3%BC+%23", "GET /x"]);

    client.api().post("/x").form(&filter).send().await.unwrap();
    assert_eq!(mock.last().header("content-type"), Some("application/x-www-form-urlencoded"));
    assert_eq!(mock.last().form(), [("search".into(), "a&b=ü #".into())].into());
}

#[tokio::test]
async fn what_a_query_or_a_form_cannot_hold_is_refused_unsent() {
    let mock = Mock::script([]);
    let api = keyed(&mock).build().unwrap().api().clone();
    let nested = BTreeMap::from([("ids", [1, 2])]);
    fails(api.get("/x").query_from(&nested).send().await, ErrorKind::InvalidRequest, "a query");
    fails(api.post("/x").form(&nested).send().await, ErrorKind::InvalidRequest, "a form");
    fails(api.request("no method", "/x").send().await, ErrorKind::InvalidRequest, "HTTP method");
    assert!(mock.seen().is_empty());
}

#[tokio::test]
async fn any_method_is_sent_and_the_answers_headers_are_kept() {
    let mock = Mock::new(|_| Reply::ok().header("x-request-id", "req_1"));
    let api = keyed(&mock).build().unwrap().api().clone();
    let answer = api.request_with(Method::HEAD, "/x").send().await.unwrap();
    assert_eq!(answer.headers()["x-request-id"], "req_1");
    api.request_with(Method::from_bytes(b"REPORT").unwrap(), "/x").send().await.unwrap();
    api.request("options", "/x").send().await.unwrap();
    assert_eq!(mock.lines(), ["HEAD /x", "REPORT /x", "OPTIONS /x"]);
}

/// With a generic parameter, neither call would compile.
#[tokio::test]
async fn a_methods_name_is_inferred_and_coerced_to_a_str() {
    let mock = Mock::new(|_| Reply::ok());
    let client = keyed(&mock).agent_key("notes", AGENT_KEY.parse().unwrap()).build().unwrap();
    let name = std::sync::Arc::new(String::from("PUT"));
    client.api().request((*name).as_ref(), "/x").send().await.unwrap();
    client.a2a("notes").request(&name, "/x").send().await.unwrap();
    assert_eq!(mock.lines(), ["PUT /x", "PUT /notes/x"]);
}
