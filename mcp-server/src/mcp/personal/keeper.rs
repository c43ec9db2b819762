//! Finds each caller's credential, and puts it in their requests alone.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::response::Response;
use futures_util::StreamExt;
use futures_util::future::join_all;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use quick_cache::sync::Cache;
use serde_json::Value;
use tokio::sync::Mutex;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::grant::{Grant, SignIn};
use super::shelf::{Shelf, Trip};
use crate::clock::{Millis, SECOND};
use crate::config::{AgentConfig, Brought};
use crate::guard::{Principal, Remote, Verifier};
use crate::outbound::Egress;
use crate::proxy::{ProxyError, UNCONNECTED};
use crate::rules::liveness::Reading;
use crate::rules::upstream_credentials::{self, Opened};
use crate::rules::{Actor, Fault};
use crate::web::{Refusal, Request, body};
use crate::{Error, crypto};

/// How long a credential is trusted not to have been replaced on another node.
const FRESH_FOR: Millis = SECOND;
const STORE_PATIENCE: Duration = Duration::from_secs(1);
const CAPACITY: usize = 10_000;
/// The code of the refusal for a caller that can have none.
pub(in crate::mcp) const NO_PERSON: &str = "person_required";

/// What someone typed, by the name of the variable or header.
type Answers = BTreeMap<String, String>;

pub(in crate::mcp) struct Credential {
    id: String,
    /// Cancelled once it is known to be replaced or gone. What was started with it stops then.
    pub(in crate::mcp) ended: CancellationToken,
    held: Held,
}

enum Held {
    Answers(Answers),
    Grant(Grant),
}

struct Seen {
    credential: Arc<Credential>,
    checked_at: Millis,
    reading: Reading,
}

pub(crate) struct Keeper {
    shelf: Shelf,
    pub(crate) brought: Brought,
    sign_in: Option<SignIn>,
    /// By user. Its lock makes those who come together share one read.
    seen: Cache<String, Arc<Mutex<Option<Seen>>>>,
}

impl Keeper {
    /// `None` for an agent that takes no such credential.
    pub(in crate::mcp) fn new(
        verifier: &Arc<Verifier>,
        agent: &AgentConfig,
        egress: &Egress,
    ) -> Result<Option<Arc<Self>>, Error> {
        let Some(brought) = agent.brought() else { return Ok(None) };
        let shelf = Shelf {
            verifier: Arc::clone(verifier),
            agent_id: agent.id.as_str().into(),
            digest: hex::encode(crypto::sha256(agent.destination())).into(),
        };
        let sign_in = match (&brought, agent.mcp_url()) {
            (Brought::Grant(client), Some(url)) => Some(SignIn::new(&shelf, url, client, egress)?),
            _ => None,
        };
        Ok(Some(Arc::new(Self { shelf, brought, sign_in, seen: Cache::new(CAPACITY) })))
    }

    pub(in crate::mcp) async fn of(&self, caller: &Principal) -> Result<Arc<Credential>, Refusal> {
        let Some(account) = caller.account() else {
            let why = "this server acts with each person's own credential, and this caller is no person: sign in as one";
            return Err(Refusal::new(StatusCode::FORBIDDEN, NO_PERSON, why));
        };
        self.of_user(&account.user.id).await?.ok_or_else(|| self.shelf.missing())
    }

    /// If the store is down, what was last read holds for as long as the guard still admits its user.
    async fn of_user(&self, user_id: &str) -> Result<Option<Arc<Credential>>, Fault> {
        let core = &self.shelf.verifier.core;
        let Ok(slot) = self
            .seen
            .get_or_insert_with(user_id, || Ok::<_, std::convert::Infallible>(Arc::default()));
        let mut slot = slot.lock().await;
        let (now, reading) = (core.now(), Reading::begin(core));
        let watched = [core.revocations.slot(user_id)];

        let opened = match slot.as_mut().filter(|seen| seen.reading.is_quiet(core, &watched)) {
            Some(seen) if (0..FRESH_FOR).contains(&(now - seen.checked_at)) => {
                return Ok(Some(Arc::clone(&seen.credential)));
            }
            Some(seen) => {
                let unless_confirmed = async {
                    if seen.reading.confirm(core, &watched, now).await? {
                        return Ok(None);
                    }
                    self.shelf.destination().open(user_id).await.map(Some)
                };
                match timeout(STORE_PATIENCE, unless_confirmed).await {
                    Ok(Ok(Some(opened))) => opened,
                    _ => {
                        seen.checked_at = core.now();
                        return Ok(Some(Arc::clone(&seen.credential)));
                    }
                }
            }
            None => self.shelf.destination().open(user_id).await?,
        };

        let is_same =
            |old: &Credential| opened.as_ref().is_some_and(|new: &Opened<Value>| new.id == old.id);
        let credential = match (slot.take().map(|seen| seen.credential), &opened) {
            (Some(old), _) if is_same(&old) => old,
            (old, new) => {
                old.inspect(|old| old.ended.cancel());
                let Some(new) = new else { return Ok(None) };
                Arc::new(self.take_up(user_id, new).await?)
            }
        };
        *slot = Some(Seen { credential: Arc::clone(&credential), checked_at: now, reading });
        Ok(Some(credential))
    }

