//! The messages on their way to one HTTP response: those about one request, or a session's
//! unprompted ones. A feed outlives its reader, so that a client can come back for the rest.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use futures_util::Stream;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::message::{INTERNAL_ERROR, Message};
use crate::proxy::ProxyError;

/// Messages that wait for a reader before the server has to wait too.
const QUEUE: usize = 4;
/// What is kept while nobody reads, or after it was sent: so many messages, and bytes together.
const KEPT: usize = 16;
const KEPT_BYTES: usize = 256 * 1024;
/// A response is kept up to this size.
const KEPT_RESPONSE_BYTES: usize = 1024 * 1024;
const MAX_READERS: usize = 8;

#[derive(Default)]
pub(super) struct Feed {
    /// The client's id for the request. `None` for a session's own feed.
    pub(super) request_id: Option<Value>,
    state: Mutex<State>,
    room: Notify,
}

#[derive(Default)]
struct State {
    /// The last few that were sent, then those that wait.
    messages: VecDeque<Message>,
    /// How many of them were sent.
    sent: usize,
    /// How many came before them. Messages are numbered from 1.
    forgotten: u64,
    keeps_sent: bool,
    end: Option<Result<(), ProxyError>>,
    /// Only the last gets messages. A client may hold several streams, and would open again one
    /// that we closed.
    readers: Vec<Seat>,
    seats_given: u64,
}

struct Seat {
    number: u64,
    waker: Option<Waker>,
}

impl Feed {
    pub(super) fn for_request(id: Option<Value>) -> Arc<Self> {
        Arc::new(Self { request_id: id, ..Self::default() })
    }

    /// Adds a message, and says whether its sender should now wait for [`room`](Self::room).
    /// A response is the last.
    pub(super) fn push(&self, message: Message) -> bool {
        let mut state = self.state.lock();
        if state.end.is_some() {
            return false;
        }
        if message.is_response() {
            if state.is_full() {
                self.room.notify_waiters();
            }
            state.end = Some(Ok(()));
        } else if state.readers.is_empty() && message.size() > KEPT_BYTES {
            tracing::warn!(bytes = message.size(), "no stream is open for a large MCP message");
            return false;
        }
        state.messages.push_back(message);
        state.trim();
        state.wake();
        state.is_full()
    }

    /// Ends it with no response.
    pub(super) fn finish(&self, how: Result<(), ProxyError>) {
        let mut state = self.state.lock();
        state.end.get_or_insert(how);
        state.wake();
        self.room.notify_waiters();
    }

    /// Waits for a slow client, which holds back the server instead of filling our memory.
    pub(super) async fn room(&self, patience: Duration) {
        let cleared = async {
            loop {
                let notified = pin!(self.room.notified());
                if !self.state.lock().is_full() {
                    return;
                }
                notified.await;
            }
        };
        if timeout(patience, cleared).await.is_err() {
            tracing::warn!("closing a stream that its client has stopped reading");
            let mut state = self.state.lock();
            state.wake();
            state.readers.clear();
            state.trim();
        }
    }

    pub(super) fn is_read(&self) -> bool {
        !self.state.lock().readers.is_empty()
    }

    pub(super) fn is_finished(&self) -> bool {
        self.state.lock().end.is_some()
    }

    /// Reads from the first message that was not sent, or else from the one `after` that number.
    pub(super) fn read(self: &Arc<Self>, after: Option<u64>) -> Reader {
        let mut state = self.state.lock();
        if let Some(number) = after {
            let received = usize::try_from(number.saturating_sub(state.forgotten));
            state.sent = state.sent.min(received.unwrap_or(usize::MAX));
        }
        if state.readers.len() == MAX_READERS {
            state.wake();
            state.readers.remove(0);
        }
        state.seats_given += 1;
        let number = state.seats_given;
        state.readers.push(Seat { number, waker: None });
        Reader { feed: Arc::clone(self), seat: number, is_done: false, held: None }
    }
}

