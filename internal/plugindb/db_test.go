package plugindb

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/manifest"
)

// TestMain lets the test binary be a writer that acknowledges each write on a line.
func TestMain(m *testing.M) {
	if len(os.Args) != 3 || os.Args[1] != "write" {
		os.Exit(m.Run())
	}
	db, err := Open(context.Background(), os.Args[2])
	for i := 0; err == nil && i < 100_000; i++ {
		if err = db.Set(context.Background(), fmt.Sprint(i), "v"); err == nil {
			fmt.Println(i)
		}
	}
	panic(err)
}

func open(t *testing.T, path string) *DB {
	t.Helper()
	db, err := Open(t.Context(), path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	return db
}

func fresh(t *testing.T, sql string) *DB {
	t.Helper()
	db := open(t, filepath.Join(t.TempDir(), "a b?#.db"))
	if _, err := db.Run(t.Context(), Statement{SQL: sql}); err != nil {
		t.Fatal(err)
	}
	return db
}

func wantRows(t *testing.T, db *DB, s Statement, want string) {
	t.Helper()
	if got, err := db.Query(t.Context(), s); err != nil || string(got) != want {
		t.Errorf("%s\n got %s, %v\nwant %s", s.SQL, got, err, want)
	}
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got the error %v, want one with %q", err, want)
	}
}

func TestAcknowledgedWritesSurviveAKill(t *testing.T) {
	path := filepath.Join(t.TempDir(), "plugin.db")
	writer := exec.Command(os.Args[0], "write", path)
	out, _ := writer.StdoutPipe()
	if err := writer.Start(); err != nil {
		t.Fatal(err)
	}
	var keys []string
	for lines := bufio.NewScanner(out); lines.Scan(); {
		if keys = append(keys, lines.Text()); len(keys) == 50 {
			_ = writer.Process.Kill()
		}
	}
	_ = writer.Wait()
	if found, err := open(t, path).Get(t.Context(), keys...); err != nil || len(found) != len(keys) || len(keys) < 50 {
		t.Errorf("%d of %d writes are there: %v", len(found), len(keys), err)
	}
}

func TestValuesComeBackAsTheyWent(t *testing.T) {
	db := fresh(t, `CREATE TABLE t (v, at DATETIME DEFAULT '2026-01-02 03:04:05')`)
	for _, value := range []string{
		`null`, `9007199254740993`, `-1.5`, `""`, `"a\u0000b\u2028é"`, `{"__bin":"AP8="}`, `{"__bin":""}`,
	} {
		s := Statement{SQL: `INSERT INTO t (v) VALUES (?) RETURNING *`}
		if err := codec.Unmarshal([]byte(`[`+value+`]`), &s.Params); err != nil {
			t.Fatal(err)
		}
		wantRows(t, db, s, `[{"v":`+value+`,"at":"2026-01-02 03:04:05"}]`)
	}
	wantRows(t, db, Statement{`SELECT 1 AS a, :on AS a, 1e999 AS big; -- done`, Values{false}}, `[{"a":0,"big":null}]`)
	wantRows(t, db, Statement{SQL: `SELECT * FROM t WHERE 0`}, `[]`)
	wantRows(t, db, Statement{SQL: `SELECT 1 AS a, 2 AS a; SELECT 3 AS a, 4 AS b`}, `[{"a":2},{"a":3,"b":4}]`)
	for _, sql := range []string{`SELECT ?`, "SELECT ?; -- one\n/* two */ ;\f/* open"} {
		for _, params := range []Values{{}, {int64(1), int64(2)}} {
			_, err := db.Query(t.Context(), Statement{sql, params})
			wantError(t, err, "takes 1 parameters")
		}
	}
}

