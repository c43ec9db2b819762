//! How the platforms page, and the checks that keep a list from being partial or repeated.
//!
//! | A page says | The next is asked for with | Where |
//! |---|---|---|
//! | `next_since`, perhaps with `has_more` | `since` | BeeOS's tasks, conversations and messages |
//! | `nextCursor` | `cursor` | BeeOS's operations |
//! | `total` | `page`, from zero | BeeOS's instances |
//! | `total` | `offset` | BeeOS's agents |
//! | `hasMore` | `offset` | B3OS |

use std::collections::HashSet;
use std::hash::{BuildHasher, Hash, RandomState};

use serde_json::Value;
use url::Url;

use super::{Response, envelope};
use crate::platform::Platform;
use crate::profile::Dialect;
use crate::{Error, ErrorKind, Result};

/// A field that holds a cursor, and the parameter that takes it.
const CURSORS: [(&str, &str); 3] =
    [("next_since", "since"), ("nextCursor", "cursor"), ("next_cursor", "cursor")];
/// The other fields of a page that are not its list.
const COUNTERS: [&str; 6] = ["total", "limit", "offset", "hasMore", "has_more", "latest_offset"];
/// How other services say that there is more.
const UNFOLLOWED: [&str; 4] = ["next", "next_page", "nextPageToken", "next_page_token"];

/// Its answer looks like that of a route with offsets, and it ignores them.
const NUMBERED_ROUTE: &str = "/api/v1/instances";
const MAX_PAGE_SIZE: u64 = 200;

/// A route that gives its newest items up to a limit, and does not say whether there are more.
struct CappedRoute {
    platform: Platform,
    ending: &'static str,
    default_limit: u64,
    max_limit: u64,
}

const CAPPED_ROUTES: [CappedRoute; 2] = [
    CappedRoute {
        platform: Platform::BeeOs,
        ending: "/deliveries",
        default_limit: 50,
        max_limit: 200,
    },
    CappedRoute {
        platform: Platform::B3Os,
        ending: "/v1/ai/workflow/chat/history",
        default_limit: 20,
        max_limit: 100,
    },
];

/// How many items are remembered to notice a repeat. It bounds the memory of an endless list.
const REMEMBERED: usize = 50_000;

/// A filter may empty some pages. With no bound, a stream could ask for ever and yield nothing.
const MAX_EMPTY_PAGES: u32 = 1000;

