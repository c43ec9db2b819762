//! Sizes and counts, as numbers or as the strings that templates and people write.

use serde::de::Error;
use serde::{Deserialize, Deserializer};

/// A positive number of bytes, such as `8388608` or `"8MiB"`.
#[derive(Clone, Copy)]
pub(crate) struct Size(pub(super) usize);

/// A positive whole number.
#[derive(Clone, Copy)]
pub(crate) struct Count<T>(pub(super) T);

impl Size {
    pub(crate) fn get(self) -> usize {
        self.0
    }
}

impl<T> Count<T> {
    pub(crate) fn get(self) -> T {
        self.0
    }
}

/// The positive number that a value stands for. The error leaves out the value, which may be a
/// misplaced secret.
fn positive<'de, D: Deserializer<'de>, T: TryFrom<u64>>(
    source: D,
    parse: impl Fn(&str) -> Option<u64>,
    advice: &str,
) -> Result<T, D::Error> {
    let number = match toml::Value::deserialize(source)? {
        toml::Value::Integer(number) => u64::try_from(number).ok(),
        toml::Value::String(text) => parse(&text.trim().replace('_', "")),
        _ => None,
    };
    let number = number.filter(|number| *number > 0).ok_or_else(|| D::Error::custom(advice))?;
    T::try_from(number).map_err(|_| D::Error::custom("this number is too large"))
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        let parse = |text: &str| text.parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64());
        let advice = "this is not a size above zero: write a number of bytes, or \"8MiB\"";
        positive(source, parse, advice).map(Self)
    }
}

impl<'de, T: TryFrom<u64>> Deserialize<'de> for Count<T> {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        let advice = "this is not a whole number above zero: write one like 100";
        positive(source, |text| text.parse().ok(), advice).map(Self)
    }
}