impl State {
    fn is_full(&self) -> bool {
        self.end.is_none() && !self.readers.is_empty() && self.messages.len() - self.sent > QUEUE
    }

    fn wake(&mut self) {
        self.readers.iter_mut().filter_map(|seat| seat.waker.take()).for_each(Waker::wake);
    }

    /// Drops the oldest of what no reader is waiting for.
    fn trim(&mut self) {
        loop {
            let spare = if self.readers.is_empty() { self.messages.len() } else { self.sent };
            let bytes: usize = self.messages.iter().take(spare).map(Message::size).sum();
            let is_response_alone = spare == 1 && self.messages[0].is_response();
            let limit = if is_response_alone { KEPT_RESPONSE_BYTES } else { KEPT_BYTES };
            if spare <= KEPT && bytes <= limit {
                return;
            }
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) -> Option<Message> {
        let oldest = self.messages.pop_front()?;
        self.forgotten += 1;
        self.sent = self.sent.saturating_sub(1);
        if self.keeps_sent && oldest.is_response() {
            self.end =
                Some(Err(ProxyError::Unavailable("its answer was too large to keep".into())));
        }
        Some(oldest)
    }

    /// The next message to send, and its number.
    fn take(&mut self) -> Option<(u64, Message)> {
        let next = self.messages.get(self.sent)?;
        let number = self.forgotten + self.sent as u64 + 1;
        if self.keeps_sent && next.size() <= KEPT_RESPONSE_BYTES {
            let copy = next.clone();
            self.sent += 1;
            self.trim();
            return Some((number, copy));
        }
        while self.sent > 0 {
            self.forget_oldest();
        }
        Some((number, self.forget_oldest()?))
    }
}

/// The client's end of a feed: a stream of its messages and their numbers. If the server fails
/// first, the last is an error response.
pub(super) struct Reader {
    pub(super) feed: Arc<Feed>,
    seat: u64,
    is_done: bool,
    held: Option<Box<dyn Send + Sync>>,
}

/// What a reader finds.
enum Found {
    Message,
    Failure(ProxyError),
    Nothing,
}

impl Reader {
    /// Keeps `guard` for as long as the client is there.
    pub(super) fn holding(mut self, guard: impl Send + Sync + 'static) -> Self {
        self.held = Some(Box::new(guard));
        self
    }

    /// From now on, what was sent can be read again.
    pub(super) fn keep_sent(&self) {
        self.feed.state.lock().keeps_sent = true;
    }

    pub(super) fn has_waiting(&self) -> bool {
        let state = self.feed.state.lock();
        state.sent < state.messages.len()
    }

    /// Whether it would end with no message.
    pub(super) fn is_spent(&self) -> bool {
        let state = self.feed.state.lock();
        state.end == Some(Ok(())) && state.sent == state.messages.len()
    }

    /// The response, if that is the first thing to come and comes `within` that time. Until then a
    /// failure can still be an HTTP status. `None` means that the client needs a stream.
    pub(super) async fn response(
        &mut self,
        within: Option<Duration>,
    ) -> Result<Option<Message>, ProxyError> {
        let first = poll_fn(|cx| self.look(&mut self.feed.state.lock(), cx));
        let found = match within {
            Some(within) => timeout(within, first).await.unwrap_or(Found::Nothing),
            None => first.await,
        };
        if let Found::Failure(error) = found {
            return Err(error);
        }
        let mut state = self.feed.state.lock();
        let is_response = state.messages.front().is_some_and(Message::is_response);
        Ok(if is_response { state.forget_oldest() } else { None })
    }

