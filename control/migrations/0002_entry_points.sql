-- A JSON object that describes the webhook paths and resume links of a closed tenant. It names the fence under which it
-- was written, and counts only while the tenant still has that fence.
ALTER TABLE tenant ADD COLUMN entry_points TEXT;
