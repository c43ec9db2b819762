use super::*;

#[tokio::test]
async fn a_slug_names_one_organization() {
    let store = Fixture::with_organization(Role::Member).await;
    let twin = Organization { id: "twin".into(), ..organization("acme") };
    let admin = Member { organization_id: "twin".into(), ..member("bob", Role::Admin) };
    assert_eq!(refusal(store.add_organization(&twin, &admin, &entry()).await), TAKEN);
    assert!(store.organization("acme").await.unwrap() == Some(organization("acme")));
}

#[tokio::test]
async fn the_last_admin_who_can_sign_in_stays_one() {
    let store = Fixture::with_organization(Role::Admin).await;
    store.disable_user("bob", &entry()).await.unwrap();
    assert_eq!(refusal(store.set_role("acme", "ada", Role::Member, &entry()).await), LAST_ADMIN);
    assert_eq!(refusal(store.put_member(&member("ada", Role::Member), &entry()).await), LAST_ADMIN);
    assert_eq!(refusal(store.remove_member("acme", "ada", &entry()).await), LAST_ADMIN);
    assert_eq!(refusal(store.set_role("acme", "nobody", Role::Admin, &entry()).await), GONE);
    assert!(store.members("acme").await.unwrap()[0] == (member("ada", Role::Admin), user("ada")));
}

#[tokio::test]
async fn a_former_member_keeps_nothing_of_the_organizations() {
    let store = Fixture::with_organization(Role::Admin).await;
    store.put(&[service_account("ci")]).await;
    let minted = organization_key("minted", "bob", None);
    for key in [key("own", "bob"), minted, organization_key("ci's", "bob", Some("ci"))] {
        store.add_key(&key, 9, &entry()).await.unwrap();
    }
    let through = Grant { organization_id: some("acme"), ..consent("through", "bob") };
    store.put(&[through, login("login", "bob")]).await;
    store.put(&[invitation("cy", "bob")]).await;

    store.remove_member("acme", "bob", &entry()).await.unwrap();
    assert_eq!(refusal(store.remove_member("acme", "bob", &entry()).await), GONE);
    let late = organization_key("late", "bob", None);
    assert_eq!(refusal(store.add_key(&late, 9, &entry()).await), GONE);
    assert_eq!(refusal(store.add_invitation(&invitation("di", "bob"), 9, &entry()).await), GONE);
    assert_eq!(store.live().await, ["ci's", "login", "own"]);
    assert!(store.invitations("acme", NOW).await.unwrap().is_empty());
}

#[tokio::test]
async fn an_invitation_does_not_outlive_its_time_its_successor_or_its_authors_role() {
    let store = Fixture::with_organization(Role::Admin).await;
    let invite = async |new: &Invitation| refusal(store.add_invitation(new, 2, &entry()).await);
    let again = Invitation { email: "cy@example.com".into(), ..invitation("again", "ada") };
    for new in [&invitation("cy", "ada"), &invitation("di", "bob"), &again] {
        assert_eq!(invite(new).await, None);
    }
    assert_eq!(invite(&invitation("ed", "ada")).await, FULL);
    assert!(store.invitation(b"cy", NOW).await.unwrap().is_none());
    assert!(store.invitation(b"again", NOW + DAY).await.unwrap().is_none());
    let found = store.invitation(b"again", NOW).await.unwrap();
    assert!(found == Some((again.clone(), organization("acme"))));

    store.set_role("acme", "bob", Role::Member, &entry()).await.unwrap();
    assert!(store.invitations("acme", NOW).await.unwrap() == [again]);
    assert_eq!(refusal(store.remove_invitation("other", "again", &entry()).await), GONE);
    assert_eq!(refusal(store.remove_invitation("acme", "again", &entry()).await), None);
}

#[tokio::test]
async fn an_invitation_is_used_up_only_by_joining() {
    let store = Fixture::with_organization(Role::Member).await;
    store.put(&[invitation("cy", "ada")]).await;
    let accept = async |user: User| {
        let member = member(&user.id, Role::Member);
        refusal(store.accept_invitation("cy", Some(&user), &member, &entry()).await)
    };
    assert_eq!(accept(User { email: user("bob").email, ..user("cy") }).await, TAKEN);
    assert_eq!([accept(user("cy")).await, accept(user("di")).await], [None, GONE]);
    assert_eq!(store.members("acme").await.unwrap().len(), 3);
}

#[tokio::test]
async fn a_deleted_service_account_frees_its_name_and_keeps_no_key() {
    let store = Fixture::with_organization(Role::Member).await;
    let add = async |new: &ServiceAccount, limit| {
        refusal(store.add_service_account(new, limit, &entry()).await)
    };
    let twin = ServiceAccount { id: "twin".into(), ..service_account("ci") };
    assert_eq!(add(&service_account("ci"), 1).await, None);
    assert_eq!([add(&twin, 2).await, add(&service_account("cd"), 1).await], [TAKEN, FULL]);
    let ci_key = |id| organization_key(id, "ada", Some("ci"));
    store.put(&[ci_key("ci's"), organization_key("ada's", "ada", None)]).await;

    store.delete_service_account("acme", "ci", &entry()).await.unwrap();
    assert_eq!(refusal(store.delete_service_account("acme", "ci", &entry()).await), GONE);
    assert_eq!(refusal(store.add_key(&ci_key("late"), 9, &entry()).await), GONE);
    assert_eq!(store.live().await, ["ada's"]);
    assert_eq!(add(&twin, 1).await, None);
    assert!(store.service_accounts("acme").await.unwrap() == [twin]);
}

#[tokio::test]
async fn an_admin_who_was_just_demoted_changes_nothing_but_may_leave() {
    let store = Fixture::with_organization(Role::Member).await;
    let by = |id| AuditEntry { user_id: some(id), organization_id: some("acme"), ..entry() };
    let key = organization_key("key", "bob", None);
    assert_eq!(refusal(store.add_key(&key, 9, &by("bob")).await), GONE);
    assert_eq!(refusal(store.set_role("acme", "bob", Role::Admin, &by("bob")).await), GONE);
    assert_eq!(refusal(store.add_invitation(&invitation("cy", "ada"), 9, &by("ada")).await), None);
    assert_eq!(refusal(store.remove_member("acme", "bob", &by("bob")).await), None);
}
