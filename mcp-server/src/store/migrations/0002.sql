-- Adds two columns, and goes through rows that version 1 allowed and the rules now forbid.
-- What is certainly wrong is ended, and what may be is reported. Either way an audit entry says so,
-- and the later steps find the rows by the ids of those entries. $1 is the time.

-- The audit trail has no index that finds an invitation by its email.
CREATE TABLE upgrade_invited AS
SELECT id, at, user_id, organization_id, detail AS email FROM audit WHERE event = 'member_invited';

CREATE INDEX upgrade_invited_by_email ON upgrade_invited (organization_id, email, at);

-- Accounts that were made by opening an invitation link, and what the audit trail still says of them.
CREATE TABLE upgrade_links AS
SELECT users.id, users.name, users.email_trusted, users.is_owner,
    (SELECT invited.user_id FROM upgrade_invited invited
        WHERE invited.organization_id = joined.organization_id AND invited.email = joined.detail
        AND invited.at <= joined.at ORDER BY invited.at DESC, invited.id DESC LIMIT 1) AS invited_by,
    (SELECT MIN(at) FROM audit WHERE user_id = users.id AND event = 'email_confirmed') AS confirmed_at,
    CAST(NULL AS BIGINT) AS reset_at
FROM users JOIN audit joined ON joined.user_id = users.id AND joined.event = 'member_joined'
    AND joined.at BETWEEN users.created_at AND users.created_at + 1000
WHERE NOT EXISTS (SELECT 1 FROM audit WHERE user_id = users.id AND event = 'user_created'
    AND at BETWEEN users.created_at AND users.created_at + 1000);

-- Leave out those that were confirmed from the start, by an invitation of the server's owner.
DELETE FROM upgrade_links WHERE email_trusted = 1
    AND (confirmed_at IS NULL OR invited_by IN (SELECT id FROM users WHERE is_owner = 1));

-- The last reset that may have been meant to take the account from its holder.
UPDATE upgrade_links SET reset_at = (SELECT MAX(at) FROM audit
    WHERE user_id = upgrade_links.id AND event = 'password_reset'
    AND (upgrade_links.confirmed_at IS NULL OR at < upgrade_links.confirmed_at + 86400000));

-- An account that was made under --no-auth is disabled, unless the operator has vouched for it since.
INSERT INTO audit (id, at, event, target, detail)
SELECT DISTINCT 'evt_upgrade2_no_auth_' || id, $1, 'upgrade_ended', id,
    'disabled ' || name || ', an account that was made under --no-auth'
FROM upgrade_links WHERE invited_by = 'oss' AND email_trusted = 0 AND is_owner = 0;

CREATE TABLE upgrade_endings AS
SELECT id AS user_id, 9223372036854775807 AS made_before
FROM upgrade_links WHERE invited_by = 'oss' AND email_trusted = 0 AND is_owner = 0;

UPDATE users SET disabled_at = $1 WHERE disabled_at IS NULL AND id IN (SELECT user_id FROM upgrade_endings);

-- A reset and a confirmation on one day took an account back from whoever had opened its link.
INSERT INTO audit (id, at, event, target, detail)
SELECT DISTINCT 'evt_upgrade2_reclaimed_' || id, $1, 'upgrade_ended', id,
    'ended what was made in the account ' || name || ' before the operator reclaimed it'
FROM upgrade_links WHERE ABS(reset_at - confirmed_at) < 86400000;

INSERT INTO upgrade_endings SELECT id, reset_at FROM upgrade_links WHERE ABS(reset_at - confirmed_at) < 86400000;

UPDATE keys SET revoked_at = $1 WHERE revoked_at IS NULL AND id IN
    (SELECT id FROM keys JOIN upgrade_endings USING (user_id) WHERE created_at <= made_before);

UPDATE grants SET revoked_at = $1 WHERE revoked_at IS NULL AND id IN
    (SELECT id FROM grants JOIN upgrade_endings USING (user_id) WHERE created_at <= made_before);

-- An invitation is withdrawn if its author has lost the right to make it, or if it could undo a
-- demotion or a removal. It was made a week before it expires.
INSERT INTO audit (id, at, event, organization_id, target, detail)
SELECT 'evt_upgrade2_invitation_' || id, $1, 'upgrade_ended', organization_id, id,
    'withdrew the invitation of ' || email || ', which had outlived the right to make or use it'
