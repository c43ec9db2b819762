//! A type for each credential, so that one cannot be passed for another or printed by accident.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use secrecy::{ExposeSecret, SecretString};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

use crate::CredentialKind;
use crate::platform::{KeyBody, KeyForm, Platform};

/// Longer than any header that a server accepts.
const MAX_LEN: usize = 16 * 1024;

/// Text that is not the credential it was given as. The message never quotes the text.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("not a valid {expected}: {reason}")]
pub struct InvalidCredential {
    expected: CredentialKind,
    reason: String,
}

/// A long-lived key: a [`UserKey`], an [`OrganizationKey`] or an [`AgentKey`].
///
/// A key is made only by parsing or minting:
///
/// ```compile_fail,E0061
/// fn unchecked<K: keyward_sdk::Key>() -> K {
///     K::issued("anything")
/// }
/// ```
pub trait Key: sealed::Sealed + fmt::Debug + Clone + Send + Sync {
    /// Which key this is.
    const KIND: CredentialKind;

    /// The key itself.
    fn expose(&self) -> &str;
}

mod sealed {
    /// No other crate can make one, and so none can call [`Sealed::issued`].
    #[derive(Debug)]
    pub struct Private;

    pub trait Sealed {
        fn issued(text: &str, _: Private) -> Self;
    }
}

/// Takes a credential as its server issued it. A key is shown once, so an unfamiliar form is no
/// reason to drop it.
#[cfg(feature = "client")]
pub(crate) fn issued<C: sealed::Sealed>(text: &str) -> C {
    C::issued(text, sealed::Private)
}

macro_rules! credential {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        ///
        /// Parsing forgives what pasting adds: spaces, line ends, quotes and a leading `Bearer `.
        /// It deserializes from a string in the same way. `Debug` is redacted, there is no
        /// `Display` or `Serialize`, and the text is wiped on drop.
        #[derive(Clone)]
        pub struct $name(SecretString);

        impl $name {
            /// Takes one in a form of its server's own choosing, such as a key with another prefix.
            ///
            /// # Errors
            /// If the text cannot be sent in a header, or is recognizably another credential.
            pub fn custom(pasted: &str) -> Result<Self, InvalidCredential> {
                parse(pasted, CredentialKind::$name, |_, _| Ok(())).map(Self)
            }

            /// The credential itself.
            #[must_use]
            pub fn expose(&self) -> &str {
                self.0.expose_secret()
            }
        }

        impl sealed::Sealed for $name {
            fn issued(text: &str, _: sealed::Private) -> Self {
                Self(text.into())
            }
        }

        impl FromStr for $name {
            type Err = InvalidCredential;

            fn from_str(pasted: &str) -> Result<Self, Self::Err> {
                parse(pasted, CredentialKind::$name, check_form).map(Self)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                let pasted = SecretString::from(String::deserialize(input)?);
                pasted.expose_secret().parse().map_err(serde::de::Error::custom)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(concat!(stringify!($name), "([redacted])"))
            }
        }
    };
}

