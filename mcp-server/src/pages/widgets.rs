//! Pieces of markup that several pages use.

use maud::{Markup, html};

use crate::clock::{Millis, rfc3339};
use crate::rules::passwords::MIN_CHARACTERS;
use crate::web::Refusal;

/// The refusal as a sentence. A leading parameter name keeps its case.
pub(super) fn alert(refusal: Option<&Refusal>) -> Markup {
    let Some(message) = refusal.map(ToString::to_string) else { return html! {} };
    let is_word = message
        .split(' ')
        .next()
        .is_some_and(|first| first.bytes().all(|byte| byte.is_ascii_lowercase()));
    let (first, rest) = message.split_at_checked(usize::from(is_word)).unwrap_or(("", &message));
    html! { p.note.bad role="alert" { (first.to_ascii_uppercase()) (rest) "." } }
}

pub(super) fn hidden(name: &str, value: &str) -> Markup {
    html! { input type="hidden" name=(name) value=(value); }
}

pub(super) fn new_password(label: &str) -> Markup {
    html! {
        label {
            (label)
            input type="password" name="password" autocomplete="new-password" minlength=(MIN_CHARACTERS) required;
            small { "At least " (MIN_CHARACTERS) " characters." }
        }
    }
}

/// Text to copy. One click selects it, and with JavaScript there is a button.
pub(super) fn copyable(what: &str, text: &str) -> Markup {
    html! {
        div.copy {
            code { (text) }
            button.small type="button" aria-label={ "Copy " (what) } aria-live="polite" hidden { "Copy" }
        }
    }
}

pub(super) fn time(at: Option<Millis>) -> Markup {
    let Some(exact) = at.map(rfc3339) else { return html! { span.soft { "Never" } } };
    html! { time datetime=(exact) { (exact.get(..16).unwrap_or_default().replace('T', " ")) " UTC" } }
}

/// A table whose rows become labelled lists on a phone. A last column named `""` holds buttons.
pub(super) fn table<const N: usize>(
    columns: [&str; N],
    rows: impl IntoIterator<Item = [Markup; N]>,
    if_empty: &str,
) -> Markup {
    let rows: Vec<_> = rows.into_iter().collect();
    html! {
        @if rows.is_empty() {
            p.note.plain { (if_empty) }
        } @else {
            table {
                thead { tr { @for column in columns {
                    th scope="col" { @if column.is_empty() { span.unseen { "Actions" } } @else { (column) } }
                } } }
                tbody { @for row in rows { tr { @for (column, cell) in columns.iter().zip(row) {
                    @if column.is_empty() { td.end { (cell) } } @else { td data-label=(column) { (cell) } }
                } } } }
            }
        }
    }
}
