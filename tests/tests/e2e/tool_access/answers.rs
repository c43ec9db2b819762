//! An upstream that forgives any spelling, and answers in any form.

use std::sync::{Arc, Mutex};

use axum::Router;
use axum::routing::any;
use reqwest::Method;

use super::*;

/// What the upstream answers to anything but a call: its `Content-Type`, its `Content-Encoding` and its body.
type Script = Arc<Mutex<Option<[String; 3]>>>;

const LIST: &str = r#"{"jsonrpc":"2.0","id":1,"result":{"tools":[{"name":"read","n":1.10},{"name":"delete_all"}],"cacheScope":"public"}}"#;

async fn start(rules: &str) -> (Server, Script, Arc<Mutex<Vec<String>>>) {
    let (script, ran) = (Script::default(), Arc::new(Mutex::new(Vec::new())));
    let shared = (script.clone(), ran.clone());
    let answer = async move |body: String| {
        let (script, ran) = shared;
        let json = |text: String| {
            (
                [
                    ("content-type", "application/json".to_owned()),
                    ("content-encoding", "identity".to_owned()),
                ],
                text,
            )
        };
        let request: Value = serde_json::from_str(&body).unwrap_or_default();
        if let Some([kind, coding, text]) = script.lock().unwrap().clone() {
            return ([("content-type", kind), ("content-encoding", coding)], text);
        }
        let result = match (request["method"].as_str(), request["params"]["cursor"].as_str()) {
            (Some("tools/list"), None) => {
                json!({"tools": [{"name": "read"}, {"name": "delete_all"}], "nextCursor": "2"})
            }
            (Some("tools/list"), Some("2")) => {
                json!({"tools": [{"name": "delete_one"}], "nextCursor": "3"})
            }
            (Some("tools/list"), _) => json!({"tools": [{"name": "Read_more"}, {"name": "shell"}]}),
            _ => {
                ran.lock().unwrap().push(body);
                json!({"content": []})
            }
        };
        json(json!({"jsonrpc": "2.0", "id": request["id"], "result": result}).to_string())
    };
    let url = spawn_app(Router::new().route("/mcp", any(answer))).await;
    let agent = format!(
        "limits.answer_bytes = 4096\n[[agents]]\nid = 'default'\naccess = 'everyone'\nmcp = '{url}/mcp'\n{rules}"
    );
    (Server::with(&agent).await, script, ran)
}

