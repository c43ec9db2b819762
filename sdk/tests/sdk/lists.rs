//! Each way of paging in the OpenAPI files of BeeOS and B3OS, and lists that cannot be completed.

use futures_util::{StreamExt, TryStreamExt};
use keyward_sdk::{ErrorKind, Profile, Result};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::support::*;

#[derive(Debug, Deserialize)]
struct Item {
    id: usize,
}

/// The items of a list of five, from after `skipped` on.
fn rows(skipped: usize, size: usize) -> Vec<Value> {
    (1..=5).skip(skipped).take(size).map(|id| json!({"id": id})).collect()
}

fn number(seen: &Seen, name: &str) -> Option<usize> {
    seen.query(name).map(|text| text.parse().unwrap())
}

fn wrapped(data: Value) -> Reply {
    Reply::json(200, json!({"success": true, "data": data}))
}

fn counted(rows: impl Into<Value>, total: u64) -> Reply {
    Reply::json(200, json!({"success": true, "data": rows.into(), "total": total}))
}

async fn ids(profile: Profile, mock: &Mock, path: &str) -> Result<Vec<usize>> {
    let items: Vec<Item> = signed_in(profile, mock).api().get(path).list().await?;
    Ok(items.into_iter().map(|item| item.id).collect())
}

#[tokio::test]
async fn beeos_instances_are_paged_by_number_from_zero() {
    for (query, expected, requests) in [
        ("", &[1, 2, 3, 4, 5][..], 3),
        ("?pageSize=2&status=running", &[1, 2, 3, 4, 5], 3),
        ("?pageSize=5", &[1, 2, 3, 4, 5], 1),
        ("?page=1&pageSize=2", &[3, 4, 5], 2),
        ("?page=1", &[3, 4, 5], 3),
        ("?page=9&pageSize=2", &[], 1),
    ] {
        let mock = Mock::new(|seen| {
            let size = number(seen, "pageSize").unwrap_or(2);
            counted(rows(number(seen, "page").unwrap_or(0) * size, size), 5)
        });
        let path = format!("/api/v1/instances{query}");
        assert_eq!(ids(Profile::beeos(), &mock, &path).await.unwrap(), expected, "{query}");
        assert_eq!(mock.seen().len(), requests, "{query}");
        assert_eq!(mock.last().query("status").is_some(), query.contains("status"));
    }
}

#[tokio::test]
async fn beeos_agents_are_paged_by_offset_to_their_total() {
    let mock = Mock::new(|seen| counted(rows(number(seen, "offset").unwrap_or(0), 2), 5));
    let list = async |path| ids(Profile::beeos(), &mock, path).await.unwrap();
    assert_eq!(list("/api/v1/agents?limit=2").await, [1, 2, 3, 4, 5]);
    assert_eq!(mock.last().line, "GET /api/v1/agents?limit=2&offset=4");
    assert_eq!(list("/api/v1/agents?offset=3").await, [4, 5]);
    assert_eq!(mock.seen().len(), 4);
}

#[tokio::test]
async fn beeos_tasks_and_conversations_follow_next_since_even_past_an_empty_page() {
    for (name, end) in [("tasks", json!("")), ("conversations", Value::Null)] {
        let mock = Mock::new(move |seen| match seen.query("since").as_deref() {
            None => wrapped(json!({name: rows(0, 2), "next_since": "a+b"})),
            // The route filters a page after it has been cut.
            Some("a+b") => wrapped(json!({name: null, "next_since": "c"})),
            _ => wrapped(json!({name: rows(2, 3), "next_since": end})),
        });
        let path = format!("/api/v1/agents/a/{name}");
        assert_eq!(ids(Profile::beeos(), &mock, &path).await.unwrap(), [1, 2, 3, 4, 5]);
    }
}

#[tokio::test]
async fn beeos_messages_end_by_has_more_though_a_cursor_remains() {
    let mock = Mock::new(|seen| {
        let since = number(seen, "since").unwrap_or(0);
        let next = (since + 2).min(5);
        wrapped(json!({"messages": rows(since, 2), "latest_offset": 5,
            "next_since": next.to_string(), "has_more": next < 5}))
    });
    let path = "/api/v1/agents/a/conversations/c/messages?since=1";
    assert_eq!(ids(Profile::beeos(), &mock, path).await.unwrap(), [2, 3, 4, 5]);
    assert_eq!(mock.seen().len(), 2);
}

