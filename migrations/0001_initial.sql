-- docs/format.md describes these tables. A released migration is never edited.

CREATE TABLE stillpoint.deployment (
    singleton  boolean PRIMARY KEY DEFAULT true CHECK (singleton),
    id         text NOT NULL,
    -- The L1 process whose data was last checked for losses.
    l1_run_id  text,
    last_scrub text,
    last_drill text
);

CREATE TABLE stillpoint.agents (
    no              bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    id              text COLLATE "C" NOT NULL UNIQUE,
    -- Every save names the version that it read, so a write delayed in the network cannot land over newer work.
    version         bigint NOT NULL DEFAULT 0,
    state           text NOT NULL DEFAULT 'active' CHECK (state IN ('active', 'paused', 'stale', 'completed', 'purged')),
    fence           bigint NOT NULL DEFAULT 1,
    -- The highest seq given out, and the highest committed. A secondary that has flagged a higher one proves this database older.
    last_seq        bigint NOT NULL DEFAULT 0,
    committed_seq   bigint NOT NULL DEFAULT 0,
    latest_seq      bigint,
    -- The checkpoint that an unfinished restore is writing to L1.
    restoring_seq   bigint,
    needs_resume    boolean NOT NULL DEFAULT false,
    -- The Redis servers may not reflect `state` yet.
    unsettled       boolean NOT NULL DEFAULT false,
    created_at      timestamptz NOT NULL DEFAULT clock_timestamp(),
    seen_at         timestamptz NOT NULL DEFAULT clock_timestamp(),
    lease_until     timestamptz,
    tend_at         timestamptz,
    pause_note      text,
    paused_at       timestamptz,
    remind_at       timestamptz,
    warn_at         timestamptz,
    stale_at        timestamptz,
    purge_at        timestamptz,
    extended        boolean NOT NULL DEFAULT false,
    due_at          timestamptz,
    -- The tally of the agent's objects: a commit checks that none has gone since they were stored.
    generation      bigint NOT NULL DEFAULT 0,
    object_count    bigint NOT NULL DEFAULT 0,
    -- `object_count` when compaction last left nothing that a later one could free.
    compacted_count bigint NOT NULL DEFAULT 0
) WITH (fillfactor = 70);
CREATE INDEX ON stillpoint.agents (due_at) WHERE due_at IS NOT NULL;
CREATE INDEX ON stillpoint.agents (tend_at) WHERE tend_at IS NOT NULL;
CREATE INDEX ON stillpoint.agents (no) WHERE unsettled OR restoring_seq IS NOT NULL;

CREATE TABLE stillpoint.checkpoints (
    agent           bigint NOT NULL,
    seq             bigint NOT NULL,
    kind            text NOT NULL,
    created_at      timestamptz NOT NULL,
    pinned          boolean NOT NULL,
    idempotency_key bytea,
    -- The secondary should hold a copy until then; `in_secondary` is false while that copy is still owed.
    secondary_until timestamptz NOT NULL,
    in_secondary    boolean NOT NULL,
    record          bytea NOT NULL,
    PRIMARY KEY (agent, seq)
);
CREATE UNIQUE INDEX ON stillpoint.checkpoints (agent, idempotency_key) WHERE idempotency_key IS NOT NULL;
CREATE INDEX ON stillpoint.checkpoints (secondary_until) WHERE NOT in_secondary;

CREATE TABLE stillpoint.objects (
    agent bigint NOT NULL,
    id    bytea NOT NULL,
    data  bytea NOT NULL,
    PRIMARY KEY (agent, id)
) WITH (toast_tuple_target = 8160);
-- Objects arrive compressed.
ALTER TABLE stillpoint.objects ALTER COLUMN data SET STORAGE EXTERNAL;

