package auth_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/rpcd/rpcd/auth"
)

var everything = []string{"*"}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newStore(t *testing.T) (*auth.Store, string) {
	path := filepath.Join(t.TempDir(), "data", "tokens.json")
	return auth.NewStore(path), path
}

func wantAuth(t *testing.T, s *auth.Store, token string, want error) {
	t.Helper()
	if _, err := s.Authenticate(t.Context(), token); !errors.Is(err, want) {
		t.Errorf("Authenticate: %v, want %v", err, want)
	}
}

func TestOnlyAHashIsStored(t *testing.T) {
	s, path := newStore(t)
	token := must(s.Create("ci", everything, 0))
	if !regexp.MustCompile(`^rpcd_[0-9a-f]{64}$`).MatchString(token) {
		t.Errorf("token %q", token)
	}
	data := string(must(os.ReadFile(path)))
	if strings.Contains(data, token[5:25]) || !strings.Contains(data, `"version": 1`) {
		t.Errorf("the file holds:\n%s", data)
	}
	wantAuth(t, s, regexp.MustCompile(`[0-9a-f]{64}`).FindString(data), auth.ErrUnknownToken)
	if file, dir := must(os.Stat(path)).Mode().Perm(), must(os.Stat(filepath.Dir(path))).Mode().Perm(); file != 0o600 || dir != 0o700 {
		t.Errorf("modes %04o and %04o", file, dir)
	}
}

func TestAuthenticate(t *testing.T) {
	s, _ := newStore(t)
	wantAuth(t, s, "", auth.ErrUnknownToken)
	must(s.Create("first", everything, 0))
	token := must(s.Create("ci", []string{"a/*", "b/c:d"}, 0))
	must(s.Create("last", everything, 0))
	for _, pasted := range []string{token, token + "\n", "  " + token + " \r\n", "\ufeff" + token + "\u00a0"} {
		p := must(s.Authenticate(t.Context(), pasted))
		if p.Name != "ci" || !slices.Equal(p.Scopes, []string{"a/*", "b/c:d"}) {
			t.Errorf("%+v", p)
		}
		p.Scopes[0] = "*" // must not reach the store
	}
	for _, wrong := range []string{"", " ", "ci", token[:len(token)-1], token + "0", strings.ToUpper(token)} {
		wantAuth(t, s, wrong, auth.ErrUnknownToken)
	}
}

func TestChangesShowAtOnceInAnotherStore(t *testing.T) {
	writer, path := newStore(t)
	reader := auth.NewStore(path)
	old := ""
	for range 20 { // same name and size, many within one tick of the clock
		token := must(writer.Create("ci", everything, 0))
		wantAuth(t, reader, old, auth.ErrUnknownToken)
		wantAuth(t, reader, token, nil)
		check(t, writer.Revoke("ci"))
		old = token
	}
	token := must(writer.Create("ci", everything, 0))
	longAgo := time.Now().Add(-time.Hour) // old enough to be cached
	check(t, os.Chtimes(path, longAgo, longAgo))
	wantAuth(t, reader, token, nil)
	check(t, writer.Revoke("ci"))
	wantAuth(t, reader, token, auth.ErrUnknownToken)

	token = must(writer.Create("ci", everything, 0))
	wantAuth(t, reader, token, nil)
	check(t, os.Remove(path))
	wantAuth(t, reader, token, auth.ErrUnknownToken)
}

func TestExpiry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, _ := newStore(t)
		token := must(s.Create("ci", everything, time.Hour))
		time.Sleep(time.Hour - time.Second)
		wantAuth(t, s, token, nil)
		if _, err := s.Create("ci", everything, 0); !errors.Is(err, auth.ErrNameTaken) {
			t.Errorf("a live token's name: %v", err)
		}
		time.Sleep(time.Second)
		wantAuth(t, s, token, auth.ErrExpiredToken)
		if list := must(s.List()); len(list) != 1 || !list[0].Expired() {
			t.Errorf("%+v", list)
		}
		wantAuth(t, s, must(s.Create("ci", everything, 0)), nil)
		wantAuth(t, s, token, auth.ErrUnknownToken)
	})
}

func TestConcurrentWritersLoseNothing(t *testing.T) {
	s, path := newStore(t)
	first := must(s.Create("first", everything, 0))
	tokens := make([]string, 20)
	var wg sync.WaitGroup
	for i := range tokens {
		wg.Go(func() {
			tokens[i] = must(auth.NewStore(path).Create(fmt.Sprint("t", i), everything, 0))
			wantAuth(t, s, first, nil) // a reader never sees half a file
		})
	}
	wg.Wait()
	for _, token := range tokens {
		wantAuth(t, s, token, nil)
	}
}

