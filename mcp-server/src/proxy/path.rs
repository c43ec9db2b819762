//! How an upstream might read a path. Every decision about a path is made on this reading.

use std::borrow::Cow;

use percent_encoding::percent_decode;

/// Some stacks decode once for each layer. A segment that is encoded more often is refused.
const MAX_ENCODINGS: usize = 3;

/// One segment of a path, decoded as far as it goes.
pub(crate) struct Segment<'a>(Cow<'a, str>);

impl<'a> Segment<'a> {
    /// `None` unless `raw` is one harmless segment at every depth of decoding.
    fn decode(raw: &'a str) -> Option<Self> {
        if !raw.contains('%') {
            return is_plain(raw).then_some(Self(raw.into()));
        }
        let mut bytes = raw.as_bytes().to_vec();
        for _ in 0..=MAX_ENCODINGS {
            let text = Some(String::from_utf8_lossy(&bytes)).filter(|text| is_plain(text))?;
            match Cow::from(percent_decode(&bytes)) {
                Cow::Borrowed(_) => return Some(Self(text.into_owned().into())),
                Cow::Owned(decoded) => bytes = decoded,
            }
        }
        None
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether some server would take this segment for `other`.
    pub(crate) fn is(&self, other: &str) -> bool {
        same(&self.0, other)
    }
}

/// Whether some server would take two decoded segments for the same one.
pub(super) fn same(a: &str, b: &str) -> bool {
    let (a, b) = (name(a), name(b));
    let fold = |text: &str| text.to_uppercase().to_lowercase();
    if a.is_ascii() && b.is_ascii() { a.eq_ignore_ascii_case(b) } else { fold(a) == fold(b) }
}

/// The segments of a caller's path, if it names the same ones to any server, however that server
/// normalizes paths. A trailing slash adds none.
pub(crate) fn segments(path: &str) -> Option<Vec<Segment<'_>>> {
    split(path)?.map(Segment::decode).collect()
}

/// Whether `path` has [`segments`].
pub(super) fn stays_below(path: &str) -> bool {
    split(path).is_some_and(|mut raw| raw.all(|raw| Segment::decode(raw).is_some()))
}

/// The segments of a path that the operator wrote, which is never refused.
pub(super) fn configured(path: &str) -> Vec<String> {
    let decode = |raw| Segment::decode(raw).map_or_else(|| raw.to_owned(), |it| it.0.into_owned());
    path.split('/').filter(|raw| !raw.is_empty()).map(decode).collect()
}

fn split(path: &str) -> Option<impl Iterator<Item = &str>> {
    let relative = path.strip_prefix('/').filter(|_| !path.contains(['?', '#']))?;
    Some(relative.split_terminator('/'))
}

/// Servlet containers drop `;parameters`, and Windows drops trailing spaces.
fn name(segment: &str) -> &str {
    segment.split(';').next().unwrap_or_default().trim()
}

fn is_plain(segment: &str) -> bool {
    !matches!(name(segment), "" | "." | "..")
        && !segment.contains(|c: char| matches!(c, '/' | '\\') || c.is_control())
}
