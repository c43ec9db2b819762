//! `keyward login`, `keys`, `org` and the other client commands, against the real server.

mod keys;

use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use axum::routing::post;
use keyward_tests::{ADA, BOB, PASSWORD, Ran, Server, keyward, run};
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};

/// One person's shell, with a home directory of its own.
struct Shell {
    url: String,
    home: TempDir,
}

impl Shell {
    fn new(server: &Server) -> Self {
        Self { url: server.url.clone(), home: TempDir::new().unwrap() }
    }

    async fn signed_in(server: &Server, email: &str) -> Self {
        let shell = Self::new(server);
        shell
            .pipe(&format!("login {email} --password-stdin"), format!("{PASSWORD}\r\n"))
            .await
            .ok();
        shell
    }

    fn logins(&self) -> PathBuf {
        self.home.path().join("logins.json")
    }

    fn command(&self, line: &str) -> tokio::process::Command {
        let mut command = keyward();
        command
            .args(line.split(' '))
            .env("KEYWARD_URL", &self.url)
            .env("KEYWARD_LOGINS", self.logins());
        command
    }

    async fn pipe(&self, line: &str, input: impl AsRef<[u8]>) -> Ran {
        run(&mut self.command(line), input).await
    }

    async fn ok(&self, line: &str) -> String {
        self.pipe(line, "").await.ok().trim_end().to_owned()
    }

    async fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json")).await).unwrap()
    }

    async fn exits(&self, line: &str, code: i32, reason: &str) {
        let ran = self.pipe(line, "").await.fails(reason);
        assert_eq!((ran.code, &*ran.stdout), (Some(code), ""), "{line}: {ran:?}");
    }
}

#[tokio::test]
async fn a_login_is_saved_refreshed_by_racing_commands_and_revoked() {
    let server = Server::start().await;
    Shell::new(&server).exits("whoami", 3, "run `keyward login`").await;
    let ada = Shell::signed_in(&server, ADA).await;
    assert!(!std::fs::read_to_string(ada.logins()).unwrap().contains(PASSWORD));
    let wrong = ada.pipe(&format!("login {BOB} --password-stdin"), "wrong").await;
    assert_eq!(wrong.fails("login_rejected").code, Some(3));

    for _ in 0..3 {
        server.clock.advance(3700);
        for shown in futures_util::future::join_all((0..8).map(|_| ada.ok("whoami"))).await {
            assert!(shown.contains(ADA), "{shown}");
        }
    }
    let jwt = ada.ok("token").await;
    assert_eq!(ada.json("token").await["access_token"], jwt);
    server.get_as(&jwt, "/api/v1/me").await.expect(200);
    ada.ok("logout").await;
    server.get_as(&jwt, "/api/v1/me").await.expect(401);
    ada.exits("token", 3, "not signed in").await;
}

#[tokio::test]
async fn a_password_is_never_an_argument_and_a_jwt_can_stand_in_for_it() {
    let server = Server::start().await;
    let shell = Shell::new(&server);
    shell.exits(&format!("login {ADA} --password secret"), 2, "unexpected argument").await;
    shell.exits(&format!("login {ADA}"), 2, "--password-stdin").await;
    let key = server.user_key(&server.jwt(ADA).await).await;
    assert_eq!(shell.pipe("login --jwt-stdin", key).await.fails("it is a user key").code, Some(2));

    let pasted = format!("\u{feff}Bearer {}\r\n", server.jwt(BOB).await);
    let utf16: Vec<u8> = pasted.encode_utf16().flat_map(u16::to_le_bytes).collect();
    shell.pipe("login --jwt-stdin", utf16).await.ok();
    assert_eq!(shell.json("whoami").await["email"], BOB);
    let jwt = shell.ok("token").await;
    shell.ok("logout").await;
    server.get_as(&jwt, "/api/v1/me").await.expect(401);
}

#[cfg(unix)]
#[tokio::test]
async fn by_default_the_login_is_in_a_private_file_in_the_configuration_directory() {
    use std::os::unix::fs::PermissionsExt;
    let server = Server::start().await;
    let shell = Shell::new(&server);
    let mut login = shell.command(&format!("login {ADA} --password-stdin"));
    login.env_remove("KEYWARD_LOGINS").env_remove("XDG_CONFIG_HOME").env("HOME", shell.home.path());
    run(&mut login, PASSWORD).await.ok();
    let file = std::fs::metadata(shell.home.path().join(".config/keyward/logins.json")).unwrap();
    assert_eq!(file.permissions().mode() & 0o777, 0o600);
}

