-- The daemons that share this deployment. One that has not been seen by `expires_at` counts as dead.
CREATE TABLE stillpoint.daemons (
    id         text PRIMARY KEY,
    -- The id of the key that it encrypts with.
    key        text NOT NULL,
    expires_at timestamptz NOT NULL
);

-- The one daemon that may change the agent. It stays so until another asks.
ALTER TABLE stillpoint.agents ADD COLUMN holder text;