func TestSQLStaysInItsOwnTables(t *testing.T) {
	db, dir := fresh(t, `CREATE TABLE t (v)`), t.TempDir()
	other := filepath.Join(dir, "other.db")
	for _, sql := range []string{
		`ATTACH '` + other + `' AS o`, `SELECT 1; ATTACH '` + other + `' || '' AS o`, `VACUUM INTO '` + other + `'`,
		`PRAGMA temp_store_directory = '` + dir + `'`, `PRAGMA synchronous = OFF`, `pragma main.Journal_Mode(MEMORY)`,
		`PRAGMA user_version = 9`, `PRAGMA writable_schema = ON`, `PRAGMA hard_heap_limit = 1`,
		`PRAGMA synchronous = ''`, `PRAGMA journal_mode("")`, `PRAGMA user_version = ''`, `SELECT data FROM SQLITE_DBPAGE`,
		`SELECT * FROM _rpcd_settings`, `DELETE FROM "_RPCD_KV"`, `DROP TABLE _rpcd_migrations`,
		`CREATE TRIGGER x AFTER INSERT ON _rpcd_kv BEGIN DELETE FROM t; END`,
	} {
		_, err := db.Run(t.Context(), Statement{SQL: sql})
		wantError(t, err, "not allowed")
	}
	_, err := db.Run(t.Context(), Statement{`SELECT load_extension(?)`, Values{other}})
	wantError(t, err, "not authorized")
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		t.Errorf("made the file %s", entries[0].Name())
	}
	for _, sql := range []string{
		`VACUUM;`, `ANALYZE`, `PRAGMA foreign_keys = ON`, `PRAGMA table_info(t)`, `ALTER TABLE t RENAME TO u`,
		`CREATE VIRTUAL TABLE f USING fts5(x); INSERT INTO f VALUES ('a')`, `CREATE VIRTUAL TABLE r USING rtree(id, a, b)`,
	} {
		if _, err := db.Run(t.Context(), Statement{SQL: sql}); err != nil {
			t.Errorf("%s: %v", sql, err)
		}
	}
	wantRows(t, db, Statement{SQL: `PRAGMA synchronous`}, `[{"synchronous":2}]`)
}

func TestTransactions(t *testing.T) {
	db := fresh(t, `CREATE TABLE t (v UNIQUE); BEGIN; INSERT INTO t VALUES (1); COMMIT`)
	insert := func(v int64) Statement { return Statement{`INSERT INTO t VALUES (?)`, Values{v}} }

	got, err := db.Transaction(t.Context(), []Statement{insert(2), {SQL: `SELECT 1`}})
	if want := []Result{{1, 2}, {0, 2}}; err != nil || !slices.Equal(got, want) {
		t.Errorf("got %v, %v", got, err)
	}
	_, err = db.Transaction(t.Context(), []Statement{insert(3), insert(1)})
	wantError(t, err, "statement 2: UNIQUE")
	_, err = db.Transaction(t.Context(), []Statement{insert(4), {SQL: `COMMIT`}})
	wantError(t, err, "already runs in a transaction")
	for _, begin := range []string{`BEGIN`, `SAVEPOINT s`} {
		_, err = db.Run(t.Context(), Statement{SQL: begin + `; INSERT INTO t VALUES (5)`})
		wantError(t, err, "cannot stay open")
	}
	wantRows(t, db, Statement{SQL: `SELECT v FROM t`}, `[{"v":1},{"v":2}]`)
}

func TestEndlessQueriesEnd(t *testing.T) {
	db := fresh(t, "")
	const count = `WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) `
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	if _, err := db.Query(ctx, Statement{SQL: count + `SELECT i FROM n WHERE i = 1`}); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("one row and then no end: %v", err)
	}
	if _, err := db.Query(t.Context(), Statement{SQL: count + `SELECT zeroblob(100000) FROM n`}); !errors.Is(err, ErrTooLarge) {
		t.Errorf("rows without end: %v", err)
	}
	wantRows(t, db, Statement{SQL: `SELECT 1 AS ok`}, `[{"ok":1}]`)
}

func TestAWideRowIsNotCopied(t *testing.T) {
	db := fresh(t, "")
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := db.Query(t.Context(), Statement{SQL: `SELECT 1` + strings.Repeat(`, zeroblob(3000000)`, 100)})
	runtime.ReadMemStats(&after)
	if copied := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, ErrTooLarge) || copied > 100<<20 {
		t.Errorf("got %v after copying %d bytes", err, copied)
	}
}

func TestVacuumByEitherMethod(t *testing.T) {
	db := fresh(t, "")
	wantRows(t, db, Statement{SQL: `vacuum;`}, `[]`)
	_, err := db.Run(t.Context(), Statement{SQL: `SELECT 1; VACUUM`})
	wantError(t, err, "VACUUM must be sent alone")
}

