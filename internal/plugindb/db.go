// Package plugindb is the database of one plugin: the plugin's own tables,
// and beside them its key-value pairs, its settings and the record of its
// migrations, which its SQL cannot reach.
//
// A method that returns without an error has committed, and synced, its writes.
package plugindb

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"

	"github.com/rpcd/rpcd/internal/manifest"
	"github.com/rpcd/rpcd/internal/sqlite"
)

// formatVersion is the file's user_version. It covers our tables only.
const formatVersion = 1

const format = `
CREATE TABLE _rpcd_kv (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE _rpcd_settings (key TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
CREATE TABLE _rpcd_migrations (number INTEGER PRIMARY KEY, name TEXT NOT NULL, applied_at INTEGER NOT NULL);
CREATE TABLE _rpcd_secret (secret TEXT NOT NULL);
PRAGMA user_version = 1;`

var errClosed = errors.New("the database is closed")

// A DB is safe for concurrent use. It runs one operation at a time.
type DB struct {
	turn   chan struct{} // holds a value while conn is in use; a lock that a context can give up on
	conn   *sqlite.Conn  // nil once closed
	secret []byte
}

// Open opens the database at path, or creates it for the owner alone.
func Open(ctx context.Context, path string) (*DB, error) {
	if err := createPrivate(path); err != nil {
		return nil, err
	}
	conn, err := sqlite.Open(path)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	db := &DB{turn: make(chan struct{}, 1), conn: conn}
	if err := db.prepare(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), db.Close())
	}
	return db, nil
}

// createPrivate never opens a file that exists: closing it would drop the
// locks that any connection in this process holds on it.
func createPrivate(path string) error {
	f, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if errors.Is(err, os.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return f.Close()
}

func (db *DB) prepare(ctx context.Context) error {
	if err := db.conn.Run(ctx, `PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL`, nil, nil); err != nil {
		return err
	}
	return db.atomically(ctx, func() error {
		switch version, err := scalar[int64](ctx, db, `PRAGMA user_version`); {
		case err != nil:
			return err
		case version == 0:
			if err := db.conn.Run(ctx, format+`INSERT INTO _rpcd_secret VALUES (?)`, []any{rand.Text()}, nil); err != nil {
				return err
			}
		case version != formatVersion:
			return fmt.Errorf("the database has format %d and this rpcd reads format %d: use a newer rpcd", version, formatVersion)
		}
		secret, err := scalar[string](ctx, db, `SELECT secret FROM _rpcd_secret`)
		db.secret = []byte(secret)
		return err
	})
}

// Secret returns a random key that was made with the database.
func (db *DB) Secret() []byte { return db.secret }

// Close waits for the running operation and closes the database.
func (db *DB) Close() error {
	return db.use(context.Background(), func() error {
		conn := db.conn
		db.conn = nil
		return conn.Close()
	})
}

// Migrate applies the migrations that have not been applied yet, each in a
// transaction with its record, and returns their names.
func (db *DB) Migrate(ctx context.Context, migrations []manifest.Migration) (applied []string, err error) {
	err = db.use(ctx, func() error {
		for _, m := range migrations {
			var done int64
			err := db.atomically(ctx, func() (err error) {
				done, err = scalar[int64](ctx, db, `SELECT 1 FROM main._rpcd_migrations WHERE number = ?`, m.Number)
				if err != nil || done == 1 {
					return err
				}
				if err := db.guarded(ctx, Statement{SQL: m.SQL}, nil); err != nil {
					return err
				}
				return db.conn.Run(ctx, `INSERT INTO main._rpcd_migrations VALUES (?, ?, unixepoch())`, []any{m.Number, m.Name}, nil)
			})
			if err != nil {
				return fmt.Errorf("the migration %s failed and was rolled back: %w", m.Name, err)
			}
			if done == 0 {
				applied = append(applied, m.Name)
			}
		}
		return nil
	})
	return applied, err
}

// use runs fn with the connection to itself.
func (db *DB) use(ctx context.Context, fn func() error) error {
	select {
	case db.turn <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	defer func() { <-db.turn }()
	if db.conn == nil {
		return errClosed
	}
	return fn()
}

// atomically runs fn in a transaction. The caller has the connection.
func (db *DB) atomically(ctx context.Context, fn func() error) error {
	if err := db.conn.Run(ctx, `BEGIN IMMEDIATE`, nil, nil); err != nil {
		return err
	}
	err := fn()
	if err == nil {
		err = db.conn.Run(ctx, `COMMIT`, nil, nil)
	}
	return errors.Join(err, db.rollBack())
}

func (db *DB) rollBack() error {
	if !db.conn.InTransaction() {
		return nil
	}
	return db.conn.Run(context.Background(), `ROLLBACK`, nil, nil)
}

// scalar returns the one value of a query of ours, or zero if it has no rows.
func scalar[T any](ctx context.Context, db *DB, sql string, args ...any) (value T, err error) {
	err = db.conn.Run(ctx, sql, args, func(_ []string, values []any) error {
		value, _ = values[0].(T)
		return nil
	})
	return value, err
}
