-- The archive's stamp as last written or checked. Another one there means that either side may have gone back in time.
ALTER TABLE stillpoint.deployment ADD COLUMN archive_stamp text, ADD COLUMN last_archive text;

-- How far each agent's chain in the archive goes. The agent 0 is the audit log.
CREATE TABLE stillpoint.archived (
    agent     bigint PRIMARY KEY,
    seq       bigint NOT NULL,
    -- Of the agent's row, when it was archived.
    version   bigint NOT NULL,
    -- A copy of the chain's head, against which the archive is verified.
    head      bytea NOT NULL,
    -- The newest checkpoint whose large chunks have been moved.
    moved_seq bigint NOT NULL DEFAULT 0
);

-- Pointers: objects that have left `objects`, and lie in the archive under the same name.
CREATE TABLE stillpoint.moved_objects (
    agent bigint NOT NULL,
    id    bytea NOT NULL,
    PRIMARY KEY (agent, id)
);
