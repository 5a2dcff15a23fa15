-- Rows of pipes that their tables refused, on their way to the pipe log. A row comes here in the transaction that
-- records its node's end, and leaves once the log holds it, so a crash neither loses nor repeats it.
CREATE TABLE pipe_refusal (
    id BLOB NOT NULL PRIMARY KEY,
    entry TEXT NOT NULL
) STRICT;
