package acton

import (
	"encoding/binary"

	"github.com/rpcd/rpcd/internal/codec"
	"github.com/rpcd/rpcd/internal/frames"
	"github.com/rpcd/rpcd/internal/msgpack"
	"github.com/rpcd/rpcd/internal/rpcerr"
)

// maxFrame is the largest body that the crate's client reads.
const maxFrame = 16 << 20

type frameType byte

const (
	typeRequest frameType = iota + 1
	typeResponse
	typeError
	typeHeartbeat
	typePush
	typeSubscribe
	typeUnsubscribe
	typeDiscover
	typeStream
	typeSubscribePatterns
	typeUnsubscribePatterns
)

// A dialect is how a frame was written, and so how it is answered.
type dialect struct {
	plain   bool // the documented framing, a length and nothing else; otherwise the crate's
	msgpack bool
}

type header struct {
	dialect
	typ  frameType
	size uint32
}

// readHeader tells the framings apart by the byte after the length: the
// crate's version, or the start of a map.
func readHeader(r *frames.Reader) (header, error) {
	b, err := r.Peek(5)
	if err != nil {
		return header{}, err
	}
	h := header{size: binary.BigEndian.Uint32(b), typ: typeRequest}
	length := 4
	switch version := b[4]; {
	case version == 1 || version == 2:
		length = 5 + int(version) // version 2 adds the format
		if b, err = r.Peek(length); err != nil {
			return header{}, err
		}
		h.typ = frameType(b[5])
		if h.typ < typeRequest || h.typ > typeUnsubscribePatterns || version == 1 && h.typ > typeHeartbeat {
			return header{}, frames.Bad("version %d has no frame type %#02x", version, b[5])
		}
		if version == 2 && b[6] != 1 && b[6] != 2 {
			return header{}, frames.Bad("the format byte is %#02x, not 1 (JSON) or 2 (MessagePack)", b[6])
		}
		h.msgpack = version == 2 && b[6] == 2
	case h.size > 0 && (version == '{' || msgpack.IsMap(version)):
		h.plain, h.msgpack = true, version != '{'
	default:
		return header{}, r.BadHeader("the byte after the length is %#02x: neither version 1 or 2, nor the start of a map", version)
	}
	_, err = r.Discard(length)
	return h, err
}

// frame puts a header before body. Like the crate, it answers version 1 in
// version 2.
func (d dialect) frame(typ frameType, body []byte) []byte {
	b := binary.BigEndian.AppendUint32(make([]byte, 0, 7+len(body)), uint32(len(body)))
	switch {
	case d.plain:
	case d.msgpack:
		b = append(b, 2, byte(typ), 2)
	default:
		b = append(b, 2, byte(typ), 1)
	}
	return append(b, body...)
}

// encode returns the frame that carries v.
func (d dialect) encode(typ frameType, v any) ([]byte, error) {
	body, err := codec.Marshal(v)
	if err == nil && d.msgpack {
		body, err = msgpack.Standard.Append(nil, body)
	}
	if err != nil {
		return nil, rpcerr.Internal.New("the result cannot be encoded: %v", err)
	}
	if len(body) > maxFrame && !d.plain {
		return nil, rpcerr.ResponseTooLarge.New("the frame is %d bytes, and acton carries at most %d", len(body), maxFrame)
	}
	return d.frame(typ, body), nil
}
