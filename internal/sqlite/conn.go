// Package sqlite is a small binding to the SQLite of modernc.org/sqlite, for
// running SQL that somebody else wrote.
//
// That module's database/sql driver will not do for this: it rewrites the text
// in columns declared DATE or DATETIME, cannot interrupt a query after its first
// row, and does not tell whether a transaction is open.
package sqlite

import (
	"context"
	"errors"
	"strings"
	"sync"
	"unsafe"

	"modernc.org/libc"
	lib "modernc.org/sqlite/lib"
)

const (
	// MaxValue is the size of the largest string, blob or row.
	MaxValue = 32 << 20

	busyTimeoutMS = 5000 // for another process's lock
	checkEvery    = 1000 // instructions between looks at the context
	pointerSize   = int(unsafe.Sizeof(uintptr(0)))
)

// ErrRowTooLarge is the error for a row of a result that is over MaxValue.
var ErrRowTooLarge = errors.New("a row is too large")

// An Action is something that a statement is about to do. Code is one of the
// SQLITE_* authorizer codes, which also says what the arguments mean.
type Action struct {
	Code       int32
	Arg1, Arg2 string
	HasArg2    bool // PRAGMA name = '' assigns, and PRAGMA name does not
}

// A Conn is a connection, for one goroutine at a time.
type Conn struct {
	// Authorize, if set, is asked about each action of a statement. Its error
	// becomes the statement's.
	Authorize func(Action) error

	tls     *libc.TLS
	db      uintptr
	ctx     context.Context // of the running statement
	refusal error           // from Authorize, for the running statement
}

// conns leads from the argument of a callback to its Conn.
var conns sync.Map

var setUp = sync.OnceFunc(lib.PatchIssue199)

// Open opens or creates a database file, in SQLite's defensive mode.
func Open(path string) (*Conn, error) {
	setUp()
	c := &Conn{tls: libc.NewTLS(), ctx: context.Background()}
	name, err := libc.CString(path)
	if err != nil {
		c.tls.Close()
		return nil, err
	}
	const scratchSize = 16 // a pointer, or two variadic arguments
	scratch := c.tls.Alloc(scratchSize)
	rc := lib.Xsqlite3_open_v2(c.tls, name, scratch, lib.SQLITE_OPEN_READWRITE|lib.SQLITE_OPEN_CREATE, 0)
	if c.db = libc.AtomicLoadPUintptr(scratch); rc == lib.SQLITE_OK {
		rc = lib.Xsqlite3_db_config(c.tls, c.db, lib.SQLITE_DBCONFIG_DEFENSIVE, libc.VaList(scratch, int32(1), uintptr(0)))
	}
	c.tls.Free(scratchSize)
	libc.Xfree(c.tls, name)
	if err := c.check(rc); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	conns.Store(c.db, c)
	lib.Xsqlite3_limit(c.tls, c.db, lib.SQLITE_LIMIT_LENGTH, MaxValue)
	lib.Xsqlite3_busy_timeout(c.tls, c.db, busyTimeoutMS)
	lib.Xsqlite3_set_authorizer(c.tls, c.db, callback(authorize), c.db)
	lib.Xsqlite3_progress_handler(c.tls, c.db, checkEvery, callback(interrupted), c.db)
	return c, nil
}

// Close closes the connection.
func (c *Conn) Close() error {
	conns.Delete(c.db)
	defer c.tls.Close()
	return c.check(lib.Xsqlite3_close(c.tls, c.db))
}

// InTransaction reports whether a transaction is open.
func (c *Conn) InTransaction() bool { return lib.Xsqlite3_get_autocommit(c.tls, c.db) == 0 }

// Changes returns how many rows the latest INSERT, UPDATE or DELETE changed
// itself, and how many have been changed in all since Open.
func (c *Conn) Changes() (latest, total int64) {
	return lib.Xsqlite3_changes64(c.tls, c.db), lib.Xsqlite3_total_changes64(c.tls, c.db)
}

// LastInsertID returns the rowid of the latest row to be inserted.
func (c *Conn) LastInsertID() int64 { return lib.Xsqlite3_last_insert_rowid(c.tls, c.db) }

// Run runs each statement of sql in turn. The statements take their parameters
// from args, in order, and must use them all. Each row goes to row, if that is
// not nil; values is reused for the next row. Values in both directions are nil,
// int64, float64, string or []byte, and an argument may also be a bool.
func (c *Conn) Run(ctx context.Context, sql string, args []any, row func(columns []string, values []any) error) error {
	if strings.ContainsRune(sql, 0) {
		return errors.New("the SQL contains a NUL character")
	}
	text, err := libc.CString(sql)
	if err != nil {
		return err
	}
	defer libc.Xfree(c.tls, text)
	out := c.tls.Alloc(2 * pointerSize)
	defer c.tls.Free(2 * pointerSize)
	outTail := out + uintptr(pointerSize)
	c.ctx, c.refusal = ctx, nil

	for rest := text; ; {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := c.check(lib.Xsqlite3_prepare_v2(c.tls, c.db, rest, -1, out, outTail)); err != nil {
			return err
		}
		s := statement{c, libc.AtomicLoadPUintptr(out)}
		if s.handle == 0 {
			return nil // only comments and white space were left
		}
		rest = libc.AtomicLoadPUintptr(outTail)
		last := blank(sql[rest-text:])
		if args, err = s.bind(args, last); err == nil {
			err = s.run(row)
		}
		lib.Xsqlite3_finalize(c.tls, s.handle) // would only repeat the error of run
		if err != nil || last {
			return err
		}
	}
}

// blank reports whether sql holds no statement. The end of the text closes a comment.
func blank(sql string) bool {
	for {
		switch sql = strings.TrimLeft(sql, "; \t\r\n\f"); {
		case strings.HasPrefix(sql, "--"):
			_, sql, _ = strings.Cut(sql, "\n")
		case strings.HasPrefix(sql, "/*"):
			_, sql, _ = strings.Cut(sql[2:], "*/")
		default:
			return sql == ""
		}
	}
}

func (c *Conn) check(rc int32) error {
	switch {
	case rc == lib.SQLITE_OK:
		return nil
	case c.refusal != nil:
		return c.refusal
	case rc == lib.SQLITE_INTERRUPT:
		return c.ctx.Err()
	}
	return errors.New(libc.GoString(lib.Xsqlite3_errmsg(c.tls, c.db)))
}

// callback returns what the transpiled C takes for a pointer to f: the word
// that a Go func value consists of. f must be a top-level function, which never moves.
func callback[F any](f F) uintptr { return *(*uintptr)(unsafe.Pointer(&f)) }

func lookup(db uintptr) *Conn {
	c, _ := conns.Load(db)
	return c.(*Conn)
}

func authorize(_ *libc.TLS, db uintptr, code int32, arg1, arg2, _, _ uintptr) int32 {
	c := lookup(db)
	if c.Authorize == nil {
		return lib.SQLITE_OK
	}
	if err := c.Authorize(Action{code, libc.GoString(arg1), libc.GoString(arg2), arg2 != 0}); err != nil {
		c.refusal = err
		return lib.SQLITE_DENY
	}
	return lib.SQLITE_OK
}

func interrupted(_ *libc.TLS, db uintptr) int32 { return libc.Bool32(lookup(db).ctx.Err() != nil) }
