package auth

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
	"time"
	"unicode"

	"github.com/rpcd/rpcd/internal/pattern"
	"github.com/rpcd/rpcd/internal/secret"
)

// Errors of a [Store], for use with [errors.Is].
var (
	ErrUnknownToken = errors.New("unknown or revoked token")
	ErrExpiredToken = errors.New("expired token")
	ErrNameTaken    = errors.New("a token of that name exists")
	ErrUnknownName  = errors.New("no token has that name")
)

// TokenInfo describes a token without giving it away.
type TokenInfo struct {
	Name    string    `json:"name"`
	Scopes  []string  `json:"scopes"`
	Created time.Time `json:"created"`
	Expires time.Time `json:"expires,omitzero"` // zero for never
}

// Expired reports whether the token's time has run out.
func (t TokenInfo) Expired() bool { return !t.Expires.IsZero() && !time.Now().Before(t.Expires) }

func (t TokenInfo) check() error {
	if err := CheckName(t.Name); err != nil {
		return err
	}
	if len(t.Scopes) == 0 {
		return errors.New(`a token needs a scope, such as "workspace/read", "workspace/*" or "*"`)
	}
	for _, scope := range t.Scopes {
		if secret.In(scope) {
			return errors.New("that is a token, where a scope is expected")
		}
		if err := checkScope(scope); err != nil {
			return fmt.Errorf("scope %q: %w", scope, err)
		}
	}
	return nil
}

func checkScope(scope string) error {
	methods, args, narrowed := strings.Cut(scope, ":")
	if err := pattern.Check(methods); err != nil {
		return err
	}
	if strings.Contains(methods, ",") {
		return errors.New("give each scope by itself, without commas")
	}
	if !strings.ContainsAny(methods, "/*") {
		return fmt.Errorf("it matches no method; for a whole namespace, write %q", methods+"/*")
	}
	if strings.HasSuffix(methods, "/") {
		return fmt.Errorf("it matches no method; for a whole namespace, write %q", methods+"*")
	}
	if narrowed {
		return pattern.Check(args)
	}
	return nil
}

// A digest is all that is kept of a token. With 256 random bits behind it
// there is nothing to guess, so it needs neither salt nor stretching.
type digest [sha256.Size]byte

// digestOf ignores what pasting a token, or saving it in an editor, puts
// around it.
func digestOf(token string) digest {
	return sha256.Sum256([]byte(strings.TrimFunc(token, func(r rune) bool {
		return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r)
	})))
}

func (d digest) MarshalText() ([]byte, error) { return hex.AppendEncode(nil, d[:]), nil }

func (d *digest) UnmarshalText(text []byte) error {
	raw, err := hex.AppendDecode(nil, text)
	if err != nil || len(raw) != len(d) {
		return errors.New("a sha256 member is not 64 hexadecimal digits")
	}
	*d = digest(raw)
	return nil
}