/// One answer to a request for a list.
pub(super) struct Page {
    pub items: Vec<Value>,
    total: Option<u64>,
    has_more: Option<bool>,
    cursor: Option<(&'static str, String)>,
    has_unfollowed_link: bool,
}

impl Page {
    pub async fn read(answer: Response) -> Result<Self> {
        let (dialect, sent) = (answer.dialect, answer.sent.clone());
        let mut links = answer.headers().get_all(http::header::LINK).iter();
        let links_on = links.any(|link| link.to_str().is_ok_and(|it| it.contains("rel=\"next\"")));
        let body: Value = answer.json().await?;

        let outer = paging_fields(&body);
        let is_bare = envelope::is_bare(&body, dialect);
        let payload = envelope::open(body, dialect, &sent.secrets())?;
        let inner = paging_fields(&payload);
        let field = |name: &str| inner.get(name).or(outer.get(name));
        let text = |name: &str| match field(name)? {
            Value::String(text) if !text.is_empty() => Some(text.clone()),
            Value::Number(number) => Some(number.to_string()),
            _ => None,
        };

        // B3OS's search has a limit for each type of result, so no one offset leads to the rest.
        let hits = payload["totalHits"].as_u64();
        let items = if is_bare { Vec::new() } else { items(payload)? };

        Ok(Self {
            total: field("total").and_then(Value::as_u64),
            has_more: field("hasMore").or(field("has_more")).and_then(Value::as_bool),
            cursor: CURSORS.iter().find_map(|(name, parameter)| Some((*parameter, text(name)?))),
            has_unfollowed_link: links_on
                || UNFOLLOWED.iter().any(|name| text(name).is_some())
                || hits.is_some_and(|hits| hits > items.len() as u64),
            items,
        })
    }
}

fn is_about_paging(name: &str) -> bool {
    COUNTERS.contains(&name) || UNFOLLOWED.contains(&name) || CURSORS.iter().any(|it| it.0 == name)
}

fn paging_fields(holder: &Value) -> serde_json::Map<String, Value> {
    let fields = holder.as_object().into_iter().flatten();
    let wanted = fields.filter(|(name, _)| is_about_paging(name) && holder.get("id").is_none());
    wanted.map(|(name, value)| (name.clone(), value.clone())).collect()
}

/// The list in a page: the page itself, its `items`, or its only list (as in `{"keys": […]}`).
/// One object with an id is a list of one. Go writes an empty list as `null`.
fn items(page: Value) -> Result<Vec<Value>> {
    let mut fields = match page {
        Value::Null => return Ok(Vec::new()),
        Value::Object(fields) if fields.contains_key("id") => return Ok(vec![fields.into()]),
        Value::Object(fields) => fields,
        other => return envelope::typed(other),
    };
    if let Some(list) = fields.remove("items") {
        return items(list);
    }
    fields.retain(|name, value| !is_about_paging(name) && !value.is_null());
    if fields.is_empty() {
        return Ok(Vec::new());
    }
    let mut lists = fields.into_values().filter(Value::is_array);
    match (lists.next(), lists.next()) {
        (Some(list), None) => items(list),
        _ => Err(broken("the answer is not one list: read it with `data`")),
    }
}

/// How far a list has been read.
pub(super) struct Position {
    /// The next page's number, on a route that numbers them.
    page: Option<u64>,
    /// How many items come before the next page, or at least this many unless `is_exact`.
    offset: u64,
    is_exact: bool,
    /// The limit of a [`CappedRoute`].
    cap: Option<u64>,
    follows_cursors: bool,
    /// How many of the latest pages had a cursor and no items.
    empty_pages: u32,
    total: Option<u64>,
    seen: Seen,
}

impl Position {
    pub fn start(url: &Url, dialect: Dialect) -> Self {
        let number = |wanted: &str| {
            let given = url.query_pairs().filter(|(name, _)| name == wanted).last();
            given.and_then(|(_, value)| value.parse::<u64>().ok())
        };
        let path = url.path().trim_end_matches('/');
        let is_route =
            |platform, ending| dialect == Dialect::Platform(platform) && path.ends_with(ending);
        let is_instances = is_route(Platform::BeeOs, NUMBERED_ROUTE);
        let page = number("page").or((is_instances || number("pageSize").is_some()).then_some(0));
        // Another route may count its pages from one.
        let size =
            number("pageSize").filter(|size| is_instances && (1..=MAX_PAGE_SIZE).contains(size));
        let offset = match page {
            None => Some(number("offset").unwrap_or(0)),
            Some(0) => Some(0),
            Some(page) => size.map(|size| page.saturating_mul(size)),
        };
        let cap = CAPPED_ROUTES
            .iter()
            .find(|route| is_route(route.platform, route.ending))
            .map(|route| number("limit").unwrap_or(route.default_limit).clamp(1, route.max_limit));
        // A cursor that the list starts from must not come again either.
        let mut seen = Seen::default();
        for (name, value) in url.query_pairs() {
            seen.insert((&*name, &*value));
        }
        Self {
            page,
            offset: offset.unwrap_or(0),
            is_exact: offset.is_some(),
            cap,
            follows_cursors: false,
            empty_pages: 0,
            total: None,
            seen,
        }
    }

