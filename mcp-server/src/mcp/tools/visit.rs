//! One request that rules, scopes or the record have to see.

use std::sync::Arc;

use axum::response::Response;
use bytes::Bytes;
use http::{HeaderValue, StatusCode, header};
use serde_json::Value;
use serde_json::value::RawValue;

use super::desk::{self, Desk};
use super::listing::{self, Found};
use super::record::Record;
use super::request::Asked;
use super::screen::Screen;
use super::{answer, scopes};
use crate::guard::{Gate, Principal};
use crate::mcp::dispatch::{Content, Dispatch};
use crate::mcp::message::{INVALID_PARAMS, INVALID_REQUEST, Id, Message};
use crate::mcp::personal::NO_PERSON;
use crate::mcp::reply::{self, Denial};
use crate::mcp::transport::{NAME, Origin, Violation};
use crate::proxy::UNCONNECTED;
use crate::rules::agents::Agent;
use crate::rules::calls::Outcome;
use crate::rules::catalog::Catalog;
use crate::text;
use crate::web::Refusal;

/// The most calls in one batch, where they are recorded.
const MAX_BATCH: usize = 100;

pub(in crate::mcp) struct Visit<'a> {
    desk: &'a Arc<Desk>,
    caller: &'a Principal,
    catalog: Arc<Catalog>,
    is_restricted: bool,
}

enum Decided {
    Answered(Response),
    /// No server has seen it.
    Stopped(Outcome, Response),
}

impl<'a> Visit<'a> {
    /// `None` if nothing here has a use for this caller's requests.
    pub(in crate::mcp) fn of(
        desk: &'a Arc<Desk>,
        caller: &'a Principal,
    ) -> Result<Option<Self>, Refusal> {
        let catalog = desk.core.catalog();
        let agent =
            catalog.agents.get(&desk.agent_id).ok_or_else(|| Refusal::not_found("agent"))?;
        let is_restricted = desk::is_restricted(agent, caller);
        let is_needed = is_restricted
            || desk.core.recorder.is_some()
            || !agent.tool_rules.all().is_empty()
            || scopes::can_be_asked_of(agent, caller);
        Ok(is_needed.then_some(Self { desk, caller, catalog, is_restricted }))
    }

    pub(in crate::mcp) async fn serve(
        self,
        gate: &Gate,
        dispatch: &Dispatch,
        mut origin: Origin,
        body: &Bytes,
    ) -> Result<Response, Denial> {
        let Self { desk, caller, is_restricted, .. } = self;
        let agent =
            self.catalog.agents.get(&desk.agent_id).ok_or_else(|| Refusal::not_found("agent"))?;
        let asked = Asked::read(&origin.headers, body).map_err(|problem| {
            Refusal::bad_request("invalid_body", problem)
                .of(caller.client_id().unwrap_or(caller.subject()))
        })?;
        if desk.core.recorder.is_some() && asked.calls.len() > MAX_BATCH {
            return Err(Violation::new(
                None,
                INVALID_REQUEST,
                "a batch may have at most 100 calls",
            )
            .into());
        }

        let mut record = Record::begin(desk, caller, &asked);
        let wants_lists = desk.core.recorder.is_some() || !agent.tool_rules.all().is_empty();
        let reads_answer = is_restricted || record.is_some() || (asked.lists && wants_lists);
        if reads_answer {
            origin.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }
        let (outcome, refusal) =
            match self.decide(gate, dispatch, agent, origin, body, &asked).await {
                Ok(Decided::Answered(response)) if !reads_answer => return Ok(response),
                Ok(Decided::Answered(response)) => {
                    let lists = asked.lists && !asked.is_batch;
                    let screen = Screen {
                        desk: Arc::clone(desk),
                        caller: caller.clone(),
                        is_restricted,
                        lists,
                        record,
                    };
                    return Ok(answer::screened(response, screen, || id_of(asked.id)).await?);
                }
                Ok(Decided::Stopped(outcome, response)) => (outcome, Ok(response)),
                Err(denial) => (outcome_of(&denial), Err(denial)),
            };
        record.iter_mut().for_each(|record| record.end(outcome));
        refusal
    }

