CREATE TABLE notes (
  id         INTEGER PRIMARY KEY AUTOINCREMENT,
  text       TEXT NOT NULL,
  author     TEXT NOT NULL,
  created_at DATETIME NOT NULL DEFAULT CURRENT_TIMESTAMP
);

CREATE VIRTUAL TABLE search USING fts5(text, content = notes, content_rowid = id, tokenize = 'porter unicode61');

CREATE TRIGGER note_added AFTER INSERT ON notes BEGIN
  INSERT INTO search (rowid, text) VALUES (new.id, new.text);
END;

CREATE TRIGGER note_removed AFTER DELETE ON notes BEGIN
  INSERT INTO search (search, rowid, text) VALUES ('delete', old.id, old.text);
END;
