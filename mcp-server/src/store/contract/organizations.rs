use super::*;

#[tokio::test]
async fn a_slug_names_one_organization() {
    let store = Fixture::with_organization(Role::Member).await;
    let twin = Organization { id: "twin".into(), ..organization("acme") };
    let admin = Member { organization_id: "twin".into(), ..member("bob", Role::Admin) };
    assert_eq!(refusal(store.add_organization(&twin, &admin, &change()).await), TAKEN);
    assert!(store.organization("acme").await.unwrap() == Some(organization("acme")));
}

#[tokio::test]
async fn the_last_admin_who_can_sign_in_stays_one() {
    let store = Fixture::with_organization(Role::Admin).await;
    store.disable_user("bob", &change()).await.unwrap();
    assert_eq!(refusal(store.set_role("acme", "ada", Role::Member, &change()).await), LAST_ADMIN);
    assert_eq!(refusal(store.add_member(&member("ada", Role::Member), &change()).await), TAKEN);
    assert_eq!(refusal(store.remove_member("acme", "ada", &[], &change()).await), LAST_ADMIN);
    assert_eq!(refusal(store.set_role("acme", "nobody", Role::Admin, &change()).await), GONE);
    assert!(store.members("acme").await.unwrap()[0] == (member("ada", Role::Admin), user("ada")));
}

#[tokio::test]
async fn a_former_member_keeps_nothing_of_the_organizations() {
    let store = Fixture::with_organization(Role::Admin).await;
    store.put(&[service_account("ci")]).await;
    let minted = organization_key("minted", "bob", None);
    for key in [key("own", "bob"), minted, organization_key("ci's", "bob", Some("ci"))] {
        store.add_key(&key, 9, &change()).await.unwrap();
    }
    let through = Grant { organization_id: some("acme"), ..consent("through", "bob") };
    store.put(&[through, login("login", "bob")]).await;
    store.put(&[invitation("cy", "bob")]).await;

    store.remove_member("acme", "bob", &[], &change()).await.unwrap();
    assert_eq!(refusal(store.remove_member("acme", "bob", &[], &change()).await), GONE);
    let late = organization_key("late", "bob", None);
    assert_eq!(refusal(store.add_key(&late, 9, &change()).await), GONE);
    assert_eq!(refusal(store.add_invitation(&invitation("di", "bob"), 9, &change()).await), GONE);
    assert_eq!(store.live().await, ["ci's", "login", "own"]);
    assert!(store.invitations("acme", NOW).await.unwrap().is_empty());
}

#[tokio::test]
async fn an_invitation_does_not_outlive_its_time_its_successor_or_its_authors_role() {
    let store = Fixture::with_organization(Role::Admin).await;
    let invite = async |new: &Invitation| refusal(store.add_invitation(new, 2, &change()).await);
    let again = Invitation { email: "cy@example.com".into(), ..invitation("again", "ada") };
    for new in [&invitation("cy", "ada"), &invitation("di", "bob"), &again] {
        assert_eq!(invite(new).await, None);
    }
    assert_eq!(invite(&invitation("ed", "ada")).await, FULL);
    assert!(store.invitation(b"cy", NOW).await.unwrap().is_none());
    assert!(store.invitation(b"again", NOW + DAY).await.unwrap().is_none());
    let found = store.invitation(b"again", NOW).await.unwrap();
    assert!(found == Some((again.clone(), organization("acme"))));

    store.set_role("acme", "bob", Role::Member, &change()).await.unwrap();
    assert!(store.invitations("acme", NOW).await.unwrap() == [again]);
    assert_eq!(refusal(store.remove_invitation("other", "again", &change()).await), GONE);
    assert_eq!(refusal(store.remove_invitation("acme", "again", &change()).await), None);
}

#[tokio::test]
async fn an_invitation_is_used_up_only_by_joining() {
    let store = Fixture::with_organization(Role::Member).await;
    store.put(&[invitation("cy", "ada")]).await;
    let accept = async |user: User| {
        let member = member(&user.id, Role::Member);
        refusal(
            store
                .accept_invitation(&invitation("cy", "ada"), Some(&user), &member, &change())
                .await,
        )
    };
    assert_eq!(accept(User { email: user("bob").email, ..user("cy") }).await, TAKEN);
    assert_eq!([accept(user("cy")).await, accept(user("di")).await], [None, GONE]);
    assert_eq!(store.members("acme").await.unwrap().len(), 3);
}

#[tokio::test]
async fn a_deleted_service_account_frees_its_name_and_keeps_no_key() {
    let store = Fixture::with_organization(Role::Member).await;
    let add = async |new: &ServiceAccount, limit| {
        refusal(store.add_service_account(new, limit, &change()).await)
    };
    let twin = ServiceAccount { id: "twin".into(), ..service_account("ci") };
    assert_eq!(add(&service_account("ci"), 1).await, None);
    assert_eq!([add(&twin, 2).await, add(&service_account("cd"), 1).await], [TAKEN, FULL]);
    let ci_key = |id| organization_key(id, "ada", Some("ci"));
    store.put(&[ci_key("ci's"), organization_key("ada's", "ada", None)]).await;

    store.delete_service_account("acme", "ci", &change()).await.unwrap();
    assert_eq!(refusal(store.delete_service_account("acme", "ci", &change()).await), GONE);
    assert_eq!(refusal(store.add_key(&ci_key("late"), 9, &change()).await), GONE);
    assert_eq!(store.live().await, ["ada's"]);
    assert_eq!(add(&twin, 1).await, None);
    assert!(store.service_accounts("acme").await.unwrap() == [twin]);
}

#[tokio::test]
async fn an_admin_who_was_just_demoted_changes_nothing_but_may_leave() {
    let store = Fixture::with_organization(Role::Member).await;
    let key = organization_key("key", "bob", None);
    assert_eq!(refusal(store.add_key(&key, 9, &as_admin("bob")).await), ASKER_ENDED);
    assert_eq!(
        refusal(store.set_role("acme", "bob", Role::Admin, &as_admin("bob")).await),
        ASKER_ENDED
    );
    assert_eq!(
        refusal(store.add_invitation(&invitation("cy", "ada"), 9, &as_admin("ada")).await),
        None
    );
    assert_eq!(refusal(store.remove_member("acme", "bob", &[], &asked("bob", None)).await), None);
}

#[tokio::test]
async fn an_invitation_in_flight_confirms_nothing_once_its_author_is_not_the_owner() {
    let store = Fixture::with_organization(Role::Admin).await;
    store.set_owner("ada", &change()).await.unwrap();
    let trusted = |id, by| Invitation { email_trusted: true, ..invitation(id, by) };
    store.add_invitation(&trusted("cy", "ada"), 9, &change()).await.unwrap();
    store.add_invitation(&trusted("di", "bob"), 9, &change()).await.unwrap();
    let open = store.invitations("acme", NOW).await.unwrap();
    assert!(open == [trusted("cy", "ada"), invitation("di", "bob")]);

    store.set_owner("bob", &change()).await.unwrap();
    let (newcomer, joined) = (user("cy"), member("cy", Role::Member));
    let late = store.accept_invitation(&open[0], Some(&newcomer), &joined, &change()).await;
    assert_eq!(refusal(late), GONE);
}
