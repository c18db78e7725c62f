package plugindb

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	lib "modernc.org/sqlite/lib"

	"github.com/rpcd/rpcd/internal/sqlite"
)

const reservedPrefix = "_rpcd_"

// A plugin may run the first kind of pragma, and only ask about the second.
// The rest can weaken durability, name a folder or affect the whole process.
const (
	openPragmas = "table_info table_xinfo table_list index_list index_info index_xinfo foreign_key_list " +
		"foreign_key_check foreign_keys defer_foreign_keys recursive_triggers case_sensitive_like " +
		"integrity_check quick_check optimize wal_checkpoint"
	readOnlyPragmas = "user_version schema_version data_version journal_mode synchronous encoding " +
		"page_count page_size freelist_count"
)

// guarded runs a plugin's SQL. The caller has the connection.
func (db *DB) guarded(ctx context.Context, s Statement, row func([]string, []any) error) error {
	ours := db.conn.InTransaction()
	// VACUUM attaches a scratch database, which the guard cannot tell from any other.
	if !strings.EqualFold(strings.Trim(s.SQL, "; \t\r\n"), "VACUUM") {
		db.conn.Authorize = func(a sqlite.Action) error { return authorize(a, ours) }
	}
	err := db.conn.Run(ctx, s.SQL, s.Params, row)
	db.conn.Authorize = nil
	if errors.Is(err, sqlite.ErrRowTooLarge) {
		err = ErrTooLarge
	}
	if ours || !db.conn.InTransaction() {
		return err
	}
	// Writes acknowledged inside an open transaction would be lost in a crash.
	if err == nil {
		err = errors.New(`a transaction cannot stay open between calls, so it was rolled back: use the method "transaction"`)
	}
	return errors.Join(err, db.rollBack())
}

func authorize(a sqlite.Action, inTransaction bool) error {
	switch a.Code {
	case lib.SQLITE_ATTACH: // VACUUM INTO attaches its target
		return errors.New("ATTACH and VACUUM INTO are not allowed: a plugin has one database (a plain VACUUM must be sent alone)")
	case lib.SQLITE_ANALYZE, lib.SQLITE_REINDEX: // these visit every table, and reveal none
	case lib.SQLITE_TRANSACTION:
		if inTransaction {
			return fmt.Errorf("%s is not allowed here: this SQL already runs in a transaction", a.Arg1)
		}
	case lib.SQLITE_PRAGMA:
		name := strings.ToLower(a.Arg1)
		if !slices.Contains(strings.Fields(openPragmas), name) &&
			(a.HasArg2 || !slices.Contains(strings.Fields(readOnlyPragmas), name)) {
			return fmt.Errorf("this PRAGMA %s is not allowed: the host manages the database's settings", name)
		}
	default:
		if strings.EqualFold(a.Arg1, "sqlite_dbpage") || strings.EqualFold(a.Arg2, "sqlite_dbpage") {
			return errors.New("sqlite_dbpage is not allowed: the file holds the host's tables too")
		}
		for _, name := range [...]string{a.Arg1, a.Arg2} {
			if strings.HasPrefix(strings.ToLower(name), reservedPrefix) {
				return fmt.Errorf("%s is not allowed: names that start with %s are the host's", name, reservedPrefix)
			}
		}
	}
	return nil
}
