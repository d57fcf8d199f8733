package journal

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/kadt"
)

// Reader reads a journal step by step.
type Reader struct {
	Start  kadt.Time
	Params core.Params
	// Core is the [CoreVersion] that recorded the journal.
	Core int
	// Ending is set once Next has returned io.EOF.
	Ending Ending

	in    *bufio.Reader
	codec codec
}

// NewReader reads a journal's header.
func NewReader(in io.Reader) (*Reader, error) {
	r := &Reader{in: bufio.NewReader(in)}
	line, err := r.in.ReadSlice('\n')
	if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, bufio.ErrBufferFull) {
		return nil, err
	}
	number, ok := strings.CutPrefix(strings.TrimSuffix(string(line), "\n"), magic)
	format, _ := strconv.Atoi(number)
	switch {
	case len(line) == 0:
		return nil, errors.New("not a journal: it is empty")
	case !ok:
		return nil, fmt.Errorf("not a journal: it does not start with %q", magic)
	case format < 1 || format > version:
		return nil, fmt.Errorf("the journal has version %.20q and this release reads up to version %d", number, version)
	}

	// A setting that is newer than the journal had its default.
	header := Header{Config: kadt.DefaultConfig(), Core: 1}
	body, err := r.frame()
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if err != nil || body[0] != frameHeader || json.Unmarshal(body[1:], &header) != nil {
		return nil, errors.New("the journal's header is cut off or damaged")
	}
	r.Start, r.Core = header.Start, header.Core
	r.codec = codec{format: format, reading: true, last: header.Start}
	r.Params = core.Params{
		Self: peer.ID(header.Self), Swarm: header.Swarm, Config: header.Config, Seed: header.Seed,
		HostConnections: header.HostConnections, HighWater: header.HighWater, HostInbound: header.HostInbound, DialsBack: header.DialsBack,
	}
	return r, nil
}

// Next returns the next step, or io.EOF after the last whole one.
func (r *Reader) Next() (*Step, error) {
	body, err := r.frame()
	if err != nil {
		return nil, err
	}
	if body[0] == frameEnd && len(body) == 2 {
		return nil, r.end(Ending(body[1]))
	}
	step := &Step{}
	r.codec.data = body[1:]
	r.codec.step(step)
	if body[0] != frameStep || r.codec.err != nil {
		return nil, r.end(Damaged)
	}
	return step, nil
}

func (r *Reader) end(why Ending) error {
	r.Ending = why
	return io.EOF
}

func (r *Reader) frame() ([]byte, error) {
	length, err := r.in.Peek(binary.MaxVarintLen32)
	size, n := binary.Uvarint(length)
	switch {
	case n == 0 && errors.Is(err, io.EOF):
		return nil, r.end(CutOff)
	case n == 0 && err != nil:
		return nil, err
	case n > 0 && size == 0:
		return nil, r.end(CutOff) // a crash can leave a file padded with zeros
	case n <= 0 || size > maxFrame:
		return nil, r.end(Damaged)
	}
	var frame bytes.Buffer // grows with the data, not on the word of the length
	if _, err := io.CopyN(&frame, r.in, int64(n)+int64(size)+crc32.Size); errors.Is(err, io.EOF) {
		return nil, r.end(CutOff)
	} else if err != nil {
		return nil, err
	}
	body, sum := frame.Bytes()[n:n+int(size)], frame.Bytes()[n+int(size):]
	if binary.BigEndian.Uint32(sum) != crc32.ChecksumIEEE(body) {
		return nil, r.end(Damaged)
	}
	return body, nil
}
