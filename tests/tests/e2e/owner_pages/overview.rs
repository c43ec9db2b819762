use super::*;

async fn done(browser: &Browser) -> Vec<String> {
    let page = browser.open(MANAGE).await.expect(200);
    let steps = page.text.split(">Done</span><div><h3>").skip(1);
    steps
        .map(|rest| rest.split('<').next().unwrap().rsplit(' ').next().unwrap().to_owned())
        .collect()
}

#[tokio::test]
async fn the_checklist_follows_what_has_really_happened_and_outlasts_a_restart() {
    let server = Server::start().await;
    let ada = Browser::signed_in(&server, ADA).await;
    server.flow("/mcp").await;
    assert_eq!(done(&ada).await, ["account"]);
    let grant = server.grant(BOB, "/mcp").await;
    server.session(&grant.access_token, "/mcp").await;
    server.whoami("nobody", "/mcp").await.expect(401);
    assert_eq!(done(&ada).await, ["account", "client"]);
    server.whoami(&grant.access_token, "/mcp").await.expect(200);
    assert_eq!(done(&ada).await, ["account", "client", "call"]);

    let file = server.data_dir().join("copy.db");
    let backup = server.operate(&["db", "backup", file.to_str().unwrap()], "").await;
    if server.database().is_some() {
        backup.fails("pg_dump");
        assert_eq!(done(&ada).await.len(), 3);
        server.clock.advance(600);
        ada.submit(&ada.open(MANAGE).await, "Mark as backed up", &[]).await.expect(403);
        let ada = Browser::signed_in(&server, ADA).await;
        ada.submit(&ada.open(MANAGE).await, "Mark as backed up", &[]).await.expect(303);
    }
    let _server = server.restart().await;
    assert_eq!(done(&ada).await, ["account", "client", "call", "database"]);
    ada.open(MANAGE).await.says("4 of 5").says("--domain");
}

#[tokio::test]
async fn on_sqlite_nobodys_word_counts_as_a_backup() {
    let server = Server::start().await;
    let ada = Browser::signed_in(&server, ADA).await;
    let (_, mut fields) = Browser::form(&ada.open(MANAGE).await, "Sign out", &[]);
    fields.retain(|(name, _)| name == "csrf");
    fields.push(("action".into(), "backup".into()));
    let marked = ada.site.post(MANAGE).form(&fields).reply().await;
    if server.database().is_some() {
        marked.expect(303);
    } else {
        marked.expect(403).says("keyward db backup");
    }
    assert_eq!(done(&ada).await.contains(&"database".to_owned()), server.database().is_some());
}

#[tokio::test]
async fn https_is_done_once_clients_are_given_an_https_url() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let server =
        Server::at("https://mcp.example.com".into(), listener, |it| it.owner(ADA, PASSWORD)).await;
    // As a proxy in front would pass it on.
    let site = Site::new(format!("http://{}", server.address));
    let form = [("csrf", "any"), ("email", ADA), ("password", PASSWORD)];
    let signed_in = site
        .post("/account/sign-in")
        .header("sec-fetch-site", "same-origin")
        .form(&form)
        .reply()
        .await;
    let cookie = signed_in.expect(303).header("set-cookie").split(';').next().unwrap().to_owned();
    site.get(MANAGE)
        .header("cookie", cookie)
        .reply()
        .await
        .says("2 of 5")
        .says("Clients use https://mcp.example.com");
}