    async fn take_up(&self, user_id: &str, opened: &Opened<Value>) -> Result<Credential, Fault> {
        let held = match &self.sign_in {
            Some(sign_in) => Held::Grant(sign_in.grant(user_id, &opened.id).await?),
            None => Held::Answers(serde_json::from_value(opened.value.clone()).unwrap_or_default()),
        };
        Ok(Credential { id: opened.id.clone(), ended: CancellationToken::new(), held })
    }

    /// Resolves once `credential` is no longer that of `user_id`, who may never call again.
    pub(in crate::mcp) async fn until_ended(&self, user_id: &str, credential: &Credential) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            if self
                .of_user(user_id)
                .await
                .is_ok_and(|now| now.is_none_or(|now| now.id != credential.id))
            {
                return credential.ended.cancel();
            }
        }
    }

    pub(in crate::mcp) fn suspect(&self) -> ProxyError {
        self.shelf.suspect()
    }

    /// Each variable or header of `credential`: its name, its prefix, and what was typed.
    pub(in crate::mcp) fn parts<'a>(
        &'a self,
        credential: &'a Credential,
    ) -> impl Iterator<Item = [&'a str; 3]> {
        self.brought.questions().iter().filter_map(move |(name, question)| match &credential.held {
            Held::Answers(answers) => Some([name.as_str(), &question.prefix, answers.get(name)?]),
            Held::Grant(_) => None,
        })
    }

    /// Sends `request` as `caller`, and once more if a refresh mends the upstream's 401.
    pub(in crate::mcp) async fn forward(
        self: &Arc<Self>,
        remote: &Remote,
        caller: &Principal,
        request: &mut Request,
    ) -> Result<Response, Refusal> {
        let credential = self.of(caller).await?;
        let identity = caller.identity_headers(&self.shelf.verifier, &remote.audience)?;
        let (head, unread) = std::mem::take(request).into_parts();
        let bytes = body::read(unread).await?;
        let send = async |parts: Vec<[&str; 3]>| {
            let headers = with_headers(&identity, &parts).ok_or(ProxyError::Unauthorized)?;
            let mut request = Request::from_parts(head.clone(), bytes.clone().into());
            remote.upstream.forward(&mut request, "", &headers).await
        };

        let answer = match &credential.held {
            Held::Answers(_) => send(self.parts(&credential).collect()).await,
            Held::Grant(grant) => {
                let token = grant.token().await?;
                match send(vec![["authorization", "Bearer ", token.expose()]]).await {
                    Err(ProxyError::Unauthorized) => {
                        let token = grant.token_instead_of(&token).await?;
                        send(vec![["authorization", "Bearer ", token.expose()]]).await
                    }
                    answer => answer,
                }
            }
        };
        match answer {
            Err(ProxyError::Unauthorized) => Err(self.shelf.dead()),
            answer => Ok(self.until_end_of(credential, caller, answer?)),
        }
    }

    /// A stream that was opened with a credential does not outlast it.
    fn until_end_of(
        self: &Arc<Self>,
        credential: Arc<Credential>,
        caller: &Principal,
        response: Response,
    ) -> Response {
        if response.body().size_hint().upper().is_some() {
            return response;
        }
        let (keeper, user_id) = (Arc::clone(self), caller.subject().to_owned());
        // A task of its own, as a check holds locks, and a client that stops reading stops the stream's polls.
        let ended = AbortOnDropHandle::new(tokio::spawn(async move {
            credential.ended.run_until_cancelled(keeper.until_ended(&user_id, &credential)).await;
        }));
        let stream = response.map(|body| body.into_data_stream().take_until(ended));
        stream.map(Body::from_stream)
    }

    /// Waits for refreshes that are under way, whose answers nobody else could save.
    pub(in crate::mcp) async fn close(&self) {
        let flush = async |slot: Arc<Mutex<Option<Seen>>>| {
            let credential = slot.lock().await.as_ref().map(|seen| Arc::clone(&seen.credential));
            if let Some(Credential { held: Held::Grant(grant), .. }) = credential.as_deref() {
                grant.flush().await;
            }
        };
        drop(
            timeout(
                Duration::from_secs(10),
                join_all(self.seen.iter().map(|(_, slot)| flush(slot))),
            )
            .await,
        );
    }
}

