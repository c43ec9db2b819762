-- Times are milliseconds since the Unix epoch. Flags are 0 or 1. Every hash is SHA-256.

CREATE TABLE users (
    id            TEXT PRIMARY KEY,
    email         TEXT UNIQUE,
    email_trusted BIGINT NOT NULL,
    name          TEXT NOT NULL,
    password_hash TEXT,
    external_id   TEXT,
    is_owner      BIGINT NOT NULL,
    created_at    BIGINT NOT NULL,
    disabled_at   BIGINT
);
CREATE UNIQUE INDEX users_one_owner ON users (is_owner) WHERE is_owner = 1;

CREATE TABLE identities (
    issuer  TEXT NOT NULL,
    subject TEXT NOT NULL,
    user_id TEXT NOT NULL REFERENCES users (id),
    PRIMARY KEY (issuer, subject),
    UNIQUE (user_id, issuer)
);

CREATE TABLE known_addresses (
    user_id TEXT NOT NULL REFERENCES users (id),
    address TEXT NOT NULL,
    seen_at BIGINT NOT NULL,
    PRIMARY KEY (user_id, address)
);

CREATE TABLE organizations (
    id         TEXT PRIMARY KEY,
    slug       TEXT NOT NULL UNIQUE,
    name       TEXT NOT NULL,
    created_at BIGINT NOT NULL
);

CREATE TABLE members (
    user_id         TEXT NOT NULL REFERENCES users (id),
    organization_id TEXT NOT NULL REFERENCES organizations (id),
    role            TEXT NOT NULL,
    joined_at       BIGINT NOT NULL,
    PRIMARY KEY (user_id, organization_id)
);
CREATE INDEX members_by_organization ON members (organization_id);

CREATE TABLE invitations (
    id              TEXT PRIMARY KEY,
    hash            BYTEA NOT NULL UNIQUE,
    organization_id TEXT NOT NULL REFERENCES organizations (id),
    email           TEXT NOT NULL,
    email_trusted   BIGINT NOT NULL,
    role            TEXT NOT NULL,
    invited_by      TEXT NOT NULL REFERENCES users (id),
    expires_at      BIGINT NOT NULL
);
CREATE INDEX invitations_by_organization ON invitations (organization_id);

CREATE TABLE service_accounts (
    id              TEXT PRIMARY KEY,
    organization_id TEXT NOT NULL REFERENCES organizations (id),
    name            TEXT NOT NULL,
    description     TEXT NOT NULL,
    created_at      BIGINT NOT NULL,
    deleted_at      BIGINT
);
CREATE UNIQUE INDEX service_accounts_by_name ON service_accounts (organization_id, name) WHERE deleted_at IS NULL;

CREATE TABLE keys (
    id                 TEXT PRIMARY KEY,
    hash               BYTEA NOT NULL UNIQUE,
    kind               TEXT NOT NULL,
    holder             TEXT NOT NULL,
    name               TEXT NOT NULL,
    description        TEXT NOT NULL,
    key_prefix         TEXT NOT NULL,
    user_id            TEXT NOT NULL REFERENCES users (id),
    agent_id           TEXT,
    organization_id    TEXT REFERENCES organizations (id),
    service_account_id TEXT REFERENCES service_accounts (id),
    scope              TEXT,
    rate_limit         BIGINT,
    created_at         BIGINT NOT NULL,
    expires_at         BIGINT,
    last_used_at       BIGINT,
    revoked_at         BIGINT
);
CREATE INDEX keys_by_holder ON keys (holder);
CREATE INDEX keys_by_user ON keys (user_id);

CREATE TABLE clients (
    id            TEXT PRIMARY KEY,
    origin        TEXT NOT NULL,
    metadata      TEXT NOT NULL,
    secret_hash   BYTEA,
    etag          TEXT,
    fresh_until   BIGINT,
    updated_at    BIGINT NOT NULL,
    confirmed_at  BIGINT
);
CREATE INDEX clients_unconfirmed ON clients (updated_at) WHERE confirmed_at IS NULL;

CREATE TABLE grants (
    id              TEXT PRIMARY KEY,
    kind            TEXT NOT NULL,
    user_id         TEXT REFERENCES users (id),
    label           TEXT NOT NULL,
    client_id       TEXT,
    confidential    BIGINT NOT NULL,
    agent_id        TEXT,
    organization_id TEXT REFERENCES organizations (id),
    resource        TEXT NOT NULL,
    scope           TEXT NOT NULL,
    salt            BYTEA NOT NULL,
    generation      BIGINT NOT NULL,
    retirements     BYTEA NOT NULL,
    created_at      BIGINT NOT NULL,
    last_used_at    BIGINT NOT NULL,
    expires_at      BIGINT NOT NULL,
    revoked_at      BIGINT
);
CREATE INDEX grants_by_user ON grants (user_id);

CREATE TABLE codes (
    hash            BYTEA PRIMARY KEY,
    user_id         TEXT NOT NULL REFERENCES users (id),
    client_id       TEXT NOT NULL,
    redirect_uri    TEXT NOT NULL,
    challenge       TEXT NOT NULL,
    agent_id        TEXT NOT NULL,
    resource        TEXT NOT NULL,
    scope           TEXT NOT NULL,
    expires_at      BIGINT NOT NULL,
    spent_at        BIGINT,
    grant_id        TEXT
);
CREATE INDEX codes_by_user ON codes (user_id);

CREATE TABLE signing_keys (
    generation  BIGINT PRIMARY KEY,
    sealed      BYTEA NOT NULL,
    active_from BIGINT NOT NULL,
    signs_for   BIGINT NOT NULL
);

CREATE TABLE counters (
    name    TEXT PRIMARY KEY,
    used    BIGINT NOT NULL,
    ends_at BIGINT NOT NULL
);

CREATE TABLE audit (
    id              TEXT PRIMARY KEY,
    at              BIGINT NOT NULL,
    event           TEXT NOT NULL,
    user_id         TEXT,
    organization_id TEXT,
    target          TEXT NOT NULL,
    detail          TEXT NOT NULL,
    address         TEXT
);
CREATE INDEX audit_by_time ON audit (at, id);
CREATE INDEX audit_by_user ON audit (user_id, at);
CREATE INDEX audit_by_organization ON audit (organization_id, at) WHERE organization_id IS NOT NULL;
