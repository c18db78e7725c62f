package plugindb

import (
	"context"
	"encoding/json"

	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/jsonscan"
)

// Get returns the values of those keys that have one.
func (db *DB) Get(ctx context.Context, keys ...string) (map[string]string, error) {
	found, size := map[string]string{}, 0
	err := db.use(ctx, func() error {
		for _, key := range keys {
			err := db.conn.Run(ctx, `SELECT value FROM main._rpcd_kv WHERE key = ?`, []any{key}, func(_ []string, values []any) error {
				found[key], _ = values[0].(string)
				if size += len(key) + len(found[key]); size > MaxResult {
					return ErrTooLarge
				}
				return nil
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	return found, err
}

// Set gives a key a value.
func (db *DB) Set(ctx context.Context, key, value string) error {
	return db.own(ctx, nil, `REPLACE INTO main._rpcd_kv VALUES (?, ?)`, key, value)
}

// Delete removes a key, if it is there.
func (db *DB) Delete(ctx context.Context, key string) error {
	return db.own(ctx, nil, `DELETE FROM main._rpcd_kv WHERE key = ?`, key)
}

// List returns the pairs whose key starts with prefix, as a JSON array of
// {key, value} in the order of their keys.
func (db *DB) List(ctx context.Context, prefix string) (json.RawMessage, error) {
	var r rows
	// No UTF-8 text holds the byte 0xFF, so this range is exactly the prefix's.
	err := db.own(ctx, r.add, `SELECT key, value FROM main._rpcd_kv WHERE key >= ? AND key < ? ORDER BY key`, prefix, prefix+"\xff")
	if err != nil {
		return nil, err
	}
	return r.result(), nil
}

// Settings returns the values that the operator has chosen.
func (db *DB) Settings(ctx context.Context) (map[string]any, error) {
	chosen := map[string]any{}
	err := db.own(ctx, func(_ []string, values []any) error {
		text, _ := values[0].(string)
		return codec.Unmarshal([]byte(text), &chosen)
	}, `SELECT json_group_object(key, json(value)) FROM main._rpcd_settings`)
	return chosen, err
}

// Configure stores all the choices, or none. A nil value withdraws a choice.
func (db *DB) Configure(ctx context.Context, choices map[string]any) error {
	text, err := codec.Marshal(choices)
	if err != nil {
		return err
	}
	return db.use(ctx, func() error {
		return db.atomically(ctx, func() error {
			for key, value := range jsonscan.Members(text) {
				sql, args := `REPLACE INTO main._rpcd_settings VALUES (?, ?)`, []any{string(key), string(value)}
				if jsonscan.IsNull(value) {
					sql, args = `DELETE FROM main._rpcd_settings WHERE key = ?`, args[:1]
				}
				if err := db.conn.Run(ctx, sql, args, nil); err != nil {
					return err
				}
			}
			return nil
		})
	})
}

// own runs a statement of ours.
func (db *DB) own(ctx context.Context, row func([]string, []any) error, sql string, args ...any) error {
	return db.use(ctx, func() error { return db.conn.Run(ctx, sql, args, row) })
}