/// For the pages.
impl Keeper {
    /// Names the destination to a form, so that what was typed for one is not saved for its successor.
    pub(crate) fn mark(&self) -> String {
        self.shelf.verifier.tokens.secret.tag("destination", &[self.shelf.digest.as_bytes()])
    }

    /// When the actor gave the credential that would be used.
    pub(crate) async fn given_at(&self, actor: &Actor) -> Result<Option<Millis>, Fault> {
        Ok(self
            .shelf
            .destination()
            .open::<Value>(actor.id())
            .await?
            .map(|opened| opened.created_at))
    }

    /// Whether they have one that is not known to be dead.
    pub(crate) async fn is_ready_for(&self, actor: &Actor) -> Result<bool, Fault> {
        Ok(match self.of_user(actor.id()).await?.as_deref() {
            Some(Credential { held: Held::Grant(grant), .. }) => {
                !grant.token().await.is_err_and(|refusal| refusal.code() == UNCONNECTED)
            }
            other => other.is_some(),
        })
    }

    /// `typed` has what the actor gave for each of the questions, in their order.
    pub(crate) async fn save_answers(&self, actor: &Actor, typed: &[&str]) -> Result<(), Fault> {
        let (mut answers, is_header) =
            (Answers::new(), matches!(self.brought, Brought::Headers(_)));
        for ((name, question), typed) in self.brought.questions().iter().zip(typed) {
            answers.insert(name.clone(), upstream_credentials::answer(question, typed, is_header)?);
        }
        if answers.is_empty() {
            return Err(Fault::Forbidden("this server asks nothing of you"));
        }
        self.shelf.destination().save(actor, &answers).await
    }

    /// The upstream's consent page. `then` is given back when the person returns from it.
    pub(crate) async fn begin_sign_in(
        &self,
        trip: Trip<'_>,
        redirect_uri: &str,
        then: Value,
    ) -> Result<String, Refusal> {
        self.sign_in()?.begin(trip, redirect_uri, then).await
    }

    /// `query` is the upstream's answer. The outer error is for one that answers no sign-in of this trip.
    pub(crate) async fn finish_sign_in(
        &self,
        trip: Trip<'_>,
        state: &str,
        query: &str,
    ) -> Result<(Value, Result<(), Refusal>), Refusal> {
        self.sign_in()?.finish(trip, state, query).await
    }

    /// Forgets the actor's credential, and then asks the upstream to revoke it if it is a grant.
    pub(crate) async fn disconnect(&self, actor: &Actor) -> Result<(), Fault> {
        let opened = self.shelf.destination().open::<Value>(actor.id()).await?;
        upstream_credentials::disconnect(&self.shelf.verifier.core, actor, &self.shelf.agent_id)
            .await?;
        if let Some((sign_in, opened)) = self.sign_in.as_ref().zip(opened) {
            sign_in.revoke(opened.value).await;
        }
        Ok(())
    }

    fn sign_in(&self) -> Result<&SignIn, Fault> {
        self.sign_in.as_ref().ok_or(Fault::NotFound("sign-in for this server"))
    }
}

/// `None` if a value is none that a header can have.
fn with_headers(identity: &HeaderMap, parts: &[[&str; 3]]) -> Option<HeaderMap> {
    let mut headers = identity.clone();
    for [name, prefix, value] in parts {
        let mut value = HeaderValue::try_from(format!("{prefix}{value}")).ok()?;
        value.set_sensitive(true);
        headers.insert(HeaderName::try_from(*name).ok()?, value);
    }
    Some(headers)
}
