//! The SDK's logins, keys and organizations against the real server.

use std::collections::HashSet;
use std::process::Stdio;

use keyward_sdk::model::{KeyScope, NewKey, Role};
use keyward_sdk::platform::Platform;
use keyward_sdk::store::FileStore;
use keyward_sdk::{Client, ClientBuilder, ErrorKind, Login, Profile};
use keyward_tests::{ADA, BOB, PASSWORD, Server};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};

const HOUR: u64 = 3600;

pub fn builder(server: &Server) -> ClientBuilder {
    Client::builder(Profile::keyward(&server.url)).clock(server.clock.clone())
}

pub async fn login(builder: ClientBuilder, email: &str) -> Client {
    let client = builder.build().unwrap();
    client.login(Login::password(email, PASSWORD)).await.unwrap();
    client
}

#[track_caller]
pub fn kind<T: std::fmt::Debug>(outcome: keyward_sdk::Result<T>) -> ErrorKind {
    outcome.unwrap_err().kind()
}

#[tokio::test]
async fn a_login_outlives_expiry_and_a_restart_but_not_a_sign_out() {
    for platform in [Platform::BeeOs, Platform::GridOs, Platform::B3Os] {
        let server = Server::built(move |builder| builder.profile(platform)).await;
        let client = login(builder(&server), ADA).await;
        assert_eq!(
            kind(client.login(Login::password(ADA, "wrong")).await),
            ErrorKind::LoginRejected
        );
        // This one's clock does not move, so it learns of expiry only from a 401.
        let unaware = login(Client::builder(Profile::keyward(&server.url)), ADA).await;
        server.clock.advance(2 * HOUR);
        let server = server.restart().await;
        for client in [&client, &unaware] {
            assert_eq!(client.whoami().await.unwrap().email.as_deref(), Some(ADA));
        }

        let jwt = client.user_jwt().await.unwrap();
        client.logout().await.unwrap();
        server.get_as(jwt.expose(), "/api/v1/me").await.expect(401);
        server.clock.advance(91 * 24 * HOUR);
        assert_eq!(kind(unaware.whoami().await), ErrorKind::LoginRequired);
    }
}

#[tokio::test]
async fn eight_processes_sharing_one_file_stay_signed_in_through_fifty_expiries() {
    let (server, directory) = (Server::start().await, tempfile::tempdir().unwrap());
    let file = directory.path().join("logins.json");
    let first = login(builder(&server).store(FileStore::new(&file)), ADA).await;
    let mut workers: Vec<_> = (0..8)
        .map(|_| {
            let mut command = tokio::process::Command::new(env!("CARGO_BIN_EXE_login-worker"));
            command.arg(&server.url).arg(&file).kill_on_drop(true);
            let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
            (
                child.stdin.take().unwrap(),
                BufReader::new(child.stdout.take().unwrap()).lines(),
                child,
            )
        })
        .collect();
    let mut jwts = HashSet::new();
    for expiries in 1..=50 {
        server.clock.advance(HOUR + 60);
        for (input, ..) in &mut workers {
            input.write_all(format!("{}\n", server.clock.seconds()).as_bytes()).await.unwrap();
        }
        for (_, output, _) in &mut workers {
            jwts.insert(output.next_line().await.unwrap().expect("a process lost the login"));
        }
        assert_eq!(jwts.len(), expiries, "one process refreshes, and the others adopt its token");
    }
    // This one has slept through all of it, holding a token that was spent long ago.
    first.whoami().await.unwrap();
}

#[tokio::test]
async fn user_keys_work_until_they_are_rotated_expire_or_hit_their_limit() {
    let server = Server::start().await;
    let (ada, bob) = (login(builder(&server), ADA).await, login(builder(&server), BOB).await);
    let with = |key| builder(&server).user_key(key).retries(0).build().unwrap();
    let old = ada.user_keys().create(NewKey::named("ci")).await.unwrap();
    let script = with(old.key.expose().parse().unwrap());
    assert_eq!(script.user_keys().list().await.unwrap()[0].id, old.info.id);
    assert_eq!(kind(bob.user_keys().revoke(&old.info.id).await), ErrorKind::NotFound);

    let end = jiff::Timestamp::from_second(server.clock.seconds() + 600).unwrap();
    let new = NewKey::named("ci").rate_limit_per_minute(1).expires_at(end);
    let mut switched = None;
    let switch = async |key| {
        script.whoami().await?;
        switched.insert(with(key)).whoami().await?;
        Ok(())
    };
    assert_eq!(
        ada.user_keys().rotate(&old.info.id, new, switch).await.unwrap().expires_at,
        Some(end)
    );
    assert_eq!(kind(script.whoami().await), ErrorKind::Unauthorized);
    let limited = switched.as_ref().unwrap().whoami().await.unwrap_err();
    assert_eq!((limited.kind(), limited.retry_after().is_some()), (ErrorKind::RateLimited, true));
    server.clock.advance(601);
    assert_eq!(kind(switched.unwrap().whoami().await), ErrorKind::Unauthorized);
}

