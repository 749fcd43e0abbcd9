-- The request. Its `id` is that of the entry that it is about, or else of its sender, and its
-- `lease` is in ms. The handlers under requests/ explain the other fields.
--
-- Clients resend a request that got no reply. So any request may arrive twice, or after later ones.

return cjson.decode(ARGV[1])
