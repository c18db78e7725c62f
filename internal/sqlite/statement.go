package sqlite

import (
	"fmt"

	"modernc.org/libc"
	lib "modernc.org/sqlite/lib"
)

type statement struct {
	*Conn
	handle uintptr
}

// bind gives the statement its share of args and returns the rest, of which
// there must be none after the last statement.
func (s statement) bind(args []any, last bool) ([]any, error) {
	n := int(lib.Xsqlite3_bind_parameter_count(s.tls, s.handle))
	if n > len(args) || last && n < len(args) {
		return nil, fmt.Errorf("the statement takes %d parameters and was given %d", n, len(args))
	}
	for i, arg := range args[:n] {
		if err := s.bindOne(int32(i+1), arg); err != nil {
			return nil, err
		}
	}
	return args[n:], nil
}

func (s statement) bindOne(i int32, arg any) error {
	switch v := arg.(type) {
	case nil:
		return s.check(lib.Xsqlite3_bind_null(s.tls, s.handle, i))
	case bool:
		return s.check(lib.Xsqlite3_bind_int(s.tls, s.handle, i, libc.Bool32(v)))
	case int64:
		return s.check(lib.Xsqlite3_bind_int64(s.tls, s.handle, i, v))
	case float64:
		return s.check(lib.Xsqlite3_bind_double(s.tls, s.handle, i, v))
	case string:
		return s.bindBytes(lib.Xsqlite3_bind_text, i, v)
	case []byte:
		return s.bindBytes(lib.Xsqlite3_bind_blob, i, string(v))
	}
	return fmt.Errorf("parameter %d: SQLite cannot store a %T", i, arg)
}

func (s statement) bindBytes(bind func(*libc.TLS, uintptr, int32, uintptr, int32, uintptr) int32, i int32, v string) error {
	const transient = ^uintptr(0) // SQLite makes its own copy
	if len(v) > MaxValue {
		return fmt.Errorf("parameter %d is over %d bytes", i, MaxValue)
	}
	p, err := libc.CString(v)
	if err != nil {
		return err
	}
	defer libc.Xfree(s.tls, p)
	return s.check(bind(s.tls, s.handle, i, p, int32(len(v)), transient))
}

func (s statement) run(row func([]string, []any) error) error {
	var columns []string
	var values []any
	for {
		switch rc := lib.Xsqlite3_step(s.tls, s.handle); {
		case rc == lib.SQLITE_DONE:
			return nil
		case rc != lib.SQLITE_ROW:
			return s.check(rc)
		case row == nil:
			continue
		}
		if columns == nil {
			for i := range lib.Xsqlite3_column_count(s.tls, s.handle) {
				columns = append(columns, libc.GoString(lib.Xsqlite3_column_name(s.tls, s.handle, i)))
			}
			values = make([]any, len(columns))
		}
		size := 0 // SQLite limits the rows that it stores, but not those that it returns
		for i := range values {
			var n int
			if values[i], n = s.column(int32(i)); n > MaxValue-size {
				return ErrRowTooLarge
			}
			size += n
		}
		if err := row(columns, values); err != nil {
			return err
		}
	}
}

func (s statement) column(i int32) (value any, size int) {
	switch lib.Xsqlite3_column_type(s.tls, s.handle, i) {
	case lib.SQLITE_INTEGER:
		return lib.Xsqlite3_column_int64(s.tls, s.handle, i), 0
	case lib.SQLITE_FLOAT:
		return lib.Xsqlite3_column_double(s.tls, s.handle, i), 0
	case lib.SQLITE_TEXT:
		text := string(s.view(i))
		return text, len(text)
	case lib.SQLITE_BLOB:
		blob := append([]byte{}, s.view(i)...)
		return blob, len(blob)
	}
	return nil, 0
}

// view returns a column's bytes, which are SQLite's and last until the next step.
func (s statement) view(i int32) []byte {
	p := lib.Xsqlite3_column_blob(s.tls, s.handle, i)
	return libc.GoBytes(p, int(lib.Xsqlite3_column_bytes(s.tls, s.handle, i)))
}