#[tokio::test]
async fn an_agent_key_calls_its_agent_and_a_fourth_is_a_conflict() {
    let server = Server::start().await;
    let keys = login(builder(&server), ADA).await.agent_keys("default");
    let key = keys.create(NewKey::named("one")).await.unwrap().key;
    let agent = builder(&server).agent_key("default", key).build().unwrap().a2a("default");
    assert!(agent.send("héllo").await.unwrap().text.contains("héllo"));
    let mut events = agent.stream("again").await.unwrap();
    assert!(events.next().await.unwrap().unwrap().text.contains("again"));
    assert!(events.next().await.unwrap().is_none());
    assert!(agent.card::<serde_json::Value>().await.unwrap()["name"].is_string());
    assert_eq!(kind(agent.call::<serde_json::Value>("NoSuchMethod", &()).await), ErrorKind::Rpc);

    for name in ["two", "three"] {
        keys.create(NewKey::named(name)).await.unwrap();
    }
    assert_eq!(kind(keys.create(NewKey::named("four")).await), ErrorKind::Conflict);
}

#[tokio::test]
async fn a_member_joins_is_promoted_and_loses_access_when_removed() {
    let server = Server::start().await;
    let ada = login(builder(&server), ADA).await;
    let bob = login(builder(&server).organization("acme"), BOB).await;
    ada.create_organization("Acme Inc", Some("acme")).await.unwrap();
    let acme = ada.organization("acme");
    assert_eq!(kind(bob.organization("acme").members().await), ErrorKind::NotFound);

    let withdrawn = acme.invite(BOB, Role::Admin).await.unwrap();
    assert_eq!(acme.invitations().await.unwrap(), std::slice::from_ref(&withdrawn.info));
    acme.revoke_invitation(&withdrawn.info.id).await.unwrap();
    assert_eq!(kind(bob.accept_invitation(withdrawn.expose_url()).await), ErrorKind::NotFound);
    let invitation = acme.invite(BOB, Role::Member).await.unwrap();
    assert_eq!(
        bob.accept_invitation(invitation.expose_url()).await.unwrap().role,
        Some(Role::Member)
    );
    let me = bob.whoami().await.unwrap();
    assert_eq!(me.organization.unwrap().slug, "acme");
    assert_eq!(
        kind(bob.organization("acme").create_service_account("ci", None).await),
        ErrorKind::Forbidden
    );

    acme.set_role(&me.id, Role::Admin).await.unwrap();
    assert_eq!(bob.organizations().await.unwrap()[0].role, Some(Role::Admin));
    acme.remove_member(&me.id).await.unwrap();
    assert_eq!(kind(bob.whoami().await), ErrorKind::NotFound);
    let last = acme.members().await.unwrap().remove(0);
    assert_eq!(kind(acme.remove_member(&last.user_id).await), ErrorKind::Conflict);
}

#[tokio::test]
async fn a_service_accounts_key_keeps_to_its_scope_and_ends_with_the_account() {
    let server = Server::start().await;
    let ada = login(builder(&server), ADA).await;
    let acme = ada.organization(&ada.create_organization("Acme", None).await.unwrap().id);
    let account = acme.create_service_account("reports", Some("Nightly")).await.unwrap();
    assert_eq!(kind(acme.create_service_account("reports", None).await), ErrorKind::Conflict);
    let new =
        NewKey::named("ci").scope(KeyScope::Read).service_account(&account.id).description("d");
    let key = acme.keys().create(new).await.unwrap().key;
    let reports = builder(&server).organization_key(key).build().unwrap();
    assert_eq!(reports.whoami().await.unwrap().scope, Some(KeyScope::Read));
    assert_eq!(reports.organizations().await.unwrap()[0].name, "Acme");
    assert_eq!(kind(reports.api().post("/api/v1/reports").send().await), ErrorKind::Forbidden);

    acme.delete_service_account(&account.id).await.unwrap();
    assert_eq!(kind(reports.whoami().await), ErrorKind::Unauthorized);
    let listed = acme.keys().list().await.unwrap().remove(0);
    assert_eq!((listed.service_account_id, listed.revoked_at.is_some()), (Some(account.id), true));
}

