use super::*;

#[tokio::test]
async fn the_trail_is_filtered_paged_and_exported_whole_with_text_as_text() {
    let server = Server::with("tokens.browser_ttl = '9d'").await;
    let jwt = server.jwt(BOB).await;
    let day = |seconds| jiff::Timestamp::from_second(seconds).unwrap().to_string()[..10].to_owned();
    let first_day = day(server.clock.seconds());
    for n in 0..60 {
        server
            .post_as(&jwt, "/api/v1/api-keys", json!({"name": format!("key {n}.")}))
            .await
            .expect(201);
    }
    server.clock.advance(86_400);
    let ada = Browser::signed_in(&server, ADA).await;
    let name = "=cmd|' /C calc'!A0, \"é\";+1 <b>";
    let metadata = json!({"client_name": name, "redirect_uris": [CALLBACK], "token_endpoint_auth_method": "none"});
    Flow::new(&server, &server.register(metadata).await.field("client_id")).complete(&ada).await;

    let rows = async |query: &str| {
        all_pages(&ada, &format!("{AUDIT}?{query}"))
            .await
            .concat()
            .matches("data-label=\"Event\"")
            .count()
    };
    assert_eq!(rows("").await, 66);
    assert_eq!(rows("event=key_minted").await, 60);
    assert_eq!(rows("person=+Bob%40example.com").await, 62);
    assert_eq!(rows("q=KEY+7.").await, 1);
    assert_eq!(rows(&format!("to={first_day}")).await, 64);
    assert_eq!(rows(&format!("from={}&person={ADA}", day(server.clock.seconds()))).await, 2);
    ada.open(&format!("{AUDIT}?person=nobody@example.com")).await.expect(404).says("No such user");
    ada.open(&format!("{AUDIT}?from=31.01.2030")).await.expect(400).says("2030-01-31");
    assert!(
        !ada.open(AUDIT)
            .await
            .says("&lt;b&gt;")
            .says("1 day ago")
            .says(" UTC</small>")
            .text
            .contains("<b>")
    );

    let export = async |query: &str| {
        ada.submit(&ada.open(&format!("{AUDIT}?{query}")).await, "Export", &[]).await
    };
    let keys = export("event=key_minted").await.expect(200);
    assert!(
        keys.header("content-disposition").starts_with("attachment")
            && keys.header("content-type").starts_with("text/csv")
    );
    assert_eq!(keys.text.matches("\r\n").count(), 1 + 60);
    export("").await.says(r#","'=cmd|' /C calc'!A0, ""é"";'+1 <b>"#).says("\"event=key_minted\"");
    server.clock.advance(600);
    export("").await.expect(403).says("fresh sign-in");
}

#[tokio::test]
async fn an_export_that_is_read_slowly_does_not_outlast_its_sign_in() {
    let server = Server::start().await;
    // 40 MB, which is more than the sockets hold.
    let entries = "WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 40000), \
        texts (words) AS (SELECT 'x' UNION ALL SELECT words || words FROM texts WHERE length(words) < 1024) \
        INSERT INTO audit (id, at, event, target, detail) \
        SELECT 'aud_' || n, n, 'key_minted', '', words FROM numbers, texts WHERE length(words) = 1024";
    server.execute(entries).await;
    let ada = Browser::signed_in(&server, ADA).await;
    let download = ada.post(&ada.open(AUDIT).await, "Export", &[]).send().await.unwrap();
    assert_eq!(download.status(), 200);
    ada.submit(&ada.open("/account").await, "Sign out", &[]).await.expect(303);
    assert!(download.bytes().await.is_err_and(|error| !error.is_timeout()));
}

#[tokio::test]
async fn the_filter_offers_the_events_that_the_manual_lists() {
    let server = Server::start().await;
    let page = Browser::signed_in(&server, ADA).await.open(AUDIT).await;
    let offered =
        page.text.split("<option value=\"").skip(2).map(|rest| rest.split('"').next().unwrap());
    let table =
        include_str!("../../../../docs/teams.md").split("| About | Events |").nth(1).unwrap();
    assert_eq!(Vec::from_iter(offered), Vec::from_iter(table.split('`').skip(1).step_by(2)));
}
