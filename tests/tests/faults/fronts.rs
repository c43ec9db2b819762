//! The files of `deploy/`, run as they are but for their names, ports and paths.

use std::path::Path;
use std::process::Stdio;

use keyward_tests::*;
use serde_json::json;
use tempfile::TempDir;
use tokio::process::Command;

use crate::{node, postgres_file};

fn example(name: &str, replacements: &[(&str, &str)]) -> String {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("../deploy").join(name);
    replacements.iter().fold(std::fs::read_to_string(file).unwrap(), |text, (from, to)| {
        assert!(text.contains(from), "no {from} in {name}");
        text.replace(from, to)
    })
}

/// Signs in and streams through the proxy that `front` makes of a scratch directory, its own
/// address, Keyward's address, and a certificate and key for 127.0.0.1.
async fn sign_in_and_stream(front: impl FnOnce(&str, &str, &str, [&str; 2]) -> Command) {
    let directory = TempDir::new().unwrap();
    let address = format!("127.0.0.1:{}", free_port());
    let url = format!("https://{address}");
    let first_event_only = async || {
        let first = futures_util::stream::iter([Ok::<_, std::io::Error>("data: first\n\n")]);
        let events = futures_util::StreamExt::chain(first, futures_util::stream::pending());
        ([("content-type", "text/event-stream")], axum::body::Body::from_stream(events))
    };
    let count = async |body: String| body.len().to_string();
    let routes = axum::routing::get(first_event_only).post(count);
    let upstream = spawn_app(axum::Router::new().route("/mcp", routes)).await;
    let config = example("keyward.toml", &[("http://127.0.0.1:3000", &upstream)]);
    let mut command = node(directory.path(), None, &config);
    let server = Process::start(command.env("KEYWARD_PUBLIC_URL", &url)).await;

    let files = ["server.pem", "server.key"].map(|name| postgres_file(name).display().to_string());
    let (scratch, inner) = (directory.path().to_str().unwrap(), &server.url["http://".len()..]);
    let mut front = front(scratch, &address, inner, [&files[0], &files[1]]);
    let _front = front.stdin(Stdio::null()).kill_on_drop(true).spawn().unwrap();
    let ca = reqwest::Certificate::from_pem(&std::fs::read(postgres_file("ca.pem")).unwrap());
    let http =
        reqwest::Client::builder().no_proxy().tls_certs_only([ca.unwrap()]).cookie_store(true);
    let http = http.redirect(reqwest::redirect::Policy::none());
    let site =
        Site { url, http: http.timeout(std::time::Duration::from_secs(60)).build().unwrap() };
    eventually("the proxy answers", async || site.get("/readyz").send().await.is_ok()).await;

    let challenge = site.mcp("/mcp").header("x-forwarded-for", "192.0.2.1");
    let challenge = challenge.header("x-request-id", "chosen").reply().await.expect(401);
    assert!(challenge.header("www-authenticate").contains(&site.url));
    assert!(challenge.header("x-request-id").len() >= 32 && !server.log().contains("192.0.2.1"));

    let browser = Browser { site: site.clone() };
    let flow = site.flow("/mcp").await.set("state", &"s".repeat(2000));
    let page = browser.open(&flow.url()).await;
    browser.submit(&page, "Sign in", &[("email", ADA), ("password", PASSWORD)]).await.expect(303);
    let grant = flow.complete(&browser).await;
    let token = grant.refresh().await.expect(200).field("access_token");
    let large = site.tool("/mcp", "echo", json!({"message": "m".repeat(1_500_000)}));
    assert!(large.bearer_auth(&token).reply().await.expect(200).json().as_u64() > Some(1_500_000));

    let stream = site.get("/mcp").bearer_auth(&token).header("accept", "text/event-stream");
    let mut stream = stream.send().await.unwrap();
    assert_eq!(stream.chunk().await.unwrap().unwrap(), "data: first\n\n");
    flow.call("/oauth/revoke", &[("token", &token)]).reply().await.expect(200);
    assert_eq!(stream.chunk().await.unwrap(), None);
}

#[tokio::test]
#[ignore = "needs nginx: tests/faults/run"]
async fn nginx_breaks_no_sign_in_and_holds_back_no_event() {
    sign_in_and_stream(|scratch, address, keyward, [certificate, key]| {
        let site = example(
            "nginx.conf",
            &[
                ("listen 443", &format!("listen {address}")),
                ("127.0.0.1:9080", keyward),
                ("/etc/ssl/keyward/fullchain.pem", certificate),
                ("/etc/ssl/keyward/privkey.pem", key),
                ("/var/log/nginx", scratch),
            ],
        );
        let paths = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let paths = paths.map(|kind| format!("{kind}_temp_path {scratch};")).concat();
        let whole = format!(
            "daemon off; master_process off; pid nginx.pid; events {{}} http {{ access_log off; {paths}\n{site} }}"
        );
        std::fs::write(format!("{scratch}/nginx.conf"), whole).unwrap();
        let mut nginx = Command::new("nginx");
        nginx.args(["-p", scratch, "-c", "nginx.conf", "-e", "stderr"]);
        nginx
    })
    .await;
}

#[tokio::test]
#[ignore = "needs Caddy: tests/faults/run"]
async fn caddy_breaks_no_sign_in_and_holds_back_no_event() {
    sign_in_and_stream(|scratch, address, keyward, [certificate, key]| {
        let own = format!("https://{address} {{\nbind 127.0.0.1\ntls {certificate} {key}");
        let site =
            example("Caddyfile", &[("keyward.example.com {", &own), ("127.0.0.1:9080", keyward)]);
        // Caddy fetches no certificate and opens no other port.
        let whole = format!("{{\nadmin off\nauto_https off\nlog {{\nlevel error\n}}\n}}\n{site}");
        std::fs::write(format!("{scratch}/Caddyfile"), whole).unwrap();
        let mut caddy = Command::new("caddy");
        caddy.arg("run").current_dir(scratch);
        caddy.env("XDG_DATA_HOME", scratch).env("XDG_CONFIG_HOME", scratch);
        caddy
    })
    .await;
}

#[tokio::test]
#[ignore = "needs systemd-analyze: tests/faults/run"]
async fn systemd_finds_no_fault_in_the_unit() {
    let directory = TempDir::new().unwrap();
    let (unit, command) = (directory.path().join("keyward.service"), keyward());
    let program = command.as_std().get_program().to_str().unwrap();
    std::fs::write(&unit, example("keyward.service", &[("/usr/local/bin/keyward", program)]))
        .unwrap();
    let ran = run(Command::new("systemd-analyze").arg("verify").arg(unit), "").await;
    assert!(!ran.stderr.contains("keyward.service"), "{ran:?}");
    ran.ok();
}
