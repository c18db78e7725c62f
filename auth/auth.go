// Package auth says who a caller is and what it may call.
//
// A [Principal] is a name and a list of scopes. An [Authenticator] turns a
// token into one. [Store] is the authenticator that rpcd ships: a file of
// token hashes that any number of processes may read and change at once.
//
// A scope is a method pattern, optionally followed by ":" and a pattern for
// the method's scoped argument. In both, "*" comes last and matches all the
// rest, nested namespaces included. Without an argument pattern, any argument
// is allowed.
//
//	workspace/read             that method
//	workspace/*                every method under workspace/
//	events/subscribe:build.*   that method, for topics under build.
//	*                          everything
package auth

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/rpcd/rpcd/internal/pattern"
	"github.com/rpcd/rpcd/internal/secret"
)

// The names of callers that have no token. Another user on the Unix socket is
// named "uid:N".
const (
	Owner     = "owner"     // the server's own user: Unix socket, stdio, in-process
	Anonymous = "anonymous" // a loopback caller, where no token is required
)

// A Principal is an identified caller. The zero value may call nothing.
type Principal struct {
	Name   string   `json:"name"`
	Scopes []string `json:"scopes"`
}

// Allows reports whether some scope matches method, whatever its argument.
func (p Principal) Allows(method string) bool {
	for _, scope := range p.Scopes {
		if methods, _, _ := strings.Cut(scope, ":"); pattern.Match(methods, method) {
			return true
		}
	}
	return false
}

// AllowsArg reports whether one scope matches both method and arg. The
// argument may itself be a pattern: "build.*" is within "build.*" and "*",
// but "*" is not within "build.*".
func (p Principal) AllowsArg(method, arg string) bool {
	for _, scope := range p.Scopes {
		if scope == "*" { // the owner's, on every call
			return true
		}
		methods, args, narrowed := strings.Cut(scope, ":")
		if pattern.Match(methods, method) && (!narrowed || pattern.Match(args, arg)) {
			return true
		}
	}
	return false
}

// An Authenticator turns a token into the principal that holds it.
//
// A server asks at login, and again about once a second for each token in
// use; it closes that token's connections on an error or on changed scopes.
// Authenticate must be safe for concurrent use. Its errors are logged, so
// they must not quote the token.
type Authenticator interface {
	Authenticate(ctx context.Context, token string) (Principal, error)
}

// AuthenticatorFunc lets a function serve as an [Authenticator].
type AuthenticatorFunc func(ctx context.Context, token string) (Principal, error)

// Authenticate calls f.
func (f AuthenticatorFunc) Authenticate(ctx context.Context, token string) (Principal, error) {
	return f(ctx, token)
}

const maxNameLength = 64

func validName(name string) bool {
	for i, r := range name {
		inner := unicode.IsMark(r) || strings.ContainsRune("._@+-", r)
		if !unicode.IsLetter(r) && !unicode.IsNumber(r) && (i == 0 || !inner) {
			return false
		}
	}
	return utf8.RuneCountInString(name) <= maxNameLength
}

// CheckName returns an error if the holder of a token cannot be called name.
// A name is up to 64 letters, digits and "._@+-", and starts with a letter or
// digit. The names that a server gives out itself are refused in any case.
func CheckName(name string) error {
	lower := strings.ToLower(name)
	switch {
	case name == "":
		return errors.New("the name is empty")
	case secret.In(name):
		return errors.New("that is a token, where the name of one is expected")
	case lower == Owner, lower == Anonymous, lower == "rpcd", strings.HasPrefix(lower, "uid:"):
		return fmt.Errorf("the name %q is reserved; choose another", name)
	case !validName(name):
		return fmt.Errorf(`the name %q must be up to %d letters, digits and "._@+-", starting with a letter or digit`, name, maxNameLength)
	}
	return nil
}
