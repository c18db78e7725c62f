"""Notes with full-text search. rpcd has checked all params against manifest.json."""

from typing import Any

import host
from host import Json, PluginError


def sql(method: str, statement: str, *params: object) -> Any:
    return host.call("data.sql", method=method, sql=statement, params=params)


def add(params: Json, user: Json) -> Json:
    added = sql("run", "INSERT INTO notes (text, author) VALUES (?, ?)", params["text"], user["id"])
    note = {"id": added["lastInsertRowid"]}
    host.send(type="events.publish", topic="notes.added", payload=note)
    return note


def search(params: Json, _user: Json) -> Any:
    limit = int(host.call("data.config", method="get", key="page_size"))
    # In quotes, a word is only a word to FTS5, whatever it holds.
    words = " ".join('"' + word.replace('"', '""') + '"' for word in params["words"].split())
    if not words:
        return sql("query", "SELECT * FROM notes ORDER BY id DESC LIMIT ?", limit)
    return sql(
        "query",
        "SELECT notes.* FROM search(?) JOIN notes ON id = search.rowid ORDER BY rank LIMIT ?",
        words,
        limit,
    )


def remove(params: Json, user: Json) -> None:
    removed = sql(
        "run",
        "DELETE FROM notes WHERE id = ? AND (author = ? OR ?)",
        params["id"],
        user["id"],
        user["role"] == "owner",
    )
    if removed["changes"] == 0:
        raise PluginError("NOT_FOUND", f"you have no note {params['id']}")
    host.send(type="events.publish", topic="notes.removed", payload={"id": params["id"]})


if __name__ == "__main__":
    host.serve({"add": add, "search": search, "remove": remove})
