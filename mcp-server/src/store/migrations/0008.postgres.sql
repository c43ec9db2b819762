-- The keys, grants, users and sessions of which a remembered reading may no longer be true, in the order of
-- their commits. Triggers write it, so that no writer can leave it out: not a node of an earlier release either.
CREATE TABLE access_changes (
    place BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    id    TEXT NOT NULL
);
INSERT INTO access_changes (id) VALUES ('');

-- Its argument names the column that holds the id. The lock lasts until the commit is visible, so a reader
-- that has seen one place has seen every earlier one. The triggers are deferred, so it is a transaction's
-- last lock, and is never held while PostgreSQL waits for a client.
CREATE FUNCTION note_access_change() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN
        PERFORM pg_advisory_xact_lock(30229394625229413);
        EXECUTE format('INSERT INTO %I.access_changes (id) VALUES (%L)', TG_TABLE_SCHEMA,
            COALESCE(to_jsonb(OLD), to_jsonb(NEW)) ->> TG_ARGV[0]);
        RETURN NULL;
    END $$;

CREATE CONSTRAINT TRIGGER user_changed AFTER UPDATE ON users
    INITIALLY DEFERRED FOR EACH ROW WHEN (OLD.* IS DISTINCT FROM NEW.*) EXECUTE FUNCTION note_access_change('id');

CREATE CONSTRAINT TRIGGER key_revoked AFTER UPDATE OF revoked_at ON keys
    INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note_access_change('id');
CREATE CONSTRAINT TRIGGER key_deleted AFTER DELETE ON keys
    INITIALLY DEFERRED FOR EACH ROW WHEN (OLD.revoked_at IS NULL) EXECUTE FUNCTION note_access_change('id');

CREATE CONSTRAINT TRIGGER grant_revoked AFTER UPDATE OF revoked_at ON grants
    INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note_access_change('id');
CREATE CONSTRAINT TRIGGER grant_deleted AFTER DELETE ON grants
    INITIALLY DEFERRED FOR EACH ROW WHEN (OLD.revoked_at IS NULL) EXECUTE FUNCTION note_access_change('id');

CREATE CONSTRAINT TRIGGER member_changed AFTER INSERT OR UPDATE OR DELETE ON members
    INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note_access_change('user_id');

CREATE CONSTRAINT TRIGGER identity_changed AFTER INSERT OR UPDATE OR DELETE ON identities
    INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note_access_change('user_id');

CREATE CONSTRAINT TRIGGER upstream_credential_deleted AFTER DELETE ON upstream_credentials
    INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note_access_change('user_id');

CREATE CONSTRAINT TRIGGER mcp_session_deleted AFTER DELETE ON mcp_sessions
    INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note_access_change('id');

-- The load that still grows with the callers is their time of use, written once a minute. Room in each page lets
-- that skip the indexes, and it changes no plan, so it should not have these tables analyzed each minute.
ALTER TABLE keys SET (fillfactor = 90, autovacuum_analyze_scale_factor = 1);
ALTER TABLE grants SET (fillfactor = 90, autovacuum_analyze_scale_factor = 1);