func TestMigrationsApplyOnceAndWhole(t *testing.T) {
	db := fresh(t, "")
	all := []manifest.Migration{
		{Number: 1, Name: "1_a.sql", SQL: `CREATE TABLE t (v); INSERT INTO t VALUES (1);`},
		{Number: 2, Name: "2_b.sql", SQL: `INSERT INTO t VALUES (2); oops`},
	}
	_, err := db.Migrate(t.Context(), all)
	wantError(t, err, "2_b.sql failed and was rolled back")
	wantRows(t, db, Statement{SQL: `SELECT v FROM t`}, `[{"v":1}]`)

	all[1].SQL = `INSERT INTO t VALUES (2)`
	if applied, err := db.Migrate(t.Context(), all); err != nil || !slices.Equal(applied, []string{"2_b.sql"}) {
		t.Errorf("applied %v, %v", applied, err)
	}
	wantRows(t, db, Statement{SQL: `SELECT v FROM t`}, `[{"v":1},{"v":2}]`)
}

func TestAFileWeCannotReadIsLeftAlone(t *testing.T) {
	path := filepath.Join(t.TempDir(), "plugin.db")
	if err := open(t, path).own(t.Context(), nil, `PRAGMA user_version = 2`); err != nil {
		t.Fatal(err)
	}
	_, err := Open(t.Context(), path)
	wantError(t, err, "use a newer rpcd")

	text := strings.Repeat("not a database\n", 100)
	if err := os.WriteFile(path+"2", []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	_, err = Open(t.Context(), path+"2")
	wantError(t, err, "not a database")
	if after, _ := os.ReadFile(path + "2"); string(after) != text {
		t.Error("the file was changed")
	}
}

func TestPrefixesAndSettings(t *testing.T) {
	db := fresh(t, "")
	for _, key := range []string{"a%", "a%\U0010FFFF", "ab", "A%"} {
		if err := db.Set(t.Context(), key, "v"); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := db.List(t.Context(), "a%"); err != nil || string(got) != "[{\"key\":\"a%\",\"value\":\"v\"},{\"key\":\"a%\U0010FFFF\",\"value\":\"v\"}]" {
		t.Errorf("List: %s, %v", got, err)
	}
	err := errors.Join(
		db.Configure(t.Context(), map[string]any{"n": 0.1, "s": "5", "b": true, "gone": "x"}),
		db.Configure(t.Context(), map[string]any{"gone": nil}))
	got, readErr := db.Settings(t.Context())
	if want := (map[string]any{"n": 0.1, "s": "5", "b": true}); err != nil || readErr != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("Settings: %v, %v, %v", got, err, readErr)
	}
}

func TestReadsSeeOnlyWhatIsPublic(t *testing.T) {
	db := fresh(t, `CREATE TABLE t (id, name, secret); INSERT INTO t VALUES (1, 'a', 'x'), (2, 'b', 'y'), (3, NULL, 'z')`)
	public := map[string]manifest.Table{"t": {Columns: []string{"id", "name"}}}
	for query, want := range map[string]string{
		`"limit": 1`: `[{"id":1,"name":"a"}]`,
		`"select": ["id"], "where": [{"column": "id", "op": "<", "value": 3}], "order_by": [{"column": "id", "direction": "desc"}]`: `[{"id":2},{"id":1}]`,
		`"select": ["id"], "where": [{"column": "name", "op": "=", "value": null}]`:                                                 `[{"id":3}]`,
		`"where": [{"column": "name", "op": "LIKE", "value": "' OR 1 --"}]`:                                                         `[]`,
		`"select": ["secret"]`: "COLUMN_NOT_PUBLIC",
		`"where": [{"column": "secret", "op": "=", "value": "x"}]`: "COLUMN_NOT_PUBLIC",
		`"order_by": [{"column": "secret"}]`:                       "COLUMN_NOT_PUBLIC",
		`"order_by": [{"column": "id", "direction": ", secret"}]`:  "INVALID_PARAMS",
		`"where": [{"column": "id", "op": "IN", "value": 1}]`:      "INVALID_OPERATOR",
		`"limit": -1`: "INVALID_PARAMS",
	} {
		read := Read{Table: "t"}
		if err := codec.Unmarshal([]byte("{"+query+"}"), &read); err != nil {
			t.Fatal(err)
		}
		if s, err := read.Statement(public); want[0] == '[' {
			wantRows(t, db, s, want)
		} else {
			wantError(t, err, want)
		}
	}
}