-- Copies that failed verification in every store. They are kept out of the way, so that good bytes can take their name.
CREATE TABLE stillpoint.damaged_objects (
    agent    bigint NOT NULL,
    id       bytea NOT NULL,
    store    text NOT NULL,
    found_at timestamptz NOT NULL DEFAULT clock_timestamp(),
    data     bytea NOT NULL
);
CREATE INDEX ON stillpoint.damaged_objects (agent);

-- Whoever deletes objects, the daemon finds out before its next commit.
CREATE FUNCTION stillpoint.objects_deleted() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        UPDATE stillpoint.agents SET generation = generation + 1, object_count = 0;
    ELSE
        UPDATE stillpoint.agents SET generation = generation + 1, object_count = object_count - gone.count
        FROM (SELECT agent, count(*) FROM deleted GROUP BY agent) gone WHERE no = gone.agent;
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER deleted AFTER DELETE ON stillpoint.objects REFERENCING OLD TABLE AS deleted
    FOR EACH STATEMENT EXECUTE FUNCTION stillpoint.objects_deleted();
CREATE TRIGGER truncated AFTER TRUNCATE ON stillpoint.objects
    FOR EACH STATEMENT EXECUTE FUNCTION stillpoint.objects_deleted();

CREATE SEQUENCE stillpoint.event_no;

-- The audit log. `body` is JSON kept as text, because jsonb refuses \u0000.
CREATE TABLE stillpoint.events (
    no    bigint NOT NULL DEFAULT nextval('stillpoint.event_no'),
    id    text NOT NULL DEFAULT gen_random_uuid()::text,
    at    timestamptz NOT NULL DEFAULT clock_timestamp(),
    agent text COLLATE "C",
    event text NOT NULL,
    body  text NOT NULL
) PARTITION BY RANGE (at);
CREATE INDEX ON stillpoint.events (agent, no);
CREATE INDEX ON stillpoint.events (no);
-- Takes the events of a month that has no partition, as after a step of the clock.
CREATE TABLE stillpoint.events_other PARTITION OF stillpoint.events DEFAULT;

CREATE FUNCTION stillpoint.refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE EXCEPTION 'the audit log is append-only';
END $$;
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE ON stillpoint.events
    FOR EACH ROW EXECUTE FUNCTION stillpoint.refuse_change();
CREATE TRIGGER never_truncated BEFORE TRUNCATE ON stillpoint.events
    FOR EACH STATEMENT EXECUTE FUNCTION stillpoint.refuse_change();

CREATE FUNCTION stillpoint.add_event_partitions() RETURNS void LANGUAGE plpgsql SET timezone = 'UTC' AS $$
DECLARE
    month timestamptz;
    name  text;
BEGIN
    FOR ahead IN 0..2 LOOP
        month := date_trunc('month', now()) + make_interval(months => ahead);
        name := 'events_' || to_char(month, 'YYYY_MM');
        CONTINUE WHEN to_regclass('stillpoint.' || name) IS NOT NULL;
        BEGIN
            EXECUTE format('CREATE TABLE stillpoint.%I PARTITION OF stillpoint.events FOR VALUES FROM (%L) TO (%L)',
                           name, month, month + interval '1 month');
        EXCEPTION WHEN check_violation OR duplicate_table OR unique_violation THEN
            NULL; -- The default partition holds part of that month already, or another daemon was first.
        END;
    END LOOP;
END $$;

-- Events still to be sent, written in the same transaction as the change that they report.
CREATE TABLE stillpoint.outbox (
    no       bigint PRIMARY KEY,
    id       text NOT NULL,
    at       timestamptz NOT NULL,
    agent    text COLLATE "C",
    event    text NOT NULL,
    body     text NOT NULL,
    logged   boolean NOT NULL DEFAULT false,
    attempts integer NOT NULL DEFAULT 0,
    retry_at timestamptz NOT NULL DEFAULT clock_timestamp()
);
CREATE INDEX ON stillpoint.outbox (agent, no);
CREATE INDEX ON stillpoint.outbox (no) WHERE NOT logged;
