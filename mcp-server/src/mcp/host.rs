//! Streamable HTTP, for a back end that only carries messages.

use std::sync::{Arc, Once};

use axum::response::Response;
use bytes::Bytes;
use futures_util::stream;
use http::{HeaderValue, Method, StatusCode};

use super::backends::{Backend, Launcher};
use super::connection::{Interest, Lease, call, stopped};
use super::message::{
    CANCELLED, INITIALIZE, INITIALIZED, INVALID_REQUEST, Id, LEGACY, Message, Payload,
};
use super::reply::{self, Denial};
use super::session::id::{Binding, Keeper};
use super::session::start::{Failure, Start};
use super::session::streams::{self, Resumed};
use super::session::{Era, Key, Kin, Session, Sessions, mail, upkeep};
use super::transport::{self, LAST_EVENT_ID, Origin, OwnListing, Posted, SESSION_ID, Violation};
use super::{adapter, personal, stateless};
use crate::clock::Millis;
use crate::config::AgentConfig;
use crate::guard::{Principal, Verifier};
use crate::proxy::ProxyError;
use crate::web::{self, Refusal};
use crate::{Error, crypto};

/// A session keeps the parameters of its `initialize`, so they have a limit of their own.
const MAX_HELLO: usize = 64 * 1024;

type Answer = Result<Response, Denial>;

pub(super) struct Host {
    pub(super) launcher: Arc<Launcher>,
    pub(super) sessions: Arc<Sessions>,
    idle: Millis,
    upkeep: Once,
}

impl Host {
    /// Nothing is started until the first request.
    pub(super) fn new(
        backend: Backend,
        keeper: Option<Arc<personal::Keeper>>,
        verifier: &Arc<Verifier>,
        agent: &AgentConfig,
    ) -> Result<Self, Error> {
        let config = &verifier.core.config;
        let own_idle = config.stdio.idle.as_ref().filter(|_| matches!(backend, Backend::Stdio(_)));
        Ok(Self {
            idle: own_idle.unwrap_or(&config.sessions.idle).0,
            launcher: Arc::new(Launcher::new(backend, keeper, &verifier.core)),
            sessions: Arc::new(Sessions::new(verifier, &agent.id, agent.resumes_sessions())?),
            upkeep: Once::new(),
        })
    }

    /// Stops every instance and waits until they are gone. No new one starts afterwards.
    pub(super) async fn shutdown(&self) {
        self.sessions.close();
        self.launcher.shutdown().await;
    }

    pub(super) async fn serve(
        &self,
        binding: &Binding<'_>,
        caller: &Principal,
        mut origin: Origin,
        body: Bytes,
    ) -> Answer {
        if origin.method != Method::POST {
            return Box::pin(self.without_message(binding, caller, origin)).await;
        }
        let mut posted = Posted::read(&origin.headers, &body)?;
        posted.streams &= origin.extensions.get::<OwnListing>().is_none();
        drop(body);
        // Only a request that needs its session is refused for it, but none shows a handler a forged id.
        let named = binding.open(Keeper::Keyward, &mut origin.headers);
        if named.is_err() {
            origin.headers.remove(SESSION_ID);
        }

        if posted.is_modern && !posted.message.is_request() {
            return Ok(reply::empty(StatusCode::ACCEPTED));
        }
        if let (true, Backend::InProcess(server)) = (posted.is_modern, &self.launcher.backend) {
            let reader = server.answer(posted, origin, self.launcher.patience)?;
            return stateless::answer(reader, None, |message| message).await;
        }
        self.begin_upkeep();
        if posted.is_modern {
            return Box::pin(self.modern(posted, caller, origin)).await;
        }
        if posted.message.is_request() && posted.message.method() == INITIALIZE {
            let mut response = Box::pin(self.initialize(posted.message, caller, origin)).await?;
            binding.seal(Keeper::Keyward, response.headers_mut());
            return Ok(response);
        }
        Box::pin(self.in_session(named?, posted, caller, origin)).await
    }

    fn begin_upkeep(&self) {
        self.upkeep.call_once(|| {
            tokio::spawn(upkeep::run(Arc::downgrade(&self.sessions), self.idle));
        });
    }

    /// A child is told nothing of its caller, and an upstream of 2024 is told as its stream opens.
    fn kin(&self, caller: &Principal) -> Kin {
        if matches!(self.launcher.backend, Backend::Sse(_)) {
            Kin::of(caller)
        } else {
            Kin::default()
        }
    }

