//go:build linux

package bpf

import (
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/tables"
)

type failer interface {
	Helper()
	Fatal(...any)
	Fatalf(string, ...any)
}

var (
	source      = netip.MustParseAddr("192.0.2.7")
	destination = netip.MustParseAddr("198.51.100.9")
	everything  = netip.MustParsePrefix("0.0.0.0/0")
)

func packet(port uint16) []byte {
	return frame.UDP(netip.AddrPortFrom(source, port), netip.AddrPortFrom(destination, 443), 100)
}

// edit returns a copy of a frame, changed by f, with a correct checksum.
func edit(in []byte, f func(ip frame.IPv4)) []byte {
	out := slices.Clone(in)
	ip := frame.FindIPv4(out)
	f(ip)
	ip.FixChecksum()
	return out
}

func withID(in []byte, id uint16) []byte { return edit(in, func(ip frame.IPv4) { ip.SetID(id) }) }

func tagged(in []byte, tags ...byte) []byte { return slices.Concat(in[:12], tags, in[12:]) }

// run passes a frame through a program, which must let it pass.
func run(t failer, program *ebpf.Program, in []byte) []byte {
	t.Helper()
	options := ebpf.RunOptions{Data: in, DataOut: make([]byte, len(in)+256)}
	verdict, err := program.Run(&options)
	if pass := map[ebpf.ProgramType]uint32{ebpf.XDP: 2, ebpf.SchedCLS: 1<<32 - 1}[program.Type()]; err != nil || verdict != pass {
		t.Fatalf("verdict %d, error %v; want %d", verdict, err, pass)
	}
	return options.DataOut
}

func newStamper(t *testing.T, o StampOptions) *Stamper {
	t.Helper()
	Kernel(t)
	o.Routes, o.QueueDepth = 8, max(o.QueueDepth, 256)
	if o.MTU == 0 {
		o.MTU = 1500
	}
	if o.ProbeTimeout == 0 {
		o.ProbeTimeout = time.Hour
	}
	// A fixed flow key, so that the same flows compete for a slot in every run.
	s, err := loadStamper(o, [4]uint64{0x243f6a8885a308d3, 0x13198a2e03707344, 0xa4093822299f31d0, 0x082efa98ec4e6c89})
	if err != nil {
		t.Fatalf("%+v", err)
	}
	t.Cleanup(func() { Check(t, s.Close()) })
	return s
}

func newExtractor(t *testing.T, windows int, secrets ...uint64) *Extractor {
	t.Helper()
	Kernel(t)
	e, err := LoadExtractor(ExtractOptions{Windows: windows})
	if err != nil {
		t.Fatalf("%+v", err)
	}
	t.Cleanup(func() { Check(t, e.Close()) })
	setFilter(t, e, 4096, secrets...)
	return e
}

func setFilter(t failer, e *Extractor, words int, secrets ...uint64) {
	t.Helper()
	Check(t, e.ReplaceFilter(words, func(f []uint64) {
		for _, s := range secrets {
			tables.Filter(f).Add(s)
		}
	}))
}

func drain[T any](t failer, from func(func(T)) error) (all []T) {
	t.Helper()
	Check(t, from(func(v T) { all = append(all, v) }))
	return all
}

// tagNumber returns the nth of a series of distinct, random-looking tags.
func tagNumber(n uint64) protocol.Tag {
	s := (n + 1) * 0x9e3779b97f4a7c15
	s = (s ^ s>>31) * 0xbf58476d1ce4e5b9
	return protocol.Tag{Secret: s, Masked: uint32(s >> 13)}
}

// pin keeps the calling goroutine on the nth CPU that it may use, and returns
// that CPU. The thread ends with the goroutine.
func pin(t failer, n int) int {
	runtime.LockOSThread()
	var allowed, one unix.CPUSet
	Check(t, unix.SchedGetaffinity(0, &allowed))
	n %= allowed.Count()
	cpu := 0
	for ; !allowed.IsSet(cpu) || n > 0; cpu++ {
		if allowed.IsSet(cpu) {
			n--
		}
	}
	one.Set(cpu)
	Check(t, unix.SchedSetaffinity(0, &one))
	return cpu
}
