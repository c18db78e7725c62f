package plugindb

import (
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"

	"github.com/rpcd/rpcd/internal/jsonscan"
)

// MaxResult is the size of the largest result, in bytes of JSON.
const MaxResult = 4 << 20

// ErrTooLarge is the error for a result over MaxResult.
var ErrTooLarge = errors.New("the result is too large")

// binaryTag is the one member of an object that stands for bytes, in base64.
const binaryTag = "__bin"

// A Statement is a plugin's SQL with its parameters.
type Statement struct {
	SQL    string `json:"sql"`
	Params Values `json:"params"`
}

// Values are SQL values that came as a JSON array.
type Values []any

// UnmarshalJSON keeps whole numbers exact.
func (v *Values) UnmarshalJSON(data []byte) error {
	if !jsonscan.IsNull(data) && data[0] != '[' {
		return errors.New("they must be an array")
	}
	for raw := range jsonscan.Elements(data) {
		value, err := decodeValue(raw)
		if err != nil {
			return fmt.Errorf("parameter %d %w", len(*v)+1, err)
		}
		*v = append(*v, value)
	}
	return nil
}

func decodeValue(raw []byte) (any, error) {
	if jsonscan.IsNull(raw) {
		return nil, nil
	}
	switch raw[0] {
	case 't', 'f':
		return raw[0] == 't', nil
	case '"':
		s, _ := jsonscan.String(raw)
		return s, nil
	case '{', '[':
		if text, ok := jsonscan.String(jsonscan.Member(raw, binaryTag)); ok {
			if b, err := base64.StdEncoding.DecodeString(text); err == nil {
				return b, nil
			}
		}
		return nil, fmt.Errorf(`must be a string, a number, a boolean, null or {%q: base64}`, binaryTag)
	}
	if n, err := strconv.ParseInt(string(raw), 10, 64); err == nil {
		return n, nil
	}
	f, _ := strconv.ParseFloat(string(raw), 64) // out of range is an infinity, as in SQL
	return f, nil
}

func appendValue(dst []byte, value any) []byte {
	switch v := value.(type) {
	case int64:
		return strconv.AppendInt(dst, v, 10)
	case float64:
		if !math.IsInf(v, 0) {
			return strconv.AppendFloat(dst, v, 'g', -1, 64)
		}
	case string:
		return jsonscan.AppendString(dst, v)
	case []byte:
		dst = append(dst, `{"`+binaryTag+`":"`...)
		return append(base64.StdEncoding.AppendEncode(dst, v), `"}`...)
	}
	return append(dst, "null"...)
}

// rows collects a result as a JSON array of objects.
type rows struct {
	json     []byte
	columns  []string // of the latest row; they change with the statement
	shadowed []bool   // columns whose name a later one has too; the last wins, as in JavaScript
}

func (r *rows) add(columns []string, values []any) error {
	if !slices.Equal(r.columns, columns) {
		r.columns, r.shadowed = columns, make([]bool, len(columns))
		for i, name := range columns {
			r.shadowed[i] = slices.Contains(columns[i+1:], name)
		}
	}
	r.json = append(r.json, ",{"...)
	for i, name := range columns {
		if r.shadowed[i] {
			continue
		}
		r.json = append(jsonscan.AppendString(r.json, name), ':')
		if r.json = append(appendValue(r.json, values[i]), ','); len(r.json) > MaxResult {
			return ErrTooLarge
		}
	}
	r.json[len(r.json)-1] = '}'
	return nil
}

func (r *rows) result() json.RawMessage {
	if len(r.json) == 0 {
		return json.RawMessage("[]")
	}
	r.json[0] = '['
	return append(r.json, ']')
}

// Query returns the rows of a statement as a JSON array of objects.
func (db *DB) Query(ctx context.Context, s Statement) (json.RawMessage, error) {
	var r rows
	if err := db.use(ctx, func() error { return db.guarded(ctx, s, r.add) }); err != nil {
		return nil, err
	}
	return r.result(), nil
}

// A Result says what a statement changed.
type Result struct {
	Changes         int64 `json:"changes"`
	LastInsertRowid int64 `json:"lastInsertRowid"`
}

// Run runs one statement or several, and discards their rows.
func (db *DB) Run(ctx context.Context, s Statement) (result Result, err error) {
	err = db.use(ctx, func() (err error) {
		result, err = db.run(ctx, s)
		return err
	})
	return result, err
}

// Transaction runs all the statements, or none.
func (db *DB) Transaction(ctx context.Context, statements []Statement) ([]Result, error) {
	results := make([]Result, len(statements))
	err := db.use(ctx, func() error {
		return db.atomically(ctx, func() (err error) {
			for i, s := range statements {
				if results[i], err = db.run(ctx, s); err != nil {
					return fmt.Errorf("statement %d: %w", i+1, err)
				}
			}
			return nil
		})
	})
	return results, err
}

func (db *DB) run(ctx context.Context, s Statement) (Result, error) {
	_, before := db.conn.Changes()
	err := db.guarded(ctx, s, nil)
	changes, after := db.conn.Changes()
	if after == before {
		changes = 0 // that count is left over from an earlier statement
	}
	return Result{changes, db.conn.LastInsertID()}, err
}
