-- Tells this run of epochs from that of a database that was lost. Cache entries carry it.
ALTER TABLE stillpoint.deployment ADD COLUMN clock text NOT NULL DEFAULT gen_random_uuid()::text;

-- What cache entries are built from.
CREATE TABLE stillpoint.sources (
    name       text COLLATE "C" PRIMARY KEY,
    last_event bigint NOT NULL,
    -- The events up to this one have all ended, and have been deleted.
    pruned     bigint NOT NULL DEFAULT 0
);

-- Changes of a source. One has ended once `ends_at` is past: resolving it brings that forward from its timeout.
CREATE TABLE stillpoint.source_events (
    source  text COLLATE "C" NOT NULL,
    no      bigint NOT NULL,
    ends_at timestamptz NOT NULL,
    -- Null until it is resolved.
    failed  boolean,
    PRIMARY KEY (source, no)
);