    /// Moves past `page`, and gives the query parameter that asks for the next, if there is one.
    pub fn advance(&mut self, page: &Page) -> Result<Option<(&'static str, String)>> {
        if let Some((parameter, cursor)) = &page.cursor {
            self.follows_cursors = true;
            self.check_new(page)?;
            // A log's last page has a cursor too, to resume from.
            if page.has_more == Some(false) {
                return Ok(None);
            }
            if !self.seen.insert((*parameter, cursor.as_str())) {
                return Err(broken("the server gave the same cursor twice"));
            }
            self.empty_pages = if page.items.is_empty() { self.empty_pages + 1 } else { 0 };
            if self.empty_pages >= MAX_EMPTY_PAGES {
                return Err(broken("the server keeps giving cursors, and no items"));
            }
            return Ok(Some((parameter, cursor.clone())));
        }

        self.check_new(page)?;
        if self.follows_cursors {
            return match page.has_more {
                Some(true) => Err(broken("the server reports more items, and gives no cursor")),
                _ => Ok(None),
            };
        }

        self.check_total(page)?;
        self.offset = self.offset.saturating_add(page.items.len() as u64);
        if !self.has_more(page)? {
            return Ok(None);
        }
        if page.items.is_empty() {
            return Err(broken("the server reports more items, and gives none"));
        }
        let Some(number) = &mut self.page else {
            return Ok(Some(("offset", self.offset.to_string())));
        };
        *number = number.saturating_add(1);
        Ok(Some(("page", number.to_string())))
    }

    /// An item comes again when an earlier one is added, or when it moves past the cursor.
    fn check_new(&mut self, page: &Page) -> Result<()> {
        if !page.items.is_empty() && !self.seen.insert(&page.items) {
            return Err(broken("the server gave the same page twice"));
        }
        let ids = || page.items.iter().map(|item| &item["id"]).filter(|id| !id.is_null());
        if ids().any(|id| self.seen.contains(id)) {
            return Err(changed("an item came twice"));
        }
        for id in ids() {
            self.seen.insert(id);
        }
        Ok(())
    }

    /// Offsets and page numbers skip an item when an earlier one is removed.
    fn check_total(&mut self, page: &Page) -> Result<()> {
        if let (Some(before), Some(now)) = (self.total, page.total)
            && now < before
        {
            return Err(changed("it became shorter"));
        }
        self.total = page.total;
        Ok(())
    }

    fn has_more(&self, page: &Page) -> Result<bool> {
        match (page.has_more, page.total) {
            (Some(has_more), _) => Ok(has_more),
            // Begun in the middle with pages of an unknown size, it ends at the first empty one.
            (None, Some(_)) if page.items.is_empty() && !self.is_exact => Ok(false),
            (None, Some(total)) => Ok(self.offset < total),
            (None, None) if page.has_unfollowed_link => {
                Err(broken("the list goes on in a way that is not known: read it with `data`"))
            }
            (None, None) if self.cap.is_some_and(|cap| page.items.len() as u64 >= cap) => {
                Err(broken(
                    "this route gives only its newest items, and there may be more: raise `limit`, \
                     or read those with `data`",
                ))
            }
            (None, None) => Ok(false),
        }
    }
}

/// The hashes of the latest cursors, pages and ids.
#[derive(Default)]
struct Seen {
    hasher: RandomState,
    latest: HashSet<u64>,
    earlier: HashSet<u64>,
}

impl Seen {
    fn contains(&self, value: impl Hash) -> bool {
        let hash = self.hasher.hash_one(value);
        self.latest.contains(&hash) || self.earlier.contains(&hash)
    }

    /// Whether `value` is new.
    fn insert(&mut self, value: impl Hash) -> bool {
        if self.latest.len() >= REMEMBERED {
            self.earlier = std::mem::take(&mut self.latest);
        }
        let hash = self.hasher.hash_one(value);
        !self.earlier.contains(&hash) && self.latest.insert(hash)
    }
}

fn broken(message: &str) -> Error {
    Error::new(ErrorKind::Protocol, message)
}

fn changed(how: &str) -> Error {
    Error::new(ErrorKind::TryLater, format!("the list changed while it was read: {how}"))
}
