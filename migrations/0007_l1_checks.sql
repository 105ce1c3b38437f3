-- What was last established about an agent's keys in L1.
ALTER TABLE stillpoint.agents
    -- The L1 process that held them. When another one does, they are checked before the agent goes on.
    ADD COLUMN l1_id        text,
    -- How many keys that process had evicted by then.
    ADD COLUMN l1_evictions bigint NOT NULL DEFAULT 0,
    ADD COLUMN l1_trust     text NOT NULL DEFAULT 'whole' CHECK (l1_trust IN ('whole', 'unchecked', 'may_be_short')),
    -- How L1 was found to have lost checkpointed data although the marker was there.
    ADD COLUMN l1_loss      text,
    -- The last resume, restore or fork, if it had an Idempotency-Key. It is JSON, and holds none of the agent's data.
    ADD COLUMN receipt      text;

-- The archive held checkpoints that this database lacks, when the archive was last reached.
ALTER TABLE stillpoint.deployment ADD COLUMN behind_archive boolean NOT NULL DEFAULT false;