#[tokio::test]
async fn beeos_operations_follow_next_cursor_with_no_envelope() {
    let mock = Mock::new(|seen| match seen.query("cursor") {
        None => Reply::json(200, json!({"operations": rows(0, 3), "nextCursor": "c1"})),
        Some(_) => Reply::json(200, json!({"operations": rows(3, 3)})),
    });
    let path = "/api/v1/instances/i/operations";
    assert_eq!(ids(Profile::beeos(), &mock, path).await.unwrap(), [1, 2, 3, 4, 5]);
}

#[tokio::test]
async fn each_b3os_page_is_followed_by_offset() {
    let shapes: [fn(Value) -> Value; 4] = [
        // As on its introduction page.
        |page| json!({"success": true, "data": page["items"], "hasMore": page["hasMore"]}),
        |page| json!({"code": 200, "message": "success", "data": page, "requestId": "abc-123"}),
        |page| page,
        |page| json!({"code": 200, "data": {"pages": page["items"], "total": 5}}),
    ];
    for shape in shapes {
        let mock = Mock::new(move |seen| {
            let offset = number(seen, "offset").unwrap_or(0);
            let page = json!({"items": rows(offset, 2), "limit": 2, "offset": offset, "hasMore": offset < 3});
            Reply::json(200, shape(page))
        });
        assert_eq!(ids(Profile::b3os(), &mock, "/v1/x").await.unwrap(), [1, 2, 3, 4, 5]);
    }
}

