package sim

import (
	"unsafe"

	"github.com/kadenza-dht/kadenza/coord/core"
)

// A large world is far larger than the processor's cache, and a step would wait for each line of memory
// in turn. These functions read ahead in tight loops, where the waits overlap. They change nothing.

const cacheLine = 64

// touch reads a byte of each line of a value.
func touch[T process | rpc | Node | core.Core](value *T) (sum byte) {
	bytes := unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
	for i := 0; i < len(bytes); i += cacheLine {
		sum += bytes[i]
	}
	return sum + bytes[len(bytes)-1]
}

func (l *lane) warmAction(a action) {
	if r, ok := a.(*rpc); ok {
		l.warmed += touch(r)
	}
}

func (l *lane) warmProcesses() {
	for _, node := range l.lent {
		l.warmed += touch(node)
	}
	for _, node := range l.lent {
		if node.process != nil {
			l.warmed += touch(node.process)
		}
	}
	for _, node := range l.lent {
		for i := 0; node.process != nil && i < len(node.process.connections.marks); i += cacheLine {
			l.warmed += node.process.connections.marks[i] + node.process.connections.checks[i]
		}
	}
}

func (l *lane) warmCore(node *Node) {
	if node.process != nil {
		l.warmed += touch(node.process.core)
	}
}
