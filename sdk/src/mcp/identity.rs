use rmcp::transport::auth::{ClientCredentialsConfig, JwtSigningAlgorithm};

use crate::credential::unwrap_pasted;
use crate::store::Secret;
use crate::{Error, ErrorKind, Result};

/// How the application identifies itself to an authorization server.
#[derive(Debug, Clone)]
#[must_use]
pub struct OAuthClient {
    pub(super) identity: Identity,
    pub(super) issuer: Option<String>,
}

#[derive(Debug, Clone)]
pub(super) enum Identity {
    Dynamic,
    MetadataDocument(String),
    Registered { id: String, secret: Option<Secret> },
    MachineSecret { id: String, secret: Secret },
    MachineKey { id: String, pem: Secret, algorithm: String },
}

impl OAuthClient {
    fn new(identity: Identity) -> Self {
        Self { identity, issuer: None }
    }

    /// Registers at each new authorization server (RFC 7591).
    pub fn dynamic() -> Self {
        Self::new(Identity::Dynamic)
    }

    /// Uses the HTTPS URL of the application's client ID metadata document as its id, and registers
    /// where the server does not support that.
    pub fn metadata_document(url: impl Into<String>) -> Self {
        Self::new(Identity::MetadataDocument(url.into()))
    }

    /// Uses an id, and perhaps a secret, that were registered in advance.
    pub fn registered(id: impl Into<String>, secret: Option<&str>) -> Self {
        let secret = secret.map(unwrap_pasted).map(Secret::new);
        Self::new(Identity::Registered { id: id.into(), secret })
    }

    /// Acts as itself, with no person and no browser: the client credentials grant, with a secret.
    pub fn machine_with_secret(id: impl Into<String>, secret: &str) -> Self {
        Self::new(Identity::MachineSecret {
            id: id.into(),
            secret: Secret::new(unwrap_pasted(secret)),
        })
    }

    /// The client credentials grant with `private_key_jwt`. `algorithm` is `RS256`, `RS384`,
    /// `RS512`, `ES256` or `ES384`.
    pub fn machine_with_key(id: impl Into<String>, private_key_pem: &str, algorithm: &str) -> Self {
        let pem = Secret::new(unwrap_pasted(private_key_pem));
        Self::new(Identity::MachineKey { id: id.into(), pem, algorithm: algorithm.to_owned() })
    }

    /// Deals only with this authorization server. Set it whenever there is a secret: otherwise the
    /// secret goes to whichever one the MCP server names while no grant is saved.
    pub fn issuer(self, url: impl Into<String>) -> Self {
        Self { issuer: Some(url.into()), ..self }
    }

    /// The id, if it belongs to one authorization server.
    pub(super) fn registered_id(&self) -> Option<&str> {
        match &self.identity {
            Identity::Dynamic | Identity::MetadataDocument(_) => None,
            Identity::Registered { id, .. }
            | Identity::MachineSecret { id, .. }
            | Identity::MachineKey { id, .. } => Some(id),
        }
    }

    pub(super) fn secret(&self) -> Option<&Secret> {
        match &self.identity {
            Identity::Registered { secret, .. } => secret.as_ref(),
            Identity::MachineSecret { secret, .. } => Some(secret),
            _ => None,
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        self.machine("", &[]).map(drop)
    }

    /// The client credentials grant to make, if this client acts as itself.
    pub(super) fn machine(
        &self,
        resource: &str,
        scopes: &[String],
    ) -> Result<Option<ClientCredentialsConfig>> {
        let (resource, scopes) = (Some(resource.to_owned()), scopes.to_vec());
        Ok(match &self.identity {
            Identity::MachineSecret { id, secret } => Some(ClientCredentialsConfig::ClientSecret {
                client_id: id.clone(),
                client_secret: secret.expose().to_owned(),
                scopes,
                resource,
            }),
            Identity::MachineKey { id, pem, algorithm } => {
                Some(ClientCredentialsConfig::PrivateKeyJwt {
                    client_id: id.clone(),
                    signing_key: pem.expose().into(),
                    signing_algorithm: signing_algorithm(algorithm)?,
                    token_endpoint_audience: None,
                    scopes,
                    resource,
                })
            }
            _ => None,
        })
    }
}

fn signing_algorithm(name: &str) -> Result<JwtSigningAlgorithm> {
    Ok(match &*name.trim().to_ascii_uppercase() {
        "RS256" => JwtSigningAlgorithm::RS256,
        "RS384" => JwtSigningAlgorithm::RS384,
        "RS512" => JwtSigningAlgorithm::RS512,
        "ES256" => JwtSigningAlgorithm::ES256,
        "ES384" => JwtSigningAlgorithm::ES384,
        _ => {
            let message = "the signing algorithm must be RS256, RS384, RS512, ES256 or ES384";
            return Err(Error::new(ErrorKind::Config, message));
        }
    })
}
