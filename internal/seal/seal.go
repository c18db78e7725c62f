// Package seal signs state that a server gives to a client and expects back.
// The client can read the state, but cannot change it, keep it past its expiry
// or present it in another context.
package seal

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"time"
)

// A sealed text is base64 of: format, expiry in Unix seconds, payload, HMAC.
const (
	format     = 1
	headerSize = 1 + 8
)

var encoding = base64.RawURLEncoding.Strict()

// The reasons for which Open refuses a text.
var (
	ErrInvalid = errors.New("it was altered, or was issued for another caller or request, or before the server restarted")
	ErrExpired = errors.New("it has expired")
)

// A Key is the secret of those who may seal and open.
type Key []byte

// Seal returns payload as text that Open accepts until expiry, given the same context.
func (k Key) Seal(payload []byte, expiry time.Time, context ...string) string {
	body := binary.BigEndian.AppendUint64([]byte{format}, uint64(expiry.Unix()))
	body = append(body, payload...)
	return encoding.EncodeToString(append(body, k.sign(body, context)...))
}

// Open returns the payload of a text that Seal made.
func (k Key) Open(text string, now time.Time, context ...string) ([]byte, error) {
	raw, err := encoding.DecodeString(text)
	if err != nil || len(raw) < headerSize+sha256.Size || raw[0] != format {
		return nil, ErrInvalid
	}
	body, signature := raw[:len(raw)-sha256.Size], raw[len(raw)-sha256.Size:]
	if !hmac.Equal(signature, k.sign(body, context)) {
		return nil, ErrInvalid
	}
	if now.Unix() > int64(binary.BigEndian.Uint64(body[1:])) {
		return nil, ErrExpired
	}
	return body[headerSize:], nil
}

// sign puts its length before each part, so that no two inputs read alike.
func (k Key) sign(body []byte, context []string) []byte {
	mac := hmac.New(sha256.New, k)
	write := func(part []byte) {
		mac.Write(binary.BigEndian.AppendUint64(nil, uint64(len(part))))
		mac.Write(part)
	}
	write(body)
	for _, part := range context {
		write([]byte(part))
	}
	return mac.Sum(nil)
}
