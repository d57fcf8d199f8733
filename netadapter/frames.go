package netadapter

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/kadenza-dht/kadenza/kadt"
)

const (
	// A buffer above bigFrame is neither kept nor taken without asking the
	// host's resource manager.
	bigFrame = 64 << 10
	minRead  = 512
	// Twenty frames of largeFrame take over a second on a slow link.
	largeFrame = 16 << 10
)

var errOversized = errors.New("frame too large")

// frameReader cuts a stream into frames. Its buffer grows with the bytes that
// have arrived, never on the word of a length prefix.
type frameReader struct {
	from  io.Reader
	scope network.ResourceScope
	limit int
	// progress, if set, is called for each part of a large frame that arrives.
	progress func()
	// buffer[start:] has been read and not yet returned.
	buffer   []byte
	start    int
	reserved int
}

// next returns a frame that holds until the next call. It returns io.EOF only
// between frames.
func (r *frameReader) next() ([]byte, error) {
	for {
		pending := r.buffer[r.start:]
		size, n := binary.Uvarint(pending)
		endless := n == 0 && len(pending) >= binary.MaxVarintLen64
		switch {
		case n < 0 || endless:
			return nil, fmt.Errorf("%w: its length is no number", errMalformed)
		case size > uint64(r.limit):
			return nil, fmt.Errorf("%w: %d bytes, and the limit is %d", errOversized, size, r.limit)
		case n > 0 && len(pending)-n >= int(size):
			r.start += n + int(size)
			return pending[n : n+int(size)], nil
		}
		if size >= largeFrame && r.progress != nil {
			r.progress()
		}
		if err := r.fill(n + int(size)); errors.Is(err, io.EOF) && len(pending) > 0 {
			return nil, fmt.Errorf("%w: %w", errMalformed, io.ErrUnexpectedEOF)
		} else if err != nil {
			return nil, err
		}
	}
}

// fill reads more of a frame that is said to need want bytes.
func (r *frameReader) fill(want int) error {
	if r.start == len(r.buffer) && r.reserved > 0 {
		r.release()
	}
	r.buffer, r.start = r.buffer[:copy(r.buffer, r.buffer[r.start:])], 0
	if have := len(r.buffer); have == cap(r.buffer) {
		more := max(min(have, want-have), minRead)
		if have+more > bigFrame {
			if err := r.scope.ReserveMemory(more, network.ReservationPriorityMedium); err != nil {
				return err
			}
			r.reserved += more
		}
		r.buffer = slices.Grow(r.buffer, more)
	}
	n, err := r.from.Read(r.buffer[len(r.buffer):cap(r.buffer)])
	r.buffer = r.buffer[:len(r.buffer)+n]
	if n > 0 {
		return nil // a lasting error comes again
	}
	return err
}

// pending reports whether bytes have arrived that no frame has returned yet.
func (r *frameReader) pending() bool { return r.start < len(r.buffer) }

// release gives up the buffer.
func (r *frameReader) release() {
	if r.reserved > 0 {
		r.scope.ReleaseMemory(r.reserved)
	}
	r.buffer, r.start, r.reserved = nil, 0, 0
}

// bufferPool lends the buffers that frames are written from and replies read into.
type bufferPool struct{ pool sync.Pool }

func (p *bufferPool) get() *[]byte {
	if buffer, ok := p.pool.Get().(*[]byte); ok {
		return buffer
	}
	buffer := make([]byte, 0, 8<<10)
	return &buffer
}

func (p *bufferPool) put(buffer *[]byte) {
	if cap(*buffer) <= bigFrame {
		*buffer = (*buffer)[:0]
		p.pool.Put(buffer)
	}
}

// write sends messages, in as few writes as a pooled buffer allows.
func (p *bufferPool) write(to io.Writer, messages ...*kadt.Message) error {
	buffer := p.get()
	defer p.put(buffer)
	for i, m := range messages {
		*buffer = appendFrame(*buffer, m)
		if len(*buffer) >= bigFrame/2 || i == len(messages)-1 {
			if _, err := to.Write(*buffer); err != nil {
				return err
			}
			*buffer = (*buffer)[:0]
		}
	}
	return nil
}

// progressWriter writes in parts, and reports each but the last.
type progressWriter struct {
	to       io.Writer
	progress func()
}

func (w progressWriter) Write(data []byte) (written int, err error) {
	for part := range slices.Chunk(data, largeFrame) {
		if written > 0 {
			w.progress()
		}
		n, err := w.to.Write(part)
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}
