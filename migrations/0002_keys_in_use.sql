-- The ids of the encryption keys that stored data may need; 'none' stands for data that is not encrypted.
ALTER TABLE stillpoint.deployment ADD COLUMN keys_in_use text[] NOT NULL DEFAULT '{}';
UPDATE stillpoint.deployment SET keys_in_use = '{none}';