    async fn initialize(&self, request: Message, caller: &Principal, origin: Origin) -> Answer {
        if request.params.size() > MAX_HELLO {
            return Err(Refusal::too_large(MAX_HELLO).into());
        }
        let proposed = request.params.get::<String>(&["protocolVersion"]);
        transport::check_version(&origin.headers, proposed.as_deref(), request.id.as_ref())?;

        let subject = caller.subject();
        let key = Key::Abandoned(crypto::sha256(request.params.text()));
        let session = match self.sessions.remove(subject, &key) {
            Some(abandoned) => abandoned,
            None => Session::new(Some(crypto::new_id("ses")?), request.params, self.sessions.now()),
        };
        // Only a child is slow to start, and only a child is not told who started it.
        let keeps = matches!(self.launcher.backend, Backend::Stdio(_));
        let mut waiting = Waiting {
            sessions: &self.sessions,
            subject,
            left: keeps.then(|| (key, Arc::clone(&session))),
        };
        let (_lease, era) = match self.start(&session, caller, &origin).instance().await {
            Ok(started) => started,
            Err(Failure::Refused(error)) => {
                let refusal = Message::refusal(request.id, error);
                let is_modern = transport::names_modern(&origin.headers);
                return Ok(reply::json(
                    if is_modern { stateless::status(&refusal) } else { StatusCode::OK },
                    &refusal,
                ));
            }
            Err(Failure::Broken(error)) => return Err(self.unstarted(error).into()),
        };
        waiting.left = None;

        let (Era::Legacy(welcome), Some(id)) = (era, session.id.clone()) else {
            return Err(stopped().into());
        };
        self.sessions.add(subject, &id, session).await;
        let mut response =
            reply::json(StatusCode::OK, &Message::success(request.id, Payload::clone(&welcome)));
        response.headers_mut().extend(HeaderValue::try_from(id).ok().map(|id| (SESSION_ID, id)));
        Ok(response)
    }

    async fn in_session(
        &self,
        id: Option<HeaderValue>,
        posted: Posted,
        caller: &Principal,
        origin: Origin,
    ) -> Answer {
        let request_id = posted.message.id.as_ref().filter(|_| posted.message.is_request());
        let session = match (id, &self.launcher.backend) {
            (Some(id), _) => {
                self.sessions.find(caller.subject(), id.to_str().unwrap_or_default()).await?
            }
            (None, Backend::InProcess(_)) => {
                let why = "the mcp-session-id header is missing: send `initialize` first";
                return Err(Violation::new(request_id, INVALID_REQUEST, why).into());
            }
            (None, _) => self.sessions.shared(caller.subject(), Key::Bare(self.kin(caller))),
        };
        let version = session.version.get().map(String::as_str);
        transport::check_in_session(&origin.headers, version, request_id)?;
        let Some(request_id) = request_id else {
            Box::pin(self.tell(&session, posted.message, caller, origin)).await?;
            return Ok(reply::empty(StatusCode::ACCEPTED));
        };

        let _listing = origin.extensions.get::<OwnListing>().map(|_| session.hold_calls());
        let (lease, _) = self.instance(&session, caller, &origin).await?;
        if session.take_withdrawal(request_id) {
            return Ok(reply::cancelled(Some(request_id.clone()), posted.streams));
        }
        if posted.message.method() != "ping" {
            call::finish_handshake(&lease, &Payload::default(), &origin);
        }
        let interest = if posted.streams { Interest::Everything } else { Interest::ResponseOnly };
        let stream_after = posted.streams.then(|| self.launcher.stream_after());
        let mut reader = call::start(lease, posted, interest, caller, origin).await?;
        match reader.response(stream_after).await? {
            Some(response) => Ok(reply::json(StatusCode::OK, &response)),
            None if stream_after.is_none() => {
                Ok(reply::cancelled(reader.feed.request_id.clone(), false))
            }
            None if session.id.is_none() => Ok(stateless::events(reader, |message| message)),
            // Older clients take an event with no data for a broken message.
            None => Ok(session.streams.open_call(reader, version >= Some(LEGACY))?),
        }
    }

    /// A notification or a response concerns the state of one instance, so it starts no other.
    async fn tell(
        &self,
        session: &Session,
        message: Message,
        caller: &Principal,
        origin: Origin,
    ) -> Result<(), Denial> {
        let Some(id) = &session.id else { return Ok(()) };
        if message.method() == CANCELLED
            && let Some(Id(named)) = message.params.get(&["requestId"])
        {
            session.withdraw(named);
        }
        let for_another_node =
            (message.is_response() || message.method() == CANCELLED).then(|| message.clone());
        if let Some((lease, _)) = session.running() {
            if message.method() == INITIALIZED {
                call::finish_handshake(&lease, &message.params, &origin);
            } else if call::tell(&lease, message, Some(origin)).await? {
                return Ok(());
            }
        }
        match for_another_node {
            Some(message) => mail::post(&self.sessions, caller.subject(), id, &message).await,
            None => Ok(()),
        }
    }

