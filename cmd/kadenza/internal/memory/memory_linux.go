package memory

import (
	"math"
	"runtime"

	"golang.org/x/sys/unix"
)

// processLimit is what `ulimit -d` and `ulimit -v` leave. The runtime reserves addresses that it never uses.
func processLimit() uint64 {
	const reserved = 3 << 29
	data, addresses := unix.Rlimit{Cur: math.MaxUint64}, unix.Rlimit{Cur: math.MaxUint64}
	_, _ = unix.Getrlimit(unix.RLIMIT_DATA, &data), unix.Getrlimit(unix.RLIMIT_AS, &addresses)
	return min(data.Cur, max(addresses.Cur, reserved)-reserved)
}

// useHugePages asks for them for the next bytes of the heap. A simulation visits its nodes at random,
// and with small pages most visits also wait for the page tables.
//
// The advice stays with the addresses, so it is given for a block that is never touched, and freed at once.
func useHugePages(bytes uint64) {
	const worthwhile, page = 256 << 20, 4 << 10
	if bytes >= worthwhile {
		_ = unix.Madvise(make([]byte, bytes/page*page), unix.MADV_HUGEPAGE) // it is only advice
		runtime.GC()
	}
}
