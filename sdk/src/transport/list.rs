//! Reading a list, whole or a page at a time. `paging` decides what to ask for next.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::paging::{Page, Position};
use super::request::{Body, Request};
use super::{RequestBuilder, envelope};
use crate::{Error, ErrorKind, Result};

const MAX_PAGES: usize = 1000;

/// The items or the pages of a list, as a [`Stream`] that holds one page at a time.
///
/// It ends when the list is complete, or after the error that says why it is not.
#[must_use = "a stream sends nothing until it is polled"]
pub struct ListStream<T>(BoxStream<'static, Result<T>>);

impl RequestBuilder {
    /// Reads a whole list: sends the request, and again for as long as the platform reports more,
    /// by offset, page number or cursor. It starts where the request's own query says.
    ///
    /// # Errors
    /// As [`send`](Self::send), or if the answer is not a list of `T` or has over 1,000 pages. A
    /// list that would be partial or repeat itself is an error too: [`ErrorKind::TryLater`] if it
    /// changed while it was read, and otherwise [`ErrorKind::Protocol`].
    pub async fn list<T: DeserializeOwned>(self) -> Result<Vec<T>> {
        let mut pager = Pager::new(self.0?);
        let mut all = Vec::new();
        for _ in 0..MAX_PAGES {
            all.extend(pager.next_page().await?);
            if pager.is_done {
                return Ok(all);
            }
        }
        let message = format!("the list has more than {MAX_PAGES} pages: read it with `items`");
        Err(Error::new(ErrorKind::Protocol, message))
    }

    /// As [`list`](Self::list), one page at a time, and with no limit on their number.
    pub fn pages<T: DeserializeOwned + Send + 'static>(self) -> ListStream<Vec<T>> {
        let pages = stream::try_unfold(self.0.map(Pager::new), async |pager| {
            let mut pager = pager?;
            while !pager.is_done {
                let page = pager.next_page().await?;
                if !page.is_empty() {
                    return Ok(Some((page, Ok(pager))));
                }
            }
            Ok(None)
        });
        ListStream(pages.fuse().boxed())
    }

    /// As [`pages`](Self::pages), one item at a time.
    pub fn items<T: DeserializeOwned + Send + 'static>(self) -> ListStream<T> {
        let pages = self.pages().map_ok(|page| stream::iter(page).map(Ok));
        ListStream(pages.try_flatten().boxed())
    }
}

impl<T> ListStream<T> {
    /// The next one, or `None` at the end. This needs no `futures` crate.
    pub async fn try_next(&mut self) -> Result<Option<T>> {
        self.0.try_next().await
    }
}

impl<T> Stream for ListStream<T> {
    type Item = Result<T>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(cx)
    }
}

impl<T> fmt::Debug for ListStream<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ListStream").finish_non_exhaustive()
    }
}

struct Pager {
    request: Request,
    position: Position,
    is_done: bool,
}

impl Pager {
    fn new(request: Request) -> Self {
        let position = Position::start(&request.url, request.endpoint.dialect);
        Self { request, position, is_done: false }
    }

    async fn next_page<T: DeserializeOwned>(&mut self) -> Result<Vec<T>> {
        if matches!(self.request.body, Body::Stream(None)) {
            let message = "a streamed body cannot be sent again for the next page";
            return Err(Error::new(ErrorKind::InvalidRequest, message));
        }
        let page = Page::read(self.request.send().await?).await?;
        match self.position.advance(&page)? {
            Some((name, value)) => self.set_query(name, &value),
            None => self.is_done = true,
        }
        envelope::typed(Value::Array(page.items))
    }

    fn set_query(&mut self, name: &str, value: &str) {
        let url = &mut self.request.url;
        let others: Vec<_> = url.query_pairs().into_owned().filter(|pair| pair.0 != name).collect();
        url.query_pairs_mut().clear().extend_pairs(others).append_pair(name, value);
    }
}