#[tokio::test]
async fn no_spelling_batch_or_header_gets_round_a_rule() {
    let (server, _, ran) = start(
        "tool_access = { 'delete_*' = 'owner', 'delete_one' = 'everyone', shell = 'nobody' }",
    )
    .await;
    let bob = Client::bare(&server, BOB).await;
    let call = |name: &str| {
        format!(r#"{{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{{"name":"{name}"}}}}"#)
    };
    let send =
        |body: String| bob.http(Method::POST).header("content-type", "application/json").body(body);

    let spellings = [
        "delete_one",
        "Delete_All",
        " delete_all",
        r"delete_all\u0000",
        r"\u0064elete_all",
        "delete-all",
        "ns/delete_all",
        "ｄelete_all",
        "ſhell",
        "",
    ];
    for name in spellings {
        send(call(name)).reply().await.expect(200).says("Unknown tool");
    }
    let read = call("read");
    for body in [
        call("shell").replace("tools/call", "TOOLS/CALL"),
        call("shell").replace("method", "Method").replace("params", "paramſ"),
    ] {
        send(body).reply().await.says("Unknown tool");
    }
    for body in [
        format!("[{read},{}]", call("shell")),
        format!("[{read}]"),
        call("shell").replace(r#""id":1,"#, ""),
        read.replace(r#""id":1,"#, ""),
        format!("{read}{}", call("shell")),
        read.replace(r#""read""#, r#""read","name":"shell""#),
        read.replace(r#""read""#, r#""read","NAME":"shell""#),
        read.replace(r#""read""#, r#"["shell"]"#),
        read.replace(r#""id":1"#, r#""params":{"name":"shell"}"#),
    ] {
        send(body).reply().await.expect(400);
    }
    let ping = r#"{"jsonrpc":"2.0","id":1,"method":"ping"}"#.to_owned();
    for request in [
        send(read.clone()).header("mcp-name", "shell"),
        send(read.clone()).header("mcp-name", "read").header("mcp-name", "=?base64?c2hlbGw=?="),
        send(ping).header("mcp-method", "tools/call").header("mcp-name", "shell"),
        bob.http(Method::GET).header("mcp-method", "tools/call").header("mcp-name", "shell"),
        send(read.clone()).header("content-encoding", "gzip"),
    ] {
        request.reply().await.expect(400);
    }
    bob.http(Method::PUT)
        .json(&serde_json::from_str::<Value>(&call("shell")).unwrap())
        .reply()
        .await
        .says("Unknown tool");
    assert_eq!(*ran.lock().unwrap(), [""; 0]);

    bob.call("Read_more").await;
    let ada = Client::bare(&server, ADA).await;
    ada.call("delete_one").await;
    ada.tool("shell", json!({})).reply().await.says("Unknown tool");
    assert_eq!(ran.lock().unwrap().len(), 2);
}

#[tokio::test]
async fn each_page_is_filtered_and_an_allow_list_takes_names_as_written() {
    let (server, ..) =
        start("other_tools = 'nobody'\ntool_access = { 'read*' = 'everyone', shell = 'owner' }")
            .await;
    let bob = Client::bare(&server, BOB).await;
    for (cursor, expected, next) in [
        (json!(null), vec!["read"], json!("2")),
        (json!("2"), vec![], json!("3")),
        (json!("3"), vec![], json!(null)),
    ] {
        let page = bob.request("1", "tools/list", json!({"cursor": cursor})).reply().await;
        assert_eq!(names(&page), expected);
        assert_eq!(page.json()["result"]["nextCursor"], next);
    }
}

#[tokio::test]
async fn a_list_is_filtered_in_any_form_and_on_any_stream_or_else_not_passed_on() {
    let (server, script, _) = start("tool_access = { 'delete_*' = 'owner' }").await;
    let (ada, bob) = (Client::bare(&server, ADA).await, Client::bare(&server, BOB).await);
    let answer = |kind: &str, coding: &str, body: String| {
        *script.lock().unwrap() = Some([kind.into(), coding.into(), body])
    };
    let (json, events) = ("application/json", "text/event-stream");
    let requests = || {
        [
            bob.request("1", "tools/list", json!({})),
            bob.request("1", "ping", json!({})),
            bob.http(Method::GET).header("last-event-id", "7"),
        ]
    };

    for (kind, body) in [
        (json, LIST.to_owned()),
        (json, format!("\u{feff} [{}]", LIST.replace(',', ",\n"))),
        ("text/plain", LIST.replace("delete_all", r"\u0064elete_all")),
        (events, format!("id: 6\ndata:\n\n: hello\n\nid: 7\nevent: message\ndata: {LIST}\n\n")),
        (events, format!("\u{feff}id: 7\rdata: {}\r\r", LIST.replace(',', ",\r\ndata:"))),
        (events, format!("id: 7\ndata: {LIST}")),
    ] {
        answer(kind, "identity", body.clone());
        for request in requests() {
            let reply = request
                .reply()
                .await
                .expect(200)
                .says(r#"[{"name":"read","#)
                .says("1.10")
                .says("private");
            assert!(
                !reply.text.contains("elete_all")
                    && (kind != events || reply.text.contains("id: 7")),
                "{body}: {reply:?}"
            );
        }
    }
    ada.request("1", "tools/list", json!({})).reply().await.says("delete_all").says("private");

    let unreadable = [
        LIST.replace("1.10", "NaN"),
        LIST.replace(r#""cacheScope":"public""#, r#""tools":[]"#),
        LIST.replace(r#""id":1"#, r#""result":{}"#),
        LIST.replace("[{", r#"{"a":[{"#).replace("}],", "}]},"),
        LIST.replace("1.10", &"1".repeat(5000)),
        LIST[..LIST.len() - 1].to_owned(),
    ];
    for body in unreadable {
        for (kind, body, status) in
            [(json, body.clone(), 502), (events, format!("data: {body}"), 200)]
        {
            answer(kind, "identity", body.clone());
            for request in requests() {
                let reply = request.reply().await.expect(status);
                assert!(!reply.text.contains("delete_all"), "{body}: {reply:?}");
            }
        }
    }
    answer(events, "identity", format!("{LIST}\n\n"));
    bob.request("1", "tools/list", json!({})).reply().await.says("cannot be read");
    answer(json, "br", LIST.to_owned());
    bob.request("1", "tools/list", json!({})).reply().await.expect(502);
    ada.request("1", "tools/list", json!({})).reply().await.expect(200);

    answer(json, "identity", r#"{"jsonrpc":"2.0","id":1,"result":{"content":[NaN]}}"#.to_owned());
    bob.tool("read", json!({})).reply().await.expect(200).says("NaN");
    bob.tool("unheard_of", json!({})).reply().await.expect(502);
}

#[tokio::test]
async fn a_name_is_open_only_to_whom_it_was_listed_and_only_for_a_minute() {
    let (server, script, _) = start("tool_access.shell = 'nobody'").await;
    let (ada, bob) = (Client::bare(&server, ADA).await, Client::bare(&server, BOB).await);
    let is_unknown =
        async |client: &Client| appearance(client, "read").await.2.contains("Unknown tool");
    assert!(!is_unknown(&ada).await);

    let none = r#"{"jsonrpc":"2.0","id":"1","result":{"tools":[]}}"#;
    *script.lock().unwrap() = Some(["application/json", "identity", none].map(str::to_owned));
    assert!(is_unknown(&bob).await && !is_unknown(&ada).await);
    server.clock.advance(60);
    assert!(is_unknown(&ada).await);
}