    fn look(&self, state: &mut State, cx: &Context<'_>) -> Poll<Found> {
        let Some(place) = state.readers.iter().position(|seat| seat.number == self.seat) else {
            return Poll::Ready(Found::Nothing);
        };
        let is_last = place + 1 == state.readers.len();
        if is_last && state.sent < state.messages.len() {
            return Poll::Ready(Found::Message);
        }
        match &state.end {
            Some(Err(error)) if is_last => Poll::Ready(Found::Failure(error.clone())),
            Some(_) => Poll::Ready(Found::Nothing),
            None => {
                state.readers[place].waker = Some(cx.waker().clone());
                Poll::Pending
            }
        }
    }
}

impl Stream for Reader {
    type Item = (u64, Message);

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.is_done {
            return Poll::Ready(None);
        }
        let mut state = self.feed.state.lock();
        let next = match ready!(self.look(&mut state, cx)) {
            Found::Message => state.take(),
            Found::Nothing => None,
            Found::Failure(cause) => {
                tracing::warn!(%cause, "an MCP call failed after its stream had begun");
                let why = "the server failed before it answered";
                let failure = Message::failure(self.feed.request_id.clone(), INTERNAL_ERROR, why);
                Some((state.forgotten + state.sent as u64 + 1, failure))
            }
        };
        drop(state);
        self.feed.room.notify_waiters();
        self.is_done = next.as_ref().is_none_or(|(_, message)| message.is_response());
        Poll::Ready(next)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut state = self.feed.state.lock();
        state.readers.retain(|seat| seat.number != self.seat);
        state.trim();
        state.wake();
        if state.end.is_none() {
            self.feed.room.notify_waiters();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, StreamExt};

    use super::*;

    fn notification(bytes: usize) -> Message {
        Message::new("n", Value::from("x".repeat(bytes - r#"n"""#.len())))
    }

    /// The numbers of the messages that a reader finds, after these came with nobody reading.
    fn kept(messages: impl IntoIterator<Item = Message>) -> Vec<u64> {
        let feed = Feed::for_request(None);
        for message in messages {
            feed.push(message);
        }
        feed.finish(Ok(()));
        feed.read(None).map(|(number, _)| number).collect().now_or_never().unwrap()
    }

    #[test]
    fn no_more_than_16_messages_are_kept() {
        assert_eq!(kept(vec![notification(10); 16]), Vec::from_iter(1..=16));
        assert_eq!(kept(vec![notification(10); 17]), Vec::from_iter(2..=17));
    }

    #[test]
    fn no_more_than_256_kib_is_kept_and_a_larger_message_displaces_nothing() {
        let limit = 256 * 1024;
        for (second, numbers) in
            [(limit - 10, &[1, 2][..]), (limit - 9, &[2]), (limit, &[2]), (limit + 1, &[1])]
        {
            assert_eq!(kept([notification(10), notification(second)]), numbers, "{second}");
        }
    }

    #[test]
    fn no_response_of_more_than_1_mib_is_kept() {
        let response = |bytes: usize| Message::success(None, Value::from("x".repeat(bytes - 2)));
        assert_eq!(kept([response(1 << 20)]), [1]);
        assert!(kept([response((1 << 20) + 1)]).is_empty());
    }

    #[tokio::test]
    async fn a_sender_does_not_wait_for_room_once_the_response_is_in() {
        let feed = Feed::for_request(None);
        let _reader = feed.read(None);
        while !feed.push(notification(10)) {}
        let mut room = pin!(feed.room(Duration::MAX));
        assert!(room.as_mut().now_or_never().is_none());
        feed.push(Message::success(None, Value::Null));
        assert!(room.now_or_never().is_some());
    }

    #[test]
    fn no_more_than_8_streams_stay_open_and_the_oldest_is_closed() {
        let feed = Feed::for_request(None);
        let is_closed = |reader: &mut Reader| matches!(reader.next().now_or_never(), Some(None));
        let mut readers = Vec::from_iter((0..8).map(|_| feed.read(None)));
        assert!(!readers.iter_mut().any(is_closed));
        readers.push(feed.read(None));
        assert!(is_closed(&mut readers[0]) && !readers[1..].iter_mut().any(is_closed));
    }
}