    /// Rules come before scopes, as a challenge would show that a tool exists.
    async fn decide(
        &self,
        gate: &Gate,
        dispatch: &Dispatch,
        agent: &Agent,
        origin: Origin,
        body: &Bytes,
        asked: &Asked<'_>,
    ) -> Result<Decided, Denial> {
        if self.is_restricted
            && let Some(stopped) = self.apply_rules(dispatch, agent, &origin, asked).await?
        {
            return Ok(stopped);
        }
        scopes::check(gate, agent, self.caller, &origin.headers, asked)?;
        dispatch
            .deliver(self.caller, origin, Content::Read(body.clone()))
            .await
            .map(Decided::Answered)
    }

    /// A caller who is kept from some tools calls the others only by the names that the server lists, so no
    /// alias or spelling that it might forgive reaches it. Any other name takes the same steps and gets the
    /// same answer, whether a rule has it or nothing does.
    async fn apply_rules(
        &self,
        dispatch: &Dispatch,
        agent: &Agent,
        origin: &Origin,
        asked: &Asked<'_>,
    ) -> Result<Option<Decided>, Denial> {
        if asked.is_batch {
            return Err(Violation::new(
                None,
                INVALID_REQUEST,
                "batches are not supported; send one message",
            )
            .into());
        }
        let call = asked.calls.first();
        if asked.in_headers(&origin.headers).any(|name| call.is_none_or(|call| call.tool != name)) {
            return Err(Violation::mismatch(id_of(asked.id).as_ref(), NAME.as_str()).into());
        }
        let Some(call) = call else { return Ok(None) };
        let Some(id) = id_of(call.id) else {
            return Err(Violation::new(None, INVALID_REQUEST, Id::RULE).into());
        };
        let is_open = desk::is_open(agent, self.caller, &call.tool);
        if is_open && self.desk.was_shown(self.caller, &call.tool) {
            return Ok(None);
        }

        let id = Some(id);
        let (outcome, cause) =
            match Box::pin(listing::find(self.desk, dispatch, self.caller, origin, call)).await? {
                Found::Listed if is_open => return Ok(None),
                Found::Listed => (
                    Outcome::Refused,
                    "is kept from this caller by tool_access, or by its key's scopes",
                ),
                Found::Unlisted => {
                    (Outcome::UnknownTool, "is not among those that the server lists")
                }
                Found::Refused(status, error) => {
                    let response = if error.is_absent() {
                        reply::empty(status)
                    } else {
                        reply::json(status, &Message::refusal(id, error))
                    };
                    return Ok(Some(Decided::Stopped(Outcome::Error, response)));
                }
            };
        // MCP 2025-11-25, "Tools", "Error Handling".
        let tool = text::cut(&call.tool, 128);
        let unknown = Message::failure(id, INVALID_PARAMS, &format!("Unknown tool: {tool}"));
        let refusal =
            Refusal::new(StatusCode::OK, "unknown_tool", format!("the tool {tool} {cause}"))
                .of(self.caller.subject());
        Ok(Some(Decided::Stopped(outcome, refusal.mark(reply::json(StatusCode::OK, &unknown)))))
    }
}

fn id_of(raw: Option<&RawValue>) -> Option<Value> {
    serde_json::from_str(raw?.get()).ok().map(|Id(id)| id)
}

fn outcome_of(denial: &Denial) -> Outcome {
    match denial {
        Denial::Refusal(refusal) if refusal.code() == "insufficient_scope" => Outcome::NeedsScope,
        Denial::Refusal(refusal) if [UNCONNECTED, NO_PERSON].contains(&refusal.code()) => {
            Outcome::NeedsCredential
        }
        _ => Outcome::Error,
    }
}
