//! The SDK warns of what it has survived, such as a refreshed login that could not be saved.

use std::fmt;

use serde_json::json;
use tracing::{Event, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use crate::text::tame;

/// Prints each warning on a line of standard error.
pub(super) fn show(as_json: bool) {
    let filter = "keyward_sdk=warn,keyward_server=warn";
    let warnings = tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr);
    // This fails only if there is a subscriber already.
    let _ = warnings.event_format(Line { as_json }).try_init();
}

struct Line {
    as_json: bool,
}

impl<S, N> FormatEvent<S, N> for Line
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut message = String::new();
        context.format_fields(Writer::new(&mut message), event)?;
        let message = tame(&message, 2000);
        if self.as_json {
            writeln!(line, "{}", json!({ "warning": { "message": message } }))
        } else {
            writeln!(line, "warning: {message}")
        }
    }
}