#[tokio::test]
async fn each_way_of_saying_that_a_list_is_empty_is_read() {
    for (profile, reply) in [
        (Profile::beeos(), Reply::json(204, "")),
        (Profile::beeos(), counted(Value::Null, 0)),
        (Profile::beeos(), wrapped(json!({"webhooks": null}))),
        (Profile::b3os(), Reply::json(200, r#"{"code":200,"message":"success"}"#)),
        (Profile::b3os(), Reply::json(200, r#"{"code":0,"data":{"hasMore":false,"limit":20}}"#)),
        (Profile::gridos(), Reply::json(200, r#"{"keys":[]}"#)),
    ] {
        assert!(ids(profile, &Mock::script([reply]), "/x").await.unwrap().is_empty());
    }
}

#[tokio::test]
async fn a_list_is_never_partial_or_repeated() {
    let cursor = |next| wrapped(json!({"tasks": [], "next_since": next}));
    let tasks = |rows, next| wrapped(json!({"tasks": rows, "next_since": next}));
    let linked = wrapped(json!([])).header("link", r#"</x?p=2>; rel="next""#);
    let (broken, changed) = (ErrorKind::Protocol, ErrorKind::TryLater);
    for (replies, kind, says) in [
        (vec![counted(rows(0, 2), 4), counted(rows(0, 2), 4)], broken, "same page twice"),
        (vec![counted(rows(0, 2), 4), counted(rows(9, 2), 4)], broken, "gives none"),
        (vec![counted(rows(0, 2), 4), counted(rows(1, 2), 5)], changed, "came twice"),
        (vec![counted(rows(0, 2), 5), counted(rows(3, 2), 4)], changed, "became shorter"),
        (vec![cursor("a"), cursor("b"), cursor("a")], broken, "same cursor twice"),
        (vec![cursor("a"), wrapped(json!({"has_more": true}))], broken, "gives no cursor"),
        (vec![cursor("a"), Reply::error(403, "forbidden")], ErrorKind::Forbidden, "403"),
        (vec![wrapped(json!({"rows": [], "nextPageToken": "t"}))], broken, "goes on"),
        (vec![tasks(rows(0, 2), "a"), tasks(rows(0, 2), "b")], broken, "same page twice"),
        (vec![tasks(rows(0, 2), "a"), tasks(rows(1, 2), "")], changed, "came twice"),
        (vec![wrapped(json!({"results": rows(0, 2), "totalHits": 5}))], broken, "goes on"),
        (vec![linked], broken, "goes on"),
        (vec![wrapped(json!({"these": [], "those": []}))], broken, "not one list"),
        (vec![Reply::json(304, "")], broken, "no body"),
    ] {
        fails(ids(Profile::beeos(), &Mock::script(replies), "/x").await, kind, says);
    }
}

#[tokio::test]
async fn a_route_that_gives_only_its_newest_items_is_not_taken_for_complete() {
    let mock = Mock::new(|seen| {
        wrapped(json!({"deliveries": rows(0, number(seen, "limit").unwrap_or(50))}))
    });
    let path = "/api/v1/agents/a/tasks/t/webhooks/w/deliveries";
    assert_eq!(ids(Profile::beeos(), &mock, path).await.unwrap().len(), 5);
    let cut = ids(Profile::beeos(), &mock, &format!("{path}?limit=3")).await;
    fails(cut, ErrorKind::Protocol, "raise `limit`");
}

#[tokio::test]
async fn a_streamed_body_is_not_sent_empty_for_a_second_page() {
    let mock = Mock::script([counted(rows(0, 2), 5)]);
    let body = futures_util::stream::iter([Ok(b"filter".to_vec())]);
    let request = signed_in(Profile::beeos(), &mock).api().post("/x").body_stream(body);
    fails(request.list::<Item>().await, ErrorKind::InvalidRequest, "streamed body");
}

#[tokio::test]
async fn a_stream_asks_for_a_page_only_when_it_is_needed_and_has_no_limit() {
    let endless = Mock::new(|seen| {
        let offset = number(seen, "offset").unwrap_or(0);
        counted(json!([{"id": offset}, {"id": offset + 1}]), u64::MAX)
    });
    let api = signed_in(Profile::beeos(), &endless).api().clone();

    let mut items = api.get("/x").items::<Item>();
    assert!(endless.seen().is_empty());
    for (id, requests) in [(0, 1), (1, 1), (2, 2)] {
        assert_eq!(
            (items.try_next().await.unwrap().unwrap().id, endless.seen().len()),
            (id, requests)
        );
    }

    let far = api.get("/x").pages::<Item>().skip(1000).try_next().await.unwrap().unwrap();
    assert_eq!(far[0].id, 2000);
    fails(api.get("/x").list::<Item>().await, ErrorKind::Protocol, "1000 pages");
}

#[tokio::test]
async fn a_stream_ends_after_its_error() {
    let mock = Mock::script([counted(rows(0, 1), 2), Reply::error(403, "forbidden")]);
    let api = signed_in(Profile::beeos(), &mock).api().clone();
    let outcomes: Vec<_> = api.get("/x").items::<Item>().map(|it| it.is_ok()).collect().await;
    assert_eq!(outcomes, [true, false]);
    fails(api.get("no path").pages::<Item>().try_next().await, ErrorKind::InvalidRequest, "path");
}

#[tokio::test]
async fn a_route_that_counts_its_pages_from_one_is_read_to_its_end() {
    let mock = Mock::new(|seen| counted(rows((number(seen, "page").unwrap() - 1) * 2, 2), 5));
    let listed = ids(Profile::custom(""), &mock, "/x?page=1&pageSize=2").await;
    assert_eq!(listed.unwrap(), [1, 2, 3, 4, 5]);
}

#[tokio::test]
async fn another_services_route_is_not_taken_for_the_beeos_route_of_that_name() {
    let mock = Mock::new(|seen| counted(rows(number(seen, "offset").unwrap_or(0), 2), 5));
    let listed = ids(Profile::keyward(""), &mock, "/api/v1/instances").await;
    assert_eq!(listed.unwrap(), [1, 2, 3, 4, 5]);

    let all = Mock::script([wrapped((0..60).map(|id| json!({"id": id})).collect())]);
    assert_eq!(ids(Profile::keyward(""), &all, "/orders/deliveries").await.unwrap().len(), 60);
}

#[tokio::test]
async fn a_stream_of_new_cursors_and_no_items_ends() {
    let pages = (0..1001).map(|next| wrapped(json!({"tasks": [], "next_since": next})));
    let mock = Mock::script(pages);
    let mut items = signed_in(Profile::beeos(), &mock).api().get("/x").items::<Item>();
    fails(items.try_next().await, ErrorKind::Protocol, "no items");
}
