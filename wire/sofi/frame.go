package sofi

import (
	"encoding/binary"
	"encoding/json"

	"github.com/rpcd/rpcd/internal/frames"
	"github.com/rpcd/rpcd/internal/msgpack"
)

const headerSize = 11

// A messageID is opaque, and is repeated in the message's reply.
type messageID [6]byte

// ownID returns the id of a message that the server starts. A client takes any
// frame with an id that it waits on for the reply, so ours must not be among
// its own. Those begin with a clock modulo 0xffffffff: never with four ff.
func ownID(n uint16) messageID { return messageID{0xff, 0xff, 0xff, 0xff, byte(n >> 8), byte(n)} }

func (id messageID) isOwn() bool { return binary.BigEndian.Uint32(id[:]) == 0xffffffff }

type header struct {
	id        messageID
	receptive bool // a reply is wanted
	size      uint32
}

// closeNotice, under the zero id, tells a client not to reconnect.
const closeNotice = `"VCLOSE"`

func readHeader(r *frames.Reader) (header, error) {
	b, err := r.Peek(headerSize)
	if err != nil {
		return header{}, err
	}
	if b[6] > 1 {
		return header{}, r.BadHeader("the receptive byte is %#02x, not 0 or 1", b[6])
	}
	h := header{messageID(b), b[6] == 1, binary.BigEndian.Uint32(b[7:])}
	_, err = r.Discard(headerSize)
	return h, err
}

func encode(id messageID, receptive bool, body json.RawMessage) ([]byte, error) {
	frame, err := msgpack.JavaScript.Append(make([]byte, headerSize, headerSize+len(body)), body)
	if err != nil {
		return nil, err
	}
	copy(frame, id[:])
	if receptive {
		frame[6] = 1
	}
	binary.BigEndian.PutUint32(frame[7:], uint32(len(frame)-headerSize))
	return frame, nil
}
