use super::*;

#[tokio::test]
async fn only_active_keys_count_towards_the_limit_and_none_drops_off_the_list() {
    let store = Fixture::new().await;
    let at = |id, created_at| Key { created_at, ..key(id, "ada") };
    let expired = Key { expires_at: Some(NOW), ..at("expired", NOW - 1) };
    store.put(&[at("oldest", 1), at("revoked", 2), expired, key("bob's", "bob")]).await;
    assert_eq!(refusal(store.add_key(&key("new", "ada"), 2, &change()).await), FULL);
    store.revoke_key("revoked", &change()).await.unwrap();
    assert_eq!(refusal(store.revoke_key("revoked", &change()).await), GONE);
    store.add_key(&key("new", "ada"), 2, &change()).await.unwrap();

    let listed = store.keys(&KeyHolder::of("ada"), NOW, 3).await.unwrap();
    assert_eq!(Vec::from_iter(listed.iter().map(|key| &key.id)), ["oldest", "expired", "new"]);
    assert!(store.key(&KeyHolder::of("ada"), "new").await.unwrap() == Some(key("new", "ada")));
    assert!(store.key(&KeyHolder::of("ada"), "bob's").await.unwrap().is_none());
}

#[tokio::test]
async fn a_key_is_read_with_its_own_organization_and_all_its_minters() {
    let store = Fixture::with_organization(Role::Member).await;
    let admin = Member { organization_id: "abc".into(), ..member("bob", Role::Admin) };
    store.add_organization(&organization("abc"), &admin, &change()).await.unwrap();
    store.put(&[organization_key("acme's", "bob", None), key("own", "bob")]).await;

    let standing = store.key_standing(b"acme's").await.unwrap().unwrap();
    assert!(standing.key == organization_key("acme's", "bob", None));
    assert!(standing.organization == Some(organization("acme")));
    let in_acme = (member("bob", Role::Member), organization("acme"));
    assert!(standing.minter.memberships == [(admin, organization("abc")), in_acme]);
    assert!(store.key_standing(b"own").await.unwrap().unwrap().organization.is_none());
    assert!(store.key_standing(b"unknown").await.unwrap().is_none());
}

#[tokio::test]
async fn keys_and_grants_that_are_read_together_are_as_when_read_alone() {
    let store = Fixture::with_organization(Role::Member).await;
    let admin = Member { organization_id: "abc".into(), ..member("bob", Role::Admin) };
    store.add_organization(&organization("abc"), &admin, &change()).await.unwrap();
    store.put(&[identity("b", "bob")]).await;
    let ids = Vec::from_iter((0..60).map(|number| format!("id{number}")));
    let owned = || ids.iter().zip(["ada", "bob"].into_iter().cycle());
    store.put(&Vec::from_iter(owned().map(|(id, user)| key(id, user)))).await;
    store.put(&Vec::from_iter(owned().map(|(id, user)| login(id, user)))).await;
    store.put(&[Grant { user_id: None, ..login("nobody's", "ada") }]).await;
    store.put(&[organization_key("acme's", "bob", None)]).await;

    let others = ["nobody's", "acme's", "unknown"];
    let asked = Vec::from_iter(ids[1..].iter().map(String::as_str).chain(others));
    let hashes = Vec::from_iter(asked.iter().map(|id| id.as_bytes()));
    let keys = store.key_standings(&hashes).await.unwrap();
    let grants = store.grants_by_id(&asked).await.unwrap();
    assert_eq!((keys.len(), grants.len()), (60, 60));
    for found in keys {
        let alone = store.key_standing(&found.key.hash).await.unwrap().unwrap();
        assert!(found.key == alone.key && found.minter == alone.minter);
        assert!(found.organization == alone.organization);
    }
    for found in grants {
        assert!(store.grant(&found.0.id).await.unwrap() == Some(found));
    }
}

#[tokio::test]
async fn a_stale_or_revoked_grant_does_not_rotate() {
    let store = Fixture::new().await;
    let ended = Grant { expires_at: NOW, ..login("ended", "ada") };
    store.put(&[login("a", "ada"), login("b", "ada"), ended]).await;
    let rotated = Grant {
        generation: 1,
        unused_generation: Some(1),
        retirements: vec![7],
        last_used_at: NOW + 1,
        expires_at: NOW + 2,
        ..login("b", "ada")
    };
    store.rotate_grant(&rotated, 0).await.unwrap();
    assert_eq!(refusal(store.rotate_grant(&rotated, 0).await), GONE);
    let (grant, account) = store.grant("b").await.unwrap().unwrap();
    assert!(grant == rotated && account.unwrap().user == user("ada"));
    assert!(store.grants("ada", NOW).await.unwrap() == [grant, login("a", "ada")]);

    store.revoke_grant("b", &change()).await.unwrap();
    assert_eq!(refusal(store.revoke_grant("b", &change()).await), GONE);
    assert_eq!(refusal(store.rotate_grant(&rotated, 1).await), GONE);
    assert!(store.grants("ada", NOW).await.unwrap() == [login("a", "ada")]);
}