#[tokio::test]
async fn the_gridos_profile_meets_the_servers() {
    let server = Server::built(|builder| builder.profile(Platform::GridOs)).await;
    let gridos = || Client::builder(Profile::gridos().url(&server.url));
    let keys =
        gridos().user_jwt(server.jwt(ADA).await.parse().unwrap()).build().unwrap().user_keys();
    let minted = keys.create(NewKey::named("ci")).await.unwrap();
    assert_eq!(minted.info.key_prefix.as_deref(), Some(&minted.key.expose()[..16]));
    let script = gridos().user_key(minted.key.expose().parse().unwrap()).build().unwrap();
    assert_eq!(script.user_keys().list().await.unwrap().len(), 1);
    script.user_keys().revoke(&minted.info.id).await.unwrap();
    assert!(keys.list().await.unwrap()[0].revoked_at.is_some());
    assert_eq!(kind(script.user_keys().list().await), ErrorKind::Unauthorized);
}

#[tokio::test]
async fn the_b3os_profile_meets_the_servers() {
    let server = Server::built(|builder| builder.profile(Platform::B3Os)).await;
    let id = login(builder(&server), ADA).await.create_organization("Acme", None).await.unwrap().id;
    let b3os = || Client::builder(Profile::b3os().url(&server.url));
    let person = b3os().user_jwt(server.jwt(ADA).await.parse().unwrap()).build().unwrap();
    let acme = person.organization(&id);
    for name in ["a", "b", "c"] {
        acme.create_service_account(name, None).await.unwrap();
    }
    assert_eq!(kind(acme.create_service_account("a", None).await), ErrorKind::Conflict);
    let paged = person.gateway().get("/v1/service-accounts?limit=2").header("x-org-id", &id);
    let accounts = acme.service_accounts().await.unwrap();
    assert_eq!((accounts.len(), &paged.list().await.unwrap()), (3, &accounts));
    let new = NewKey::named("ci").scope(KeyScope::ReadWrite).service_account(&accounts[0].id);
    let end = "2099-01-01T00:00:00Z".parse().unwrap();
    let first = acme.keys().create(new.clone().expires_at(end)).await.unwrap();
    let system = b3os().organization_key(first.key).build().unwrap();
    assert_eq!(system.organizations().await.unwrap()[0].id, id);
    assert_eq!(acme.keys().get(&first.info.id).await.unwrap().expires_at, Some(end));

    acme.keys().rotate(&first.info.id, new, async |_| Ok(())).await.unwrap();
    assert_eq!(kind(system.organizations().await), ErrorKind::Unauthorized);
    assert_eq!(acme.service_account(&accounts[0].id).await.unwrap(), accounts[0]);
    acme.delete_service_account(&accounts[0].id).await.unwrap();
    let listed = acme.keys().list().await.unwrap();
    assert_eq!(listed.iter().filter(|key| key.revoked_at.is_some()).count(), 2);
}

#[tokio::test]
async fn signing_in_as_someone_else_ends_the_first_login_and_its_own_jwt_does_not() {
    let server = Server::start().await;
    let client = login(builder(&server), ADA).await;
    let ada = client.user_jwt().await.unwrap();
    client.login(Login::password(BOB, PASSWORD)).await.unwrap();
    server.get_as(ada.expose(), "/api/v1/me").await.expect(401);

    client.login(Login::tokens(client.user_jwt().await.unwrap(), None)).await.unwrap();
    assert_eq!(client.whoami().await.unwrap().email.as_deref(), Some(BOB));
}

#[tokio::test]
async fn a_rotation_that_the_server_would_refuse_mints_nothing() {
    let server = Server::start().await;
    let keys = login(builder(&server), ADA).await.agent_keys("default");
    for _ in 0..3 {
        keys.create(NewKey::named("bot")).await.unwrap();
    }
    let before = keys.list().await.unwrap();
    for (id, expected) in [("key_typo", ErrorKind::NotFound), (&before[0].id, ErrorKind::Conflict)]
    {
        let rotation = keys.rotate(id, NewKey::named("bot"), async |_| Err("it switched".into()));
        assert_eq!(kind(rotation.await), expected);
    }
    assert_eq!(keys.list().await.unwrap(), before);
}
