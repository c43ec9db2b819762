//! A streamed answer, as server-sent events.

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream, Stream, StreamExt};
use serde_json::Value;
use sse_stream::SseStream;

use super::{A2aReply, advised, result};
use crate::profile::Dialect;
use crate::transport::envelope;
use crate::{Error, ErrorKind, Response, Result};

const MAX_EVENT: usize = 16 * 1024 * 1024;

/// The events of a streamed answer, as a [`Stream`]. It has no time-out.
pub struct A2aStream(BoxStream<'static, Result<A2aReply>>);

impl A2aStream {
    pub(super) fn of_one(reply: Result<A2aReply>) -> Self {
        Self(stream::iter([reply]).boxed())
    }

    pub(super) fn of_events(answer: Response) -> Self {
        let (sent, dialect) = (answer.sent.clone(), answer.dialect);
        // Bytes read since the last event, so that an endless one cannot fill the memory.
        let pending = Arc::new(AtomicUsize::new(0));
        let chunks =
            stream::try_unfold((answer, Arc::clone(&pending)), |(mut answer, pending)| async {
                let Some(chunk) = answer.chunk().await? else { return Ok(None) };
                if pending.fetch_add(chunk.len(), Ordering::Relaxed) > MAX_EVENT {
                    return Err(Error::new(ErrorKind::Protocol, "an event is larger than 16 MiB"));
                }
                Ok(Some((Bytes::from(chunk), (answer, pending))))
            });
        let replies = SseStream::from_bytes_stream(chunks).filter_map(move |event| {
            pending.store(0, Ordering::Relaxed);
            std::future::ready(match event {
                Ok(event) => (event.data.filter(|data| !data.is_empty()))
                    .map(|data| read(&data, dialect, &sent.secrets())),
                Err(cause) => Some(Err(Error::new(
                    ErrorKind::Protocol,
                    format!("the event stream broke: {cause}"),
                ))),
            })
        });
        Self(replies.fuse().boxed())
    }

    /// The next event, or `None` at the end.
    ///
    /// # Errors
    /// As [`A2aHandle::send`](super::A2aHandle::send), or if the stream breaks.
    pub async fn next(&mut self) -> Result<Option<A2aReply>> {
        self.0.next().await.transpose()
    }
}

/// An event is a JSON-RPC response in A2A, and a bare object with a `type` on BeeOS.
fn read(data: &str, dialect: Dialect, secrets: &[&str]) -> Result<A2aReply> {
    let event: Value = serde_json::from_str(data).map_err(|cause| Error::unreadable(&cause))?;
    match event["type"].as_str() {
        None => {
            let result = result(event, secrets).map_err(|error| advised(error, dialect))?;
            A2aReply::read(result, secrets)
        }
        Some("error") => {
            // After a time-out the agent may still be working.
            let timed_out = event["status_code"] == 504;
            let kind = if timed_out { ErrorKind::OutcomeUnknown } else { ErrorKind::TaskFailed };
            Err(envelope::reported(kind, &event, "the agent reported an error", secrets))
        }
        Some(_) => A2aReply::read(event, secrets),
    }
}

impl Stream for A2aStream {
    type Item = Result<A2aReply>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(cx)
    }
}

impl fmt::Debug for A2aStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("A2aStream").finish_non_exhaustive()
    }
}