#[tokio::test]
async fn a_use_counts_only_for_its_own_generation_and_ends_the_resending() {
    let store = Fixture::new().await;
    let rotated = Grant { generation: 2, unused_generation: Some(2), ..login("a", "ada") };
    store.put(std::slice::from_ref(&rotated)).await;
    store.mark_used(&[("a".into(), 1), ("gone".into(), 2)]).await.unwrap();
    let resent = Grant { retirements: vec![7], expires_at: NOW + 2 * DAY, ..rotated };
    store.restart_grace(&resent, &change()).await.unwrap();
    assert!(store.grant("a").await.unwrap().unwrap().0 == resent);

    store.mark_used(&[("a".into(), 2)]).await.unwrap();
    assert_eq!(refusal(store.restart_grace(&resent, &change()).await), GONE);
    assert_eq!(store.grant("a").await.unwrap().unwrap().0.unused_generation, None);
}

#[tokio::test]
async fn a_code_that_cannot_be_honoured_is_not_spent() {
    let store = Fixture::new().await;
    let first = code("first", "ada");
    store.add_code(&first, 1, &change()).await.unwrap();
    assert_eq!(refusal(store.add_code(&first, 9, &change()).await), TAKEN);
    assert_eq!(refusal(store.add_code(&code("second", "ada"), 1, &change()).await), FULL);

    store.put(&[organization("acme")]).await;
    let outsider = Grant { organization_id: some("acme"), ..consent("a", "ada") };
    assert_eq!(refusal(store.spend_code(&first, &outsider).await), GONE);
    let orphan = Grant { client_id: some("removed"), ..consent("a", "ada") };
    assert_eq!(refusal(store.spend_code(&first, &orphan).await), GONE);
    assert!(store.code(b"first").await.unwrap() == Some(first.clone()));

    store.spend_code(&first, &consent("a", "ada")).await.unwrap();
    let spent = Code { spent_at: Some(NOW), grant_id: some("a"), ..first };
    assert!(store.code(b"first").await.unwrap() == Some(spent));
    assert_eq!(store.client("app").await.unwrap().unwrap().confirmed_at, Some(NOW));
}

#[tokio::test]
async fn a_new_copy_of_a_document_does_not_unconfirm_its_client() {
    let store = Fixture::new().await;
    let confirmed = Client { confirmed_at: Some(1), ..client("doc") };
    store.add_client(&confirmed, &change()).await.unwrap();
    assert_eq!(refusal(store.add_client(&confirmed, &change()).await), TAKEN);
    let fetched =
        Client { metadata: "[]".into(), etag: some("e"), fresh_until: Some(2), ..client("doc") };
    store.put_client(&fetched).await.unwrap();
    store.put_client(&client("new")).await.unwrap();
    assert!(store.client("new").await.unwrap() == Some(client("new")));
    let kept = Client { confirmed_at: Some(1), ..fetched };
    assert!(store.confirmed_clients("", (Millis::MAX, ""), 9).await.unwrap() == [kept]);
}

#[tokio::test]
async fn a_late_failure_to_fetch_a_document_does_not_undo_what_was_learned_meanwhile() {
    let store = Fixture::new().await;
    let (read, withdrawn) = (client("doc"), Client { updated_at: 0, ..client("doc") });
    for (present, fresh_until) in [(&read, Some(NOW + 1)), (&withdrawn, None)] {
        store.put_client(present).await.unwrap();
        store.prolong_client(&read, NOW + 1).await.unwrap();
        assert!(
            store.client("doc").await.unwrap() == Some(Client { fresh_until, ..present.clone() })
        );
    }
}

#[tokio::test]
async fn a_removed_client_keeps_no_grant_and_gets_none() {
    let store = Fixture::new().await;
    let own = |id| Grant { kind: GrantKind::Client, user_id: None, ..consent(id, "") };
    store.add_client_grant(&own("own"), &change()).await.unwrap();
    assert!(store.grant("own").await.unwrap() == Some((own("own"), None)));
    store.put(&[consent("consent", "ada"), login("login", "ada")]).await;

    store.remove_client("app", &change()).await.unwrap();
    assert_eq!(refusal(store.remove_client("app", &change()).await), GONE);
    assert_eq!(refusal(store.add_client_grant(&own("late"), &change()).await), GONE);
    assert_eq!(store.live().await, ["login"]);
}

#[tokio::test]
async fn signing_keys_are_withdrawn_only_on_request_and_their_life_never_shortens() {
    let store = Fixture::new().await;
    let add = async |generation, alone| {
        refusal(store.add_signing_key(&signing_key(generation, 0), alone, &change()).await)
    };
    assert_eq!([add(1, false).await, add(2, false).await, add(2, true).await], [None, None, TAKEN]);
    store.extend_signing_key(2, DAY).await.unwrap();
    store.extend_signing_key(2, MINUTE).await.unwrap();
    let extended = SigningKey { signs_for: DAY, ..signing_key(2, 0) };
    assert!(store.signing_keys().await.unwrap() == [signing_key(1, 0), extended]);
    assert_eq!(add(3, true).await, None);
    assert!(store.signing_keys().await.unwrap() == [signing_key(3, 0)]);
}

#[tokio::test]
async fn nothing_made_with_a_forgotten_secret_key_survives_it() {
    let store = Fixture::new().await;
    store.put(&[signing_key(1, 0)]).await;
    store.put(&[login("login", "ada")]).await;
    store.put(&[code("code", "ada")]).await;
    store.put(&[key("key", "ada")]).await;
    store.forget_secret_key(&change()).await.unwrap();
    assert!(store.signing_keys().await.unwrap().is_empty());
    assert_eq!(store.code(b"code").await.unwrap().unwrap().spent_at, Some(NOW));
    assert_eq!(store.live().await, ["key"]);
}
