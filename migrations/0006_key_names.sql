-- The tiers' prefixes, and whether keys have hash tags, as JSON. NULL until a daemon has recorded them.
ALTER TABLE stillpoint.deployment ADD COLUMN key_names text;
