//! A session's event streams, which a client can take up again with `Last-Event-ID` (MCP
//! 2025-11-25, "Resumability and Redelivery").
//!
//! An event's id is the stream's name, a dot and the message's number. The name of a call's stream
//! holds the request's id, so that a node which does not have the call can still end it.

use std::sync::Arc;

use axum::response::Response;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;

use crate::clock::{MINUTE, Millis};
use crate::crypto::{self, CryptoError};
use crate::mcp::feed::{Feed, Reader};
use crate::mcp::message::{INTERNAL_ERROR, Id, Message};
use crate::mcp::reply;

/// The streams of calls that one session keeps while nobody reads them.
const MAX_UNREAD: usize = 16;
/// How long one is kept after its call has ended.
const KEPT_FOR: Millis = MINUTE;

#[derive(Default)]
pub(in crate::mcp) struct Streams {
    /// Oldest first.
    calls: Mutex<Vec<Stream>>,
    /// That of the `GET` stream that was opened last. No other is given a message again.
    inbox_name: Mutex<String>,
}

struct Stream {
    name: String,
    feed: Arc<Feed>,
    ended_at: Option<Millis>,
}

/// Where a `GET` takes up.
pub(in crate::mcp) enum Resumed {
    /// The session's own stream, perhaps after the message with this number.
    Inbox(Option<u64>),
    Call {
        name: String,
        reader: Reader,
    },
    /// The response for a call that is not here.
    Lost(Box<Message>),
}

impl Streams {
    /// Streams the rest of a call. With `primes`, a first event gives the client an id at once.
    pub(in crate::mcp) fn open_call(
        &self,
        reader: Reader,
        primes: bool,
    ) -> Result<Response, CryptoError> {
        let request_id = reader.feed.request_id.clone().unwrap_or_default().to_string();
        let name = format!("{}.{}", crypto::base64url(request_id), new_name()?);
        let mut calls = self.calls.lock();
        keep_newest_unread(&mut calls);
        calls.push(Stream { name: name.clone(), feed: Arc::clone(&reader.feed), ended_at: None });
        let primer =
            (primes && !reader.has_waiting()).then(|| format!("id: {name}.0\ndata:\n\n").into());
        Ok(events(name, primer, reader))
    }

    pub(in crate::mcp) fn open_inbox(
        &self,
        inbox: &Arc<Feed>,
        after: Option<u64>,
    ) -> Result<Response, CryptoError> {
        let mut name = self.inbox_name.lock();
        if after.is_none() {
            *name = new_name()?;
        }
        Ok(events(name.clone(), None, inbox.read(after)))
    }

    pub(in crate::mcp) fn resume(&self, last_event_id: &str) -> Resumed {
        let (name, number) = last_event_id.rsplit_once('.').unwrap_or_default();
        let number = number.parse().ok();
        if let Some(stream) = self.calls.lock().iter().find(|stream| stream.name == name) {
            return Resumed::Call { name: stream.name.clone(), reader: stream.feed.read(number) };
        }
        let request_id =
            name.split_once('.').and_then(|(id, _)| BASE64_URL_SAFE_NO_PAD.decode(id).ok());
        match request_id.and_then(|id| serde_json::from_slice(&id).ok()) {
            Some(Id(id)) => {
                let why =
                    "the stream of this request cannot be resumed, and its outcome is unknown";
                Resumed::Lost(Box::new(Message::failure(Some(id), INTERNAL_ERROR, why)))
            }
            None => Resumed::Inbox(
                number.filter(|_| !name.is_empty() && *self.inbox_name.lock() == name),
            ),
        }
    }

    pub(super) fn forget_old(&self, now: Millis) {
        let mut calls = self.calls.lock();
        calls.retain_mut(|stream| {
            !stream.feed.is_finished() || now - *stream.ended_at.get_or_insert(now) < KEPT_FOR
        });
        keep_newest_unread(&mut calls);
    }
}

fn keep_newest_unread(calls: &mut Vec<Stream>) {
    let unread = calls.iter().filter(|stream| !stream.feed.is_read()).count();
    let surplus = unread.saturating_sub(MAX_UNREAD);
    calls.extract_if(.., |stream| !stream.feed.is_read()).take(surplus).for_each(drop);
}

/// Unique among the streams of every node.
fn new_name() -> Result<String, CryptoError> {
    Ok(hex::encode(crypto::random::<8>()?))
}

pub(in crate::mcp) fn events(name: String, primer: Option<Bytes>, reader: Reader) -> Response {
    reader.keep_sent();
    let events = reader
        .map(move |(number, message)| reply::event(Some(&format!("{name}.{number}")), &message));
    reply::events(stream::iter(primer).chain(events))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Opens the stream of a call whose client then leaves, and gives an event id of it.
    fn abandon(streams: &Streams, feed: &Arc<Feed>) -> String {
        drop(streams.open_call(feed.read(None), false).unwrap());
        format!("{}.0", streams.calls.lock().last().unwrap().name)
    }

    fn is_lost(streams: &Streams, event_id: &str) -> bool {
        matches!(streams.resume(event_id), Resumed::Lost(_))
    }

    #[test]
    fn no_more_than_16_unread_streams_can_be_resumed() {
        let streams = Streams::default();
        let mut ids = Vec::new();
        for (count, lost) in [(16, &[][..]), (17, &[0])] {
            while ids.len() < count {
                ids.push(abandon(&streams, &Feed::for_request(Some(1.into()))));
            }
            streams.forget_old(0);
            assert_eq!(Vec::from_iter((0..count).filter(|n| is_lost(&streams, &ids[*n]))), lost);
        }
    }

    #[test]
    fn a_stream_cannot_be_resumed_a_minute_after_its_call_has_ended() {
        let (streams, feed) = (Streams::default(), Feed::for_request(Some(1.into())));
        let id = abandon(&streams, &feed);
        streams.forget_old(0);
        feed.finish(Ok(()));
        for (now, lost) in [(100_000, false), (159_999, false), (160_000, true)] {
            streams.forget_old(now);
            assert_eq!(is_lost(&streams, &id), lost, "{now}");
        }
    }
}
