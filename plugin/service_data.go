package plugin

import (
	"context"
	"slices"
	"unicode/utf8"

	"github.com/rpcd/rpcd/ack"
	"github.com/rpcd/rpcd/internal/plugindb"
)

const maxKey, maxValue = 256, 65536 // characters

type kvArgs struct {
	Method string   `json:"method"`
	Key    string   `json:"key"`
	Value  *string  `json:"value"`
	Prefix string   `json:"prefix"`
	Keys   []string `json:"keys"`
}

func (s *session) kv(ctx context.Context, a kvArgs) (any, error) {
	keyed := slices.Contains([]string{"get", "set", "delete"}, a.Method)
	if keyed && (a.Key == "" || utf8.RuneCountInString(a.Key) > maxKey) {
		return nil, invalid("key must be a string of 1 to %d characters", maxKey)
	}
	switch a.Method {
	case "get":
		found, err := s.db.Get(ctx, a.Key)
		if value, ok := found[a.Key]; ok {
			return value, err
		}
		return nil, err
	case "getMany":
		return s.db.Get(ctx, a.Keys...)
	case "set":
		if a.Value == nil || utf8.RuneCountInString(*a.Value) > maxValue {
			return nil, invalid("value must be a string of at most %d characters", maxValue)
		}
		return nil, s.db.Set(ctx, a.Key, *a.Value)
	case "delete":
		return nil, s.db.Delete(ctx, a.Key)
	case "list":
		return s.db.List(ctx, a.Prefix)
	}
	return nil, unknownMethod(a.Method, "get, getMany, set, delete, list")
}

type sqlArgs struct {
	Method string `json:"method"`
	plugindb.Statement
	Statements []plugindb.Statement `json:"statements"`
}

func (s *session) sql(ctx context.Context, a sqlArgs) (any, error) {
	if a.Method != "transaction" {
		a.Statements = []plugindb.Statement{a.Statement}
	} else if a.Statements == nil {
		return nil, invalid("statements must be an array of {sql, params}")
	}
	if slices.ContainsFunc(a.Statements, func(s plugindb.Statement) bool { return s.SQL == "" }) {
		return nil, invalid("sql must be a string that is not empty")
	}
	switch a.Method {
	case "query":
		return s.db.Query(ctx, a.Statement)
	case "run":
		return s.db.Run(ctx, a.Statement)
	case "exec":
		_, err := s.db.Run(ctx, a.Statement)
		return nil, err
	case "transaction":
		return s.db.Transaction(ctx, a.Statements)
	}
	return nil, unknownMethod(a.Method, "query, run, exec, transaction")
}

type readArgs struct {
	Plugin string `json:"plugin"`
	plugindb.Read
}

// readTable needs the other plugin's database, not its process.
func (s *session) readTable(ctx context.Context, a readArgs) (any, error) {
	owner, err := s.host.loaded(a.Plugin)
	if err != nil {
		return nil, err
	}
	statement, err := a.Statement(owner.manifest.PublicSchema)
	if err != nil {
		return nil, err
	}
	select {
	case <-owner.migrated:
		return owner.db.Query(ctx, statement)
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

type configArgs struct {
	Method string `json:"method"`
	Key    string `json:"key"`
}

func (s *session) config(ctx context.Context, a configArgs) (any, error) {
	values, err := s.settings(ctx)
	switch {
	case err != nil || a.Method == "getAll":
		return values, err
	case a.Method != "get":
		return nil, unknownMethod(a.Method, "get, getAll")
	case values[a.Key] == nil:
		return nil, s.unknownSetting(a.Key)
	}
	return values[a.Key], nil
}

func (p *plugin) settings(ctx context.Context) (map[string]any, error) {
	chosen, err := p.db.Settings(ctx)
	return p.manifest.Values(chosen), err
}

func (p *plugin) unknownSetting(key string) error {
	keys := []string{}
	for _, setting := range p.manifest.Settings {
		keys = append(keys, setting.Key)
	}
	return ack.Errorf("UNKNOWN_SETTING", "%s has no setting %.100q; its manifest declares %q", p.name, key, keys)
}
