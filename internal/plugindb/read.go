package plugindb

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/manifest"
)

const defaultRows, maxRows = 100, 10_000

// A Read is one plugin's query on a public table of another.
type Read struct {
	Table  string   `json:"table"`
	Select []string `json:"select"`
	Where  []struct {
		Column string          `json:"column"`
		Op     string          `json:"op"`
		Value  json.RawMessage `json:"value"`
	} `json:"where"`
	OrderBy []struct {
		Column    string `json:"column"`
		Direction string `json:"direction"`
	} `json:"order_by"`
	Limit *int64 `json:"limit"`
}

// Statement returns the SQL for the read, or a coded failure if it mentions
// anything that is not public. Filtering or sorting by a column would reveal
// it too, so the same rule holds for all three clauses.
func (r Read) Statement(public map[string]manifest.Table) (Statement, error) {
	if len(public) == 0 {
		return Statement{}, ack.Errorf("NO_PUBLIC_SCHEMA", "that plugin's manifest has no public_schema")
	}
	table, ok := public[r.Table]
	if !ok {
		return Statement{}, ack.Errorf("TABLE_NOT_PUBLIC", "the table %q is not in that plugin's public_schema", r.Table)
	}
	var err error
	column := func(name string) string {
		if !slices.Contains(table.Columns, name) {
			err = ack.Errorf("COLUMN_NOT_PUBLIC", "%q is not among the public columns %q", name, table.Columns)
		}
		return quote(name)
	}

	var selected, where, order []string
	var params Values
	if len(r.Select) == 0 {
		r.Select = table.Columns
	}
	for _, name := range r.Select {
		selected = append(selected, column(name))
	}
	for _, w := range r.Where {
		op := strings.ToUpper(w.Op)
		if !slices.Contains([]string{"=", "!=", "<", ">", "<=", ">=", "LIKE"}, op) {
			return Statement{}, ack.Errorf("INVALID_OPERATOR", "%q is not one of = != < > <= >= LIKE", w.Op)
		}
		value, valueErr := decodeValue(w.Value)
		if valueErr != nil {
			return Statement{}, ack.Errorf("INVALID_PARAMS", "the value for %q %w", w.Column, valueErr)
		}
		if value == nil && op == "=" {
			op = "IS"
		} else if value == nil && op == "!=" {
			op = "IS NOT"
		}
		where, params = append(where, column(w.Column)+" "+op+" ?"), append(params, value)
	}
	for _, o := range r.OrderBy {
		direction := strings.ToUpper(o.Direction)
		if direction != "" && direction != "ASC" && direction != "DESC" {
			return Statement{}, ack.Errorf("INVALID_PARAMS", `the direction %q is neither "asc" nor "desc"`, o.Direction)
		}
		order = append(order, column(o.Column)+" "+direction)
	}
	limit := int64(defaultRows)
	if r.Limit != nil {
		if limit = min(*r.Limit, maxRows); limit < 0 {
			return Statement{}, ack.Errorf("INVALID_PARAMS", "limit must not be negative")
		}
	}

	sql := "SELECT " + strings.Join(selected, ", ") + " FROM " + quote(r.Table)
	if where != nil {
		sql += " WHERE " + strings.Join(where, " AND ")
	}
	if order != nil {
		sql += " ORDER BY " + strings.Join(order, ", ")
	}
	return Statement{sql + " LIMIT ?", append(params, limit)}, err
}

// quote uses backticks: SQLite takes an unknown name in double quotes for a string.
func quote(name string) string { return "`" + strings.ReplaceAll(name, "`", "``") + "`" }
