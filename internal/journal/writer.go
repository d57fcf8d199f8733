package journal

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/kadenza-dht/kadenza/coord/core"
	"github.com/kadenza-dht/kadenza/kadt"
)

// MinLimit is the smallest size limit, in bytes. It leaves room for the header.
const MinLimit = 4 << 10

// endSize is the room that is kept for the last frame.
const endSize = 8

// Writer writes a journal. After the journal has ended, it ignores all steps.
type Writer struct {
	out   *bufio.Writer
	codec codec
	// room is how many more bytes may be written.
	room      int64
	ended     bool
	summaries []Summary
	details   []Detail
}

// NewWriter begins a journal of at most limit bytes, which is MinLimit or more.
func NewWriter(out io.Writer, limit int64, start kadt.Time, params core.Params) *Writer {
	w := &Writer{out: bufio.NewWriterSize(out, 64<<10), codec: codec{format: version, last: start, numbers: map[kadt.Key]int{}}}
	n, _ := fmt.Fprintf(w.out, "%s%d\n", magic, version) // the buffer keeps an error for Flush
	w.room = limit - int64(n) - endSize
	header, _ := json.Marshal(Header{ // plain data, which cannot fail
		Start: start, Self: []byte(params.Self), Swarm: params.Swarm, Config: params.Config, Seed: params.Seed,
		HostConnections: params.HostConnections, HighWater: params.HighWater, HostInbound: params.HostInbound, DialsBack: params.DialsBack, Core: CoreVersion,
	})
	w.frame(append([]byte{frameHeader}, header...))
	return w
}

// Step adds a step, or ends the journal if it is full. It reports whether the
// journal goes on.
func (w *Writer) Step(now kadt.Time, ev *kadt.Event, commands []kadt.Command) bool {
	if w.ended {
		return false
	}
	w.summaries, w.details = w.summaries[:0], w.details[:0]
	for i := range commands {
		summary := Summarize(&commands[i])
		w.summaries = append(w.summaries, summary)
		if summary.HasDetail() {
			w.details = append(w.details, detailOf(&commands[i]))
		}
	}
	w.codec.data = append(w.codec.data[:0], frameStep)
	w.codec.step(&Step{Now: now, Event: *ev, Commands: w.summaries, Details: w.details})
	if size := len(w.codec.data); size > maxFrame || int64(size+binary.MaxVarintLen32+crc32.Size) > w.room {
		w.End(Full)
		return false
	}
	w.frame(w.codec.data)
	return true
}

// End records why the journal stops, unless it has stopped already.
func (w *Writer) End(why Ending) {
	if !w.ended {
		w.ended = true
		w.frame([]byte{frameEnd, byte(why)})
	}
}

// Flush passes on what is buffered, and returns the first error of any write.
func (w *Writer) Flush() error { return w.out.Flush() }

func (w *Writer) frame(body []byte) {
	length := binary.AppendUvarint(nil, uint64(len(body)))
	for _, part := range [][]byte{length, body, binary.BigEndian.AppendUint32(nil, crc32.ChecksumIEEE(body))} {
		_, _ = w.out.Write(part)
		w.room -= int64(len(part))
	}
}
