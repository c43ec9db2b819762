//! The configuration file's refusals, and the documented example.

use keyward_server::Keyward;
use keyward_tests::{ADA, Send, Server};

async fn build(toml: &str) -> Result<Keyward, String> {
    let directory = tempfile::tempdir().unwrap();
    let builder =
        Keyward::builder("http://localhost").data_dir(directory.path()).config_toml(toml).quiet();
    builder.build().await.map_err(|error| error.to_string())
}

#[tokio::test]
async fn each_mistake_is_reported_with_its_line_and_its_fix() {
    let agent = "[[agents]]\nmcp = 'builtin'\n";
    let issuer = "\n[jwt_issuer]\nissuer = 'https://x.example'\naudience = 'a'\n";
    for (toml, line, fix) in [
        ("\nlisten_on = 'x'".to_owned(), 2, "expected one of `listen`"),
        ("[tokens]\n\nacess_ttl = '1h'".into(), 3, "`access_ttl`"),
        ("[tokens]\naccess_ttl = '60'".into(), 2, "write \"90s\""),
        ("[tokens]\naccess_ttl = '0s'".into(), 2, "at least \"1s\""),
        ("public_url = 'http://example.com'".into(), 1, "use an https:// URL"),
        ("[surfaces.mcp]\nurl = 'http://mcp.example.com'".into(), 2, "use an https:// URL"),
        ("public_url = “https://example.com”".into(), 1, "curly quotes"),
        ("data_dir = \"C:\\keyward\"".into(), 1, "single quotes"),
        ("public_url = 'https://example.com/.well-known'".into(), 1, "no dot first"),
        ("```toml".into(), 1, "Markdown fence"),
        ("no_auth = true".into(), 1, "unknown field"),
        ("allowed_origins = ['*']".into(), 1, "not an origin"),
        ("\ntrusted_proxies = ['all']".into(), 2, "10.0.0.0/8"),
        ("limits.connections = 0".into(), 1, "a whole number above zero"),
        ("limits.keys_per_owner = 9999999999".into(), 1, "too large"),
        ("\nlimits.message_bytes = 'hunter2'".into(), 2, "or \"8MiB\""),
        ("limits.upload_bytes = -1".into(), 1, "not a size above zero"),
        ("tokens.access_ttl = 3600".into(), 1, "needs a unit"),
        ("accounts.passwords = 'true'".into(), 1, "true or false, without quotes"),
        ("allowed_hosts = 'hunter2'".into(), 1, "a list, in [brackets], but here it is a string"),
        ("listen = 9080".into(), 1, "a string, in quotes"),
        ("tokens = 'hunter2'".into(), 1, "takes a table"),
        ("key_prefixes.user = 'a.b'".into(), 1, "not a key prefix"),
        (format!("{agent}id = 'OAuth'"), 3, "reserved"),
        (format!("{agent}id = 'a/b'"), 3, "letters, digits"),
        (agent.into(), 1, "give an id"),
        (format!("{agent}id = 'a'\n{agent}id = 'A'"), 6, "declared twice"),
        (format!("{agent}id = 'a'\naccess = 'all'"), 4, "\"everyone\""),
        (format!("{agent}id = 'a'\nmcp_command = ['x']"), 3, "keep one"),
        (format!("{agent}id = 'a'\ntool_scopes.x = 'a\"b'"), 3, "not a scope name"),
        (format!("{agent}id = 'a'\nmcp_headers.X-Keyward-Subject = 'x'"), 4, "set by Keyward"),
        ("[[agents]]\nid = 'a'".into(), 2, "add mcp, mcp_command or a2a"),
        (
            "\n[oidc]\nissuer = 'https://x.example'\nclient_id = 'x'".into(),
            2,
            "allow_emails or allow_domains",
        ),
        (format!("{issuer}algorithms = ['HS256', 'RS256']"), 2, "shared_secret"),
        (format!("{issuer}allow_clients = [' ']"), 5, "entry is empty"),
        (format!("{issuer}shared_secret = 'hunter2"), 5, ""),
        ("api.headers = 'Bearer hunter2'".into(), 1, "takes a table"),
    ] {
        let error = build(&toml).await.unwrap_err();
        assert!(
            error.starts_with(&format!("line {line}: "))
                && error.contains(fix)
                && !error.contains("hunter2"),
            "{toml}\n{error}"
        );
    }
}

#[tokio::test]
async fn settings_that_contradict_each_other_fail_at_start() {
    for (toml, reason) in [
        ("scopes.a.implies = ['typo']", "check its spelling"),
        ("key_prefixes.user = 'bak_'", "overlaps"),
        ("branding.name = ' '", "name is empty"),
        ("accounts.passwords = false", "nobody could sign in"),
        ("surfaces.api.url = 'http://localhost/api'", "a host each"),
        ("database = { env = 'NO_SUCH_VARIABLE' }", "NO_SUCH_VARIABLE, which is not set"),
    ] {
        let error = build(toml).await.unwrap_err();
        assert!(error.contains(reason), "{error}");
    }
}

#[tokio::test]
async fn a_size_or_a_count_may_be_written_as_a_string() {
    for (written, bytes) in
        [("2048", 2048), ("'2048'", 2048), ("' 2 KiB '", 2048), ("'2kib'", 2048), ("'2kB'", 2000)]
    {
        let server = Server::with(&format!(
            "limits = {{ message_bytes = {written}, keys_per_owner = '1' }}"
        ))
        .await;
        let jwt = server.jwt(ADA).await;
        let key = server.agent_key(&jwt, "default").await;
        let oversized = server.a2a("default", &"x".repeat(bytes)).bearer_auth(key).reply().await;
        oversized.refused(413, "payload_too_large", &format!("than {bytes} bytes"));
        server.user_key(&jwt).await;
        server
            .post_as(&jwt, "/api/v1/api-keys", serde_json::json!({"name": "x"}))
            .await
            .expect(409);
    }
}

/// Nothing is dialled at start. The variables that the page names are replaced by one that is set.
#[tokio::test]
async fn the_documented_file_loads() {
    let page = include_str!("../../../docs/configuration.md");
    let blocks: Vec<&str> =
        page.split("```toml\n").skip(1).map(|block| block.split("```").next().unwrap()).collect();
    assert!(blocks.len() >= 2);
    for block in blocks {
        let lines = block.lines().map(|line| match line.split_once("{ env = \"") {
            Some((before, after)) => format!(
                "{before}\"a secret of at least thirty-two characters\"{}",
                after.split_once(" }").unwrap().1
            ),
            None => line.to_owned(),
        });
        build(&lines.collect::<Vec<_>>().join("\n")).await.unwrap();
    }
}
