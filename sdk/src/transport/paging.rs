//! Reading a whole list, on platforms that page by `limit` and `offset`.

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{RequestBuilder, envelope};
use crate::{Error, ErrorKind, Result};

const MAX_PAGES: usize = 1000;

impl RequestBuilder {
    /// Sends the request, and again with a growing `offset` for as long as the platform reports
    /// more: by `total` on BeeOS, by `hasMore` on B3OS. An unpaged list is read as it is.
    ///
    /// # Errors
    /// As [`send`](Self::send), or if the answer is not a list of `T` or has over 1,000 pages.
    pub async fn list<T: DeserializeOwned>(self) -> Result<Vec<T>> {
        let mut request = self.0?;
        let (offsets, query): (Vec<_>, Vec<_>) =
            request.url.query_pairs().into_owned().partition(|(name, _)| name == "offset");
        let start: usize = offsets.last().and_then(|(_, offset)| offset.parse().ok()).unwrap_or(0);
        let mut all = Vec::new();
        for _ in 0..MAX_PAGES {
            let answer = request.send().await?;
            let (dialect, sent) = (answer.dialect, answer.sent.clone());
            let body: Value = answer.json().await?;
            let total = body["total"].as_u64();
            let page = envelope::open(body, dialect, &sent.secrets())?;
            let (total, has_more) = (total.or(page["total"].as_u64()), page["hasMore"].as_bool());
            let items: Vec<T> = envelope::typed(items(page))?;
            let is_empty = items.is_empty();
            all.extend(items);
            let offset = start.saturating_add(all.len());
            if is_empty || !has_more.unwrap_or(total.is_some_and(|total| (offset as u64) < total)) {
                return Ok(all);
            }
            let mut next = request.url.query_pairs_mut();
            next.clear().extend_pairs(&query).append_pair("offset", &offset.to_string());
        }
        Err(Error::new(ErrorKind::Protocol, format!("the list has more than {MAX_PAGES} pages")))
    }
}

/// The list in a page: the page itself, its `items`, or its only list (as in `{"keys": […]}`).
/// One object with an id is a list of one.
fn items(page: Value) -> Value {
    match page {
        Value::Null => Value::Array(Vec::new()),
        Value::Object(fields) if fields.contains_key("id") => Value::Array(vec![fields.into()]),
        Value::Object(mut fields) => match fields.remove("items") {
            Some(list) => items(list),
            None if fields.values().filter(|field| field.is_array()).count() == 1 => {
                fields.into_values().find(Value::is_array).unwrap_or_default()
            }
            None => fields.into(),
        },
        page => page,
    }
}