#[tokio::test]
async fn an_organization_is_run_from_the_command_line() {
    let server = Server::start().await;
    let (ada, bob) = (Shell::signed_in(&server, ADA).await, Shell::signed_in(&server, BOB).await);
    bob.exits("org create Mine", 4, "forbidden").await;
    assert_eq!(ada.ok("org create Acme").await, "acme");
    let unwanted = ada.json("org invite acme eve@example.com --role admin").await;
    assert!(ada.ok("org invitations acme").await.contains("eve@example.com"));
    ada.ok(&format!("org uninvite acme {}", unwanted["id"].as_str().unwrap())).await;
    bob.pipe("org accept", ada.ok(&format!("org invite acme {BOB}")).await + "\n").await.ok();
    assert_eq!(bob.json("org list").await[0]["role"], "member");
    bob.exits("org service-accounts create acme ci", 4, "forbidden").await;

    ada.ok("org set-role acme Bob@Example.com admin").await;
    bob.ok("org service-accounts create acme ci --description Builds").await;
    assert!(ada.ok("org service-accounts list acme").await.contains("Builds"));
    bob.exits("keys create deploy --org acme", 2, "needs a scope").await;
    bob.exits(
        "keys create deploy --org acme --scope read --service-account cd",
        5,
        "no service account",
    )
    .await;
    let key = bob.ok("keys create deploy --org acme --scope read-write --service-account ci").await;
    server.get_as(&key, "/api/v1/me").await.expect(200);
    ada.ok("org service-accounts delete acme ci").await;
    server.get_as(&key, "/api/v1/me").await.expect(401);
    assert!(ada.ok("keys list --org acme").await.contains("revoked"));

    ada.ok(&format!("org remove-member acme {BOB}")).await;
    bob.exits("org members acme", 5, "404").await;
    ada.exits(&format!("org remove-member acme {ADA}"), 6, "admin").await;
    assert_eq!(ada.json("org members acme").await.as_array().unwrap().len(), 1);
}

#[tokio::test]
async fn trouble_has_its_own_exit_code_and_costs_no_login() {
    let server = Server::start().await;
    let ada = Shell::signed_in(&server, ADA).await;
    let error: Value =
        serde_json::from_str(&ada.pipe("keys revoke x --json", "").await.stderr).unwrap();
    assert_eq!(
        (&error["error"]["kind"], &error["error"]["status"]),
        (&"not_found".into(), &404.into())
    );
    ada.exits("token --url http://example.com", 2, "--danger-allow-plain-http").await;
    ada.exits(
        &format!("org list --profile beeos --url {}", ada.url),
        2,
        "BeeOS does not offer organizations",
    )
    .await;

    let saved = std::fs::read(ada.logins()).unwrap();
    std::fs::write(ada.logins(), &saved[..50]).unwrap();
    ada.exits("whoami", 1, ada.logins().to_str().unwrap()).await;
    std::fs::write(ada.logins(), &saved).unwrap();

    let busy = axum::Router::new()
        .fallback(async || (axum::http::StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "60")]));
    let busy = keyward_tests::spawn_app(busy).await;
    ada.exits(&format!("org list --url {} --api-url {busy} --profile b3os", ada.url), 7, "503")
        .await;
    assert_eq!(std::fs::read(ada.logins()).unwrap(), saved);
}

#[tokio::test]
async fn a_servers_text_cannot_steer_the_terminal() {
    let keys = r#"{"keys":[{"id":"1","name":"a\u001b[2J\u009b\u202eb\nc"}]}"#;
    let url = keyward_tests::spawn_app(axum::Router::new().fallback(async move || keys)).await;
    let shell = Shell { url, home: TempDir::new().unwrap() };
    shell.pipe("login --jwt-stdin", "eyJ.e30.c2ln").await.ok();
    for (line, lines) in [("keys list", 2), ("keys list --json", 1)] {
        let shown = shell.ok(line).await;
        assert!(
            shown.lines().count() == lines && !shown.contains(['\u{1b}', '\u{9b}', '\u{202e}']),
            "{shown:?}"
        );
    }
    assert_eq!(shell.json("keys list").await[0]["name"], "a\u{1b}[2J\u{9b}\u{202e}b\nc");
}

