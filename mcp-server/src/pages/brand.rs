//! The product name and logo that the pages show.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::{Error, text};

const MAX_LOGO_BYTES: usize = 128 * 1024;

pub(crate) struct Brand {
    pub(crate) name: String,
    /// A `data:` URL. In an `<img>`, even an SVG can run no script and load nothing.
    pub(super) logo: String,
}

impl Brand {
    pub(crate) fn new(name: &str, logo: Option<&[u8]>) -> Result<Self, Error> {
        if name.trim().is_empty() {
            return Err(Error::Config(
                "the product name is empty: give one, or leave it out".to_owned(),
            ));
        }
        let logo = logo.unwrap_or(include_bytes!("logo.svg"));
        let kind = match logo {
            _ if logo.len() > MAX_LOGO_BYTES => None,
            [0x89, b'P', b'N', b'G', ..] => Some("png"),
            [0xFF, 0xD8, ..] => Some("jpeg"),
            [b'R', b'I', b'F', b'F', ..] => Some("webp"),
            _ => text::decode(logo).is_ok_and(|text| text.contains("<svg")).then_some("svg+xml"),
        };
        let kind = kind.ok_or_else(|| {
            Error::Config("the logo must be an SVG, PNG, JPEG or WebP of up to 128 KiB".to_owned())
        })?;
        Ok(Self {
            name: text::tame(name, 60),
            logo: format!("data:image/{kind};base64,{}", STANDARD.encode(logo)),
        })
    }
}