macro_rules! key {
    ($(#[$doc:meta])* $name:ident) => {
        credential!($(#[$doc])* $name);

        impl Key for $name {
            const KIND: CredentialKind = CredentialKind::$name;

            fn expose(&self) -> &str {
                self.0.expose_secret()
            }
        }
    };
}

credential! {
    /// The short-lived JWT of a signed-in person, for the gateway and the API.
    UserJwt
}
credential! {
    /// An OAuth access token for one MCP server.
    McpToken
}
key! {
    /// A user's key for the API: `oag_…`, or `gridos_live_sk_…` on GridOS.
    UserKey
}
key! {
    /// An organization's key for the API: `b3sk_…`.
    OrganizationKey
}
key! {
    /// A key for A2A calls to one agent: `bak_…`.
    AgentKey
}

fn parse(
    pasted: &str,
    expected: CredentialKind,
    check: fn(&str, CredentialKind) -> Result<(), String>,
) -> Result<SecretString, InvalidCredential> {
    let text = unwrap_pasted(pasted);
    check_characters(text)
        .and_then(|()| check_kind(text, expected))
        .and_then(|()| check(text, expected))
        .map(|()| text.into())
        .map_err(|reason| InvalidCredential { expected, reason })
}

/// Removes what a shell, an editor or a copied header puts around a credential.
pub(crate) fn unwrap_pasted(pasted: &str) -> &str {
    fn trim(text: &str) -> &str {
        text.trim_matches(|c: char| c.is_whitespace() || "\"'`“”‘’\u{feff}\u{200b}".contains(c))
    }
    ["authorization:", "bearer "].into_iter().fold(trim(pasted), |text, label| {
        match text.split_at_checked(label.len()) {
            Some((head, rest)) if head.eq_ignore_ascii_case(label) => trim(rest),
            _ => text,
        }
    })
}

fn check_characters(text: &str) -> Result<(), String> {
    Err(if text.is_empty() {
        "it is empty"
    } else if text.len() > MAX_LEN {
        "it is longer than 16 KiB"
    } else if text.contains('\0') {
        "it contains NUL bytes; if it comes from a UTF-16 file, save that as UTF-8"
    } else if text.contains(char::is_whitespace) {
        "it has a space or a line break in the middle"
    } else if !text.bytes().all(|byte| byte.is_ascii_graphic()) {
        "it contains a character that is not printable ASCII"
    } else {
        return Ok(());
    }
    .to_owned())
}

fn check_kind(text: &str, expected: CredentialKind) -> Result<(), String> {
    let found = match key_form(text) {
        Some((kind, _)) => kind,
        None if !is_jwt(text) => return Ok(()),
        None if expected == CredentialKind::McpToken => return Ok(()),
        None => CredentialKind::UserJwt,
    };
    if found == expected { Ok(()) } else { Err(format!("it is {}", purpose(found))) }
}

fn check_form(text: &str, expected: CredentialKind) -> Result<(), String> {
    let Some(usual) = Platform::default().key_form(expected) else {
        // OAuth access tokens are opaque to their clients.
        return match expected {
            CredentialKind::UserJwt if !is_jwt(text) => {
                Err("a JWT starts with \"eyJ\" and has three parts joined by dots".to_owned())
            }
            _ => match jwt_kind(text) {
                Some(found) if found != expected => Err(format!(
                    "it looks like {}; if it is not, read it with `custom`",
                    purpose(found)
                )),
                _ => Ok(()),
            },
        };
    };
    let Some((_, form)) = key_form(text) else {
        return Err(format!(
            "it does not start with a known prefix, such as {:?}; a key in a server's own form is \
             read with `custom`",
            usual.prefix
        ));
    };
    let body = text.strip_prefix(form.prefix).unwrap_or_default();
    let (fits, wanted) = match form.body {
        // B3OS does not publish what follows its prefix.
        _ if expected == CredentialKind::OrganizationKey => (!body.is_empty(), "the key"),
        KeyBody::Hex64 => (
            body.len() == 64 && body.bytes().all(|byte| byte.is_ascii_hexdigit()),
            "64 hexadecimal digits",
        ),
        KeyBody::Base64Url32 => (
            body.len() == 32
                && body.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)),
            "32 letters, digits, dashes or underscores",
        ),
    };
    if fits {
        return Ok(());
    }
    Err(format!(
        "{:?} should be followed by {wanted}, and is followed by {} characters; was it copied whole?",
        form.prefix,
        body.len()
    ))
}

/// The kind and form of key that `text` claims to be by its prefix.
pub(crate) fn key_form(text: &str) -> Option<(CredentialKind, KeyForm)> {
    [
        (Platform::BeeOs, CredentialKind::UserKey),
        (Platform::BeeOs, CredentialKind::AgentKey),
        (Platform::GridOs, CredentialKind::UserKey),
        (Platform::B3Os, CredentialKind::OrganizationKey),
    ]
    .into_iter()
    .filter_map(|(platform, kind)| Some((kind, platform.key_form(kind)?)))
    .find(|(_, form)| text.starts_with(form.prefix))
}

/// Whether `word` has the form of a JWT, or of more of a key than lists show.
#[cfg(feature = "client")]
pub(crate) fn is_credential(word: &str) -> bool {
    is_jwt(word) || key_form(word).is_some_and(|(_, form)| word.len() > form.shown)
}

fn is_jwt(text: &str) -> bool {
    text.starts_with("eyJ") && text.split('.').count() == 3
}

/// What a JWT says it is. Many issuers do not mark access tokens as RFC 9068 asks, so an unmarked
/// one that names a client or a scope may be either.
fn jwt_kind(text: &str) -> Option<CredentialKind> {
    const OAUTH_CLAIMS: [&str; 6] = ["client_id", "azp", "cid", "appid", "scope", "scp"];
    let mut parts = text.split('.').map(|part| {
        serde_json::from_slice::<Value>(&BASE64_URL_SAFE_NO_PAD.decode(part).ok()?).ok()
    });
    let (header, claims) = (parts.next()??, parts.next()??);
    let media_type = header["typ"].as_str().unwrap_or_default().to_ascii_lowercase();
    if media_type.trim_start_matches("application/") == "at+jwt" {
        return Some(CredentialKind::McpToken);
    }
    OAUTH_CLAIMS.iter().all(|name| claims.get(name).is_none()).then_some(CredentialKind::UserJwt)
}

/// "an agent key, which works only on the A2A surface", from the credential table.
pub(crate) fn purpose(kind: CredentialKind) -> String {
    let article = match kind {
        CredentialKind::UserJwt | CredentialKind::UserKey => "a",
        _ => "an",
    };
    let surfaces: Vec<String> = kind.surfaces().iter().map(ToString::to_string).collect();
    let plural = if surfaces.len() > 1 { "s" } else { "" };
    format!("{article} {kind}, which works only on the {} surface{plural}", surfaces.join(" and "))
}
