-- Conversations on chat services. A bot is what triggers with the same credentials share; a chat is a session's key.

-- The bot through which the session was last spoken to. Null for a webhook's session.
ALTER TABLE session ADD COLUMN bot BLOB;

-- What Telegram has been told, so that it is told once.
CREATE TABLE chat_bot (id BLOB PRIMARY KEY NOT NULL, username TEXT, webhook TEXT) STRICT;

-- Messages that await their turn.
CREATE TABLE chat_inbox (
    seq INTEGER PRIMARY KEY,
    id BLOB NOT NULL UNIQUE,
    bot BLOB NOT NULL,
    chat TEXT NOT NULL,
    -- Later than its arrival while the rest of a burst is awaited.
    ready_at INTEGER NOT NULL,
    merged INTEGER NOT NULL DEFAULT 1,
    held BLOB NOT NULL
) STRICT;
CREATE INDEX chat_inbox_by_chat ON chat_inbox (chat, bot);

-- The transcript. A message outlives the run that it names.
CREATE TABLE chat_message (
    -- Readers resume from it, so it is never used twice.
    seq INTEGER PRIMARY KEY AUTOINCREMENT,
    id BLOB NOT NULL UNIQUE,
    session_id BLOB NOT NULL REFERENCES session (id) ON DELETE CASCADE,
    execution_id BLOB,
    node TEXT,
    status TEXT NOT NULL,
    error TEXT,
    service_id TEXT,
    created_at INTEGER NOT NULL,
    content TEXT NOT NULL
) STRICT;
CREATE INDEX chat_message_by_session ON chat_message (session_id);
CREATE INDEX chat_message_by_execution ON chat_message (execution_id);
CREATE INDEX chat_message_by_service_id ON chat_message (service_id) WHERE service_id IS NOT NULL;

-- The buttons that a chat has been offered, by the data that a press brings back. They work for as long as the
-- session that offered them is remembered.
CREATE TABLE chat_button (
    seq INTEGER PRIMARY KEY,
    chat TEXT NOT NULL,
    data TEXT NOT NULL,
    trigger_id BLOB NOT NULL,
    session_id BLOB NOT NULL REFERENCES session (id) ON DELETE CASCADE,
    button TEXT NOT NULL,
    UNIQUE (chat, data, trigger_id)
) STRICT;
CREATE INDEX chat_button_by_session ON chat_button (session_id);