func TestBadArguments(t *testing.T) {
	s, _ := newStore(t)
	token := must(s.Create("ci", everything, 0))
	create := func(name string, ttl time.Duration, scopes ...string) error {
		_, err := s.Create(name, scopes, ttl)
		return err
	}
	for want, err := range map[string]error{
		"reserved":          create("owner", 0, "*"),
		"needs a scope":     create("a", 0),
		"negative":          create("a", -time.Second, "*"),
		`"workspace/*"`:     create("a", 0, "workspace"),
		`"events/*"`:        create("a", 0, "events/"),
		"only come last":    create("a", 0, "*/read"),
		"pattern is empty":  create("a", 0, "a/b:"),
		"commas":            create("a", 0, "a/b,a/c"),
		"where a scope":     create("a", 0, token),
		"where the name":    create(token, 0, "*"),
		"that is a token":   s.Revoke(token),
		"no token has that": s.Revoke("nobody"),
	} {
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), token) {
			t.Errorf("error %v, want %q in it", err, want)
		}
	}
	if list := must(s.List()); len(list) != 1 {
		t.Errorf("%+v", list)
	}
}

func TestDamagedStoreAdmitsNobodyAndIsKept(t *testing.T) {
	edit := func(from, to string) func(string) error {
		return func(path string) error {
			return os.WriteFile(path, regexp.MustCompile(from).ReplaceAll(must(os.ReadFile(path)), []byte(to)), 0o600)
		}
	}
	for name, c := range map[string]struct {
		damage func(path string) error
		want   string
	}{
		"empty":          {edit(`(?s).*`, ""), "corrupt"},
		"cut short":      {edit(`\}\n$`, ""), "corrupt"},
		"another file":   {edit(`(?s).+`, `{"name":"app"}`), "no version"},
		"newer":          {edit(`"version": 1`, `"version": 2, "more": 1`), "version 2"},
		"misspelt":       {edit(`"expires"`, `"expiry"`), "expiry"},
		"short hash":     {edit(`"sha256": "..`, `"sha256": "`), "64 hex"},
		"no hash":        {edit(`,\s*"sha256": "\w+"`, ""), "no sha256"},
		"reserved name":  {edit(`"ci"`, `"owner"`), "reserved"},
		"twice":          {edit(`(?s)"tokens": \[(.*)\]`, `"tokens": [$1,$1]`), "twice"},
		"world-writable": {func(p string) error { return os.Chmod(p, 0o666) }, "chmod 600"},
		"folder":         {func(p string) error { return errors.Join(os.Remove(p), os.Mkdir(p, 0o700)) }, "not a regular file"},
		"dangling link":  {func(p string) error { return errors.Join(os.Remove(p), os.Symlink("gone", p)) }, "links to gone"},
	} {
		t.Run(name, func(t *testing.T) {
			s, path := newStore(t)
			token := must(s.Create("ci", everything, time.Hour))
			wantAuth(t, s, token, nil)
			check(t, c.damage(path))
			before, _ := os.ReadFile(path)

			_, authErr := s.Authenticate(t.Context(), token)
			_, createErr := s.Create("new", everything, 0)
			_, listErr := s.List()
			for _, err := range []error{authErr, createErr, listErr, s.Revoke("ci")} {
				if err == nil || !strings.Contains(err.Error(), c.want) || !strings.Contains(err.Error(), path) {
					t.Errorf("error %v, want the path and %q in it", err, c.want)
				}
			}
			if after, _ := os.ReadFile(path); !bytes.Equal(before, after) {
				t.Errorf("the file became:\n%s", after)
			}
		})
	}
}

func TestStoreSavedByAnEditor(t *testing.T) {
	s, path := newStore(t)
	token := must(s.Create("José", everything, 0))
	crlf := bytes.ReplaceAll(must(os.ReadFile(path)), []byte("\n"), []byte("\r\n"))
	for _, data := range [][]byte{
		append([]byte("\ufeff"), crlf...),
		must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().Bytes(crlf)),
	} {
		check(t, os.WriteFile(path, data, 0o600))
		if p := must(s.Authenticate(t.Context(), token)); p.Name != "José" {
			t.Errorf("%+v", p)
		}
	}
}

func TestLinkedStoreStaysLinked(t *testing.T) {
	s, path := newStore(t)
	must(s.Create("first", everything, 0))
	link := filepath.Join(t.TempDir(), "link.json")
	check(t, os.Symlink(path, link))
	wantAuth(t, s, must(auth.NewStore(link).Create("second", everything, 0)), nil)
}
