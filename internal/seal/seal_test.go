package seal

import (
	"errors"
	"testing"
	"time"
)

func TestOpen(t *testing.T) {
	key, now := Key("one"), time.Unix(1_800_000_000, 0)
	text := key.Seal([]byte("state"), now.Add(time.Minute), "ada", "calc")
	if got, err := key.Open(text, now, "ada", "calc"); err != nil || string(got) != "state" {
		t.Fatalf("Open = %q, %v", got, err)
	}
	refused := func(what string, want error, key Key, text string, now time.Time, context ...string) {
		t.Helper()
		if _, err := key.Open(text, now, context...); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", what, err, want)
		}
	}
	refused("late", ErrExpired, key, text, now.Add(time.Hour), "ada", "calc")
	refused("another key", ErrInvalid, Key("two"), text, now, "ada", "calc")
	refused("another context", ErrInvalid, key, text, now, "bob", "calc")
	refused("a context split elsewhere", ErrInvalid, key, text, now, "adac", "alc")
	for i := range text {
		altered := []byte(text)
		altered[i] ^= 1
		refused("altered", ErrInvalid, key, string(altered), now, "ada", "calc")
		refused("cut short", ErrInvalid, key, text[:i], now, "ada", "calc")
	}
}