#[tokio::test]
async fn a_refresh_that_cannot_be_saved_is_not_silent() {
    let server = Server::start().await;
    let ada = Shell::signed_in(&server, ADA).await;
    let lock = ada.logins().with_added_extension("lock");
    std::fs::remove_file(&lock).and_then(|()| std::fs::create_dir(&lock)).unwrap();
    server.clock.advance(3700);
    let ran = ada.pipe("whoami", "").await;
    assert!(ran.stderr.contains("only in memory") && ran.stderr.contains("logins.json"), "{ran:?}");
    assert!(ran.ok().contains(ADA));

    let ran = ada.pipe("whoami --json", "").await;
    let warning: Value = serde_json::from_str(ran.stderr.lines().next().unwrap()).unwrap();
    assert!(warning["warning"]["message"].as_str().unwrap().contains("only in memory"), "{ran:?}");
}

#[tokio::test]
async fn a_variable_for_one_server_does_not_take_anothers_credential_there() {
    let server = Server::start().await;
    let asked = Arc::new(AtomicUsize::new(0));
    let count = Arc::clone(&asked);
    let other = axum::Router::new().fallback(async move || {
        count.fetch_add(1, Ordering::SeqCst);
        r#"{"access_token":"from-supabase"}"#
    });
    let other = keyward_tests::spawn_app(other).await;
    let shell = Shell::new(&server);
    let with_supabase = async |line: &str| {
        let mut command = shell.command(line);
        command.env("KEYWARD_SUPABASE_URL", &other).env("KEYWARD_SUPABASE_KEY", "public");
        run(&mut command, PASSWORD).await.ok()
    };
    let login = format!("login {ADA} --password-stdin");
    with_supabase(&login).await;
    with_supabase(&format!("{login} --profile beeos --url {}", server.url)).await;
    let key = server.user_key(&server.jwt(ADA).await).await;
    let mut whoami = shell.command(&format!("whoami --url {}", server.url));
    run(whoami.env("KEYWARD_API_URL", &other).env("KEYWARD_API_KEY", key), "").await.ok();
    assert_eq!(asked.load(Ordering::SeqCst), 0);
    with_supabase(&format!("{login} --profile gridos --url {}", server.url)).await;
    assert_eq!(asked.load(Ordering::SeqCst), 1);

    // Saving a JWT sends nothing, and the entry's name shows which server was chosen.
    shell.pipe("login --jwt-stdin --profile beeos", "eyJ.e30.c2ln").await.ok();
    assert!(
        std::fs::read_to_string(shell.logins()).unwrap().contains("login https://api.beeos.ai")
    );
    shell.exits("token --supabase-key public", 2, "give both").await;
}

/// Signs in at a server whose tokens last an hour, and then makes the token due for a refresh.
async fn due_at(refresh_and_logout: axum::Router) -> Shell {
    let first = r#"{"access_token":"first","refresh_token":"r1","expires_in":3600}"#;
    let app = refresh_and_logout.route("/api/v1/auth/login", post(async move || first));
    let shell = Shell { url: keyward_tests::spawn_app(app).await, home: TempDir::new().unwrap() };
    shell.pipe(&format!("login {ADA} --password-stdin"), PASSWORD).await.ok();
    let mut saved: Value = serde_json::from_slice(&std::fs::read(shell.logins()).unwrap()).unwrap();
    let then = keyward_sdk::model::Timestamp::now() - Duration::from_secs(3451);
    saved["logins"][format!("login {}", shell.url)]["received_at"] = then.to_string().into();
    std::fs::write(shell.logins(), saved.to_string()).unwrap();
    shell
}

#[tokio::test]
async fn a_command_does_not_exit_before_a_slow_refresh_is_saved() {
    let gate = Arc::new(tokio::sync::Semaphore::new(0));
    let held = Arc::clone(&gate);
    let refresh = post(async move || {
        drop(held.acquire().await);
        r#"{"access_token":"second","refresh_token":"r2","expires_in":3600}"#
    });
    let shell = due_at(axum::Router::new().route("/api/v1/auth/refresh", refresh)).await;
    let mut child = shell.command("token").stdout(Stdio::piped()).spawn().unwrap();
    let mut output = BufReader::new(child.stdout.take().unwrap()).lines();
    assert_eq!(output.next_line().await.unwrap().unwrap(), "first");
    gate.add_permits(1);
    assert!(child.wait().await.unwrap().success());
    assert!(std::fs::read_to_string(shell.logins()).unwrap().contains(r#""r2""#));
}

#[tokio::test]
async fn a_sign_out_that_the_server_missed_does_not_claim_to_have_kept_the_login() {
    let down = axum::Router::new().fallback(async || axum::http::StatusCode::INTERNAL_SERVER_ERROR);
    let shell = due_at(down).await;
    shell.exits("logout", 1, "signed out here, but the server was not told").await;
    shell.exits("token", 3, "not signed in").await;
}
