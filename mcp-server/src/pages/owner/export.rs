//! The audit trail as CSV (RFC 4180), for a spreadsheet.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use http::header;

use super::proof::Owner;
use crate::clock::rfc3339;
use crate::rules::{Fault, audit, grants};
use crate::store::{AuditFilter, NamedEntry};

/// Entries that are read, and held, at a time.
const STEP: i64 = 1000;
/// Excel reads a file as UTF-8 only after a byte-order mark.
const HEAD: &str =
    "\u{feff}at,event,person,user_id,by,by_id,organization_id,target,detail,address,id\r\n";

/// If the store fails on the way or the owner is signed out, the download fails, and so never passes for a whole one.
pub(super) fn csv(owner: Owner, filter: AuditFilter) -> Response {
    let day = rfc3339(owner.pages().core.now());
    let name = format!("attachment; filename=\"audit-{}.csv\"", day.get(..10).unwrap_or_default());
    let lines = stream::try_unfold((owner, filter), async |(owner, mut filter)| {
        let (core, manager) = owner.rights()?;
        grants::confirm_manager(core, manager).await?;
        let entries = audit::search(core, manager, &filter, STEP).await?;
        let Some((last, _)) = entries.last() else { return Ok::<_, Fault>(None) };
        filter.before = (last.at, last.id.clone());
        Ok(Some((String::from_iter(entries.iter().map(line)), (owner, filter))))
    });
    let body = Body::from_stream(stream::iter([Ok(HEAD.to_owned())]).chain(lines));
    let headers =
        [(header::CONTENT_TYPE, "text/csv; charset=utf-8"), (header::CONTENT_DISPOSITION, &name)];
    (headers, body).into_response()
}

fn line((entry, (person, by)): &NamedEntry) -> String {
    let at = rfc3339(entry.at);
    let cells = [
        Some(&at),
        Some(&entry.event),
        person.as_ref(),
        entry.user_id.as_ref(),
        by.as_ref(),
        entry.by_id.as_ref(),
        entry.organization_id.as_ref(),
        Some(&entry.target),
        Some(&entry.detail),
        entry.address.as_ref(),
        Some(&entry.id),
    ];
    format!("{}\r\n", cells.map(|text| text.map(|text| cell(text)).unwrap_or_default()).join(","))
}

/// A spreadsheet runs a cell that starts like a formula, quoted or not, so such a start gets an
/// apostrophe. So does one after a semicolon, where many locales split a line.
fn cell(text: &str) -> String {
    let mut quoted = String::from('"');
    let mut could_start = true;
    for c in text.chars() {
        if could_start && matches!(c, '=' | '+' | '-' | '@' | '＝' | '＋' | '－' | '＠') {
            quoted.push('\'');
        }
        could_start = matches!(c, ';' | '\t' | '\r' | '\n')
            || (could_start && (c.is_whitespace() || c == '"'));
        quoted.extend((c == '"').then_some('"'));
        quoted.push(c);
    }
    quoted + "\""
}

#[cfg(test)]
mod tests {
    use super::cell;

    #[test]
    fn no_cell_is_a_formula_or_ends_early() {
        for (text, written) in [
            ("ada@example.com", r#""ada@example.com""#),
            ("a-b, \"c\"", r#""a-b, ""c""""#),
            ("=1+1", r#""'=1+1""#),
            (" @SUM(1)", r#"" '@SUM(1)""#),
            ("a;-1", r#""a;'-1""#),
            ("a;\"+1", r#""a;""'+1""#),
            ("＝1", r#""'＝1""#),
        ] {
            assert_eq!(cell(text), written);
        }
    }
}