    /// A request of 2026-07-28 or later, for a server of either era.
    async fn modern(&self, posted: Posted, caller: &Principal, origin: Origin) -> Answer {
        let session = self.sessions.shared(caller.subject(), Key::Modern(self.kin(caller)));
        let running = match session.running() {
            Some(running) => Some(running),
            None => self.start(&session, caller, &origin).probe().await?,
        };
        let refusal = match &running {
            Some((_, Era::Modern(supported))) => adapter::unsupported(&posted.message, supported),
            _ => adapter::refusal(&posted.message),
        };
        if let Some(refusal) = refusal {
            return Ok(reply::json(StatusCode::BAD_REQUEST, &refusal));
        }
        let (lease, era) = match running {
            Some(running) => running,
            None => self.instance(&session, caller, &origin).await?,
        };
        let (stream_after, verifier) = (self.launcher.stream_after(), &self.sessions.verifier);
        stateless::Exchange { session, lease, era, stream_after, verifier }
            .serve(posted, caller, origin)
            .await
    }

    async fn without_message(
        &self,
        binding: &Binding<'_>,
        caller: &Principal,
        origin: Origin,
    ) -> Answer {
        self.begin_upkeep();
        transport::check_repeats(&origin.headers, None)?;
        let Some(id) = binding.read(Keeper::Keyward, &origin.headers)? else {
            return Ok(reply::wrong_method("POST"));
        };
        let id = id.to_str().unwrap_or_default();
        let session = self.sessions.find(caller.subject(), id).await?;
        transport::check_version(&origin.headers, session.version.get().map(String::as_str), None)?;
        match origin.method {
            Method::GET => {
                listen(&session, caller, web::header_text(&origin.headers, LAST_EVENT_ID))
            }
            Method::DELETE => {
                self.sessions.end(caller.subject(), &session).await?;
                Ok(reply::empty(StatusCode::OK))
            }
            _ => Ok(reply::wrong_method("GET, POST, DELETE")),
        }
    }

    /// The session's instance, started if need be.
    async fn instance(
        &self,
        session: &Arc<Session>,
        caller: &Principal,
        origin: &Origin,
    ) -> Result<(Lease, Era), ProxyError> {
        match session.running() {
            Some(running) => Ok(running),
            None if session.id.is_some() && !self.sessions.resumes => Err(stopped()),
            None => match Box::pin(self.start(session, caller, origin).instance()).await {
                // Its words would go to the log, and may quote a person's own credential.
                Err(Failure::Refused(_)) if self.launcher.keeper.is_some() => {
                    Err(self.unstarted(ProxyError::Unavailable("it refused `initialize`".into())))
                }
                Err(Failure::Broken(error)) => Err(self.unstarted(error)),
                started => Ok(started?),
            },
        }
    }

    /// A command has no status with which to refuse a person's credential, and most just exit.
    fn unstarted(&self, error: ProxyError) -> ProxyError {
        match (&self.launcher.keeper, &self.launcher.backend, &error) {
            (Some(keeper), Backend::Stdio(command), ProxyError::Unavailable(_))
                if command.problem().is_none() =>
            {
                keeper.suspect()
            }
            _ => error,
        }
    }

    fn start(&self, session: &Arc<Session>, caller: &Principal, origin: &Origin) -> Start {
        Start {
            session: Arc::clone(session),
            launcher: Arc::clone(&self.launcher),
            caller: caller.clone(),
            origin: origin.clone(),
            now: self.sessions.now(),
            lender: self.sessions.get(caller.subject(), &Key::Modern(self.kin(caller))),
        }
    }
}

/// A `GET`: the session's own stream, or the rest of the one that had the event `after`.
fn listen(session: &Session, caller: &Principal, after: Option<&str>) -> Answer {
    match after.map_or(Resumed::Inbox(None), |id| session.streams.resume(id)) {
        Resumed::Inbox(number) => Ok(session.streams.open_inbox(&session.inbox, number)?),
        Resumed::Lost(response) => Ok(reply::events(stream::iter([reply::event(None, &response)]))),
        // HTML, "Server-sent events": 204 tells a client not to come back.
        Resumed::Call { reader, .. } if reader.is_spent() => {
            Ok(reply::empty(StatusCode::NO_CONTENT))
        }
        Resumed::Call { name, reader } => {
            let reader = match session.running() {
                Some((lease, _)) => call::rejoin(lease, reader, caller),
                None => reader,
            };
            Ok(streams::events(name, None, reader))
        }
    }
}

/// An `initialize` that waits for its answer. If it gets none, its session is `left` for the next.
struct Waiting<'a> {
    sessions: &'a Sessions,
    subject: &'a str,
    left: Option<(Key, Arc<Session>)>,
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        if let Some((key, session)) = self.left.take() {
            self.sessions.insert(self.subject, key, session);
        }
    }
}