FROM invitations WHERE expires_at > $1 AND (
    NOT EXISTS (SELECT 1 FROM members WHERE members.organization_id = invitations.organization_id
        AND members.user_id = invitations.invited_by AND members.role = 'admin')
    OR EXISTS (SELECT 1 FROM upgrade_endings
        WHERE user_id = invitations.invited_by AND invitations.expires_at - 604800000 <= made_before)
    OR EXISTS (SELECT 1 FROM audit JOIN users ON users.id = audit.target
        WHERE audit.organization_id = invitations.organization_id
        AND audit.at >= invitations.expires_at - 604800000
        AND (audit.event = 'member_removed'
            OR (audit.event IN ('role_changed', 'member_appointed') AND audit.detail = 'member'))
        AND (users.id = invitations.invited_by OR users.email = invitations.email)));

DELETE FROM invitations
WHERE EXISTS (SELECT 1 FROM audit WHERE audit.id = 'evt_upgrade2_invitation_' || invitations.id);

UPDATE invitations SET email_trusted = 0 WHERE invited_by NOT IN (SELECT id FROM users WHERE is_owner = 1);

-- The rest cannot be told from honest use.
INSERT INTO audit (id, at, event, target, detail)
SELECT 'evt_upgrade2_granted_' || id, $1, 'upgrade_warning', id,
    'the operator gave a role to ' || name || ', whose email nobody has confirmed: check who holds the account'
FROM users WHERE email IS NOT NULL AND email_trusted = 0 AND disabled_at IS NULL AND (is_owner = 1
    OR EXISTS (SELECT 1 FROM audit WHERE user_id = users.id
        AND (event = 'member_appointed' OR (event = 'organization_created' AND address IS NULL))));

INSERT INTO audit (id, at, event, target, detail)
SELECT 'evt_upgrade2_near_no_auth_' || id, $1, 'upgrade_warning', id,
    name || ' may have got an account or a role under --no-auth: check who holds the account'
FROM users WHERE disabled_at IS NULL AND id <> 'oss' AND (
    id IN (SELECT id FROM upgrade_links WHERE invited_by = 'oss')
    OR id IN (SELECT target FROM audit WHERE user_id = 'oss' AND event = 'role_changed' AND detail = 'admin')
    OR (email IS NOT NULL AND email_trusted = 0 AND id IN (SELECT user_id FROM members
        WHERE organization_id IN (SELECT organization_id FROM members WHERE user_id = 'oss'
            UNION SELECT organization_id FROM audit WHERE user_id = 'oss'))));

INSERT INTO audit (id, at, event, target, detail)
SELECT DISTINCT 'evt_upgrade2_inherited_' || id, $1, 'upgrade_warning', id,
    name || ' has keys or apps from before the operator confirmed or reset the account: they may be someone else''s'
FROM upgrade_links WHERE id NOT IN (SELECT user_id FROM upgrade_endings) AND (
    EXISTS (SELECT 1 FROM keys WHERE user_id = upgrade_links.id AND revoked_at IS NULL
        AND created_at <= COALESCE(confirmed_at, reset_at))
    OR EXISTS (SELECT 1 FROM grants WHERE user_id = upgrade_links.id AND revoked_at IS NULL
        AND kind = 'consent' AND created_at <= COALESCE(confirmed_at, reset_at)));

-- The columns come last, since on PostgreSQL adding one blocks readers until the commit. The default
-- is the safe side for accounts that nodes of version 1 add during an upgrade.
ALTER TABLE users ADD COLUMN holder_unknown BIGINT NOT NULL DEFAULT 1;

UPDATE users SET holder_unknown = 0 WHERE (email IS NULL OR email_trusted = 1)
    AND id NOT IN (SELECT id FROM upgrade_links EXCEPT SELECT user_id FROM upgrade_endings);

-- Null means used, which is how version 1 treated every generation.
ALTER TABLE grants ADD COLUMN unused_generation BIGINT;

DROP TABLE upgrade_invited;

DROP TABLE upgrade_endings;

DROP TABLE upgrade_links;
