//! Readers for fields whose exact type the platforms do not publish.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};

/// An id, written as a string or as a number.
pub(super) fn id<'de, D: Deserializer<'de>>(input: D) -> Result<String, D::Error> {
    match serde_json::Value::deserialize(input)? {
        serde_json::Value::String(id) => Ok(id),
        serde_json::Value::Number(id) => Ok(id.to_string()),
        _ => Err(D::Error::custom("an id must be a string or a number")),
    }
}

/// A time in RFC 3339, or in UTC with no offset, as Python services write it. Go writes
/// "never" as the year 1, which must not read as the time at which a key was revoked.
pub(super) fn time<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Timestamp>, D::Error> {
    let text = Option::<String>::deserialize(input)?
        .filter(|text| !text.is_empty() && !text.starts_with("0001-"));
    text.map(|text| {
        text.parse()
            .or_else(|_| Offset::UTC.to_timestamp(text.parse::<DateTime>()?))
            .map_err(D::Error::custom)
    })
    .transpose()
}

/// A list, which Go writes as `null` when it is empty.
pub(super) fn list<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    Ok(Option::deserialize(input)?.unwrap_or_default())
}

/// One of a set of words, or `None` for a word that a later server has added.
pub(super) fn known<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    input: D,
) -> Result<Option<T>, D::Error> {
    let word = serde_json::Value::deserialize(input)?;
    Ok(word.as_str().and_then(|word| serde_json::from_value(word.to_lowercase().into()).ok()))
}
