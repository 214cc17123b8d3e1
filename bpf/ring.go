//go:build linux

package bpf

import (
	"errors"
	"fmt"
	"os"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
)

// A ring reads events of one type, without blocking and without allocating.
type ring[T any] struct {
	reader *ringbuf.Reader
	record ringbuf.Record
}

func newRing[T any](events *ebpf.Map) (*ring[T], error) {
	reader, err := ringbuf.NewReader(events)
	if err != nil {
		return nil, fmt.Errorf("open the event ring: %w", err)
	}
	reader.SetDeadline(time.Unix(0, 1))
	return &ring[T]{reader: reader}, nil
}

// drain passes on each event that was in the ring when it was called. It stops
// there, so that a fast producer cannot keep the caller from its other work.
func (r *ring[T]) drain(handle func(*T)) error {
	var event *T
	const header = 8
	for n := r.reader.AvailableBytes() / (header + int(unsafe.Sizeof(*event))); n > 0; {
		err := r.reader.ReadInto(&r.record)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			continue
		}
		if err != nil {
			return fmt.Errorf("read the event ring: %w", err)
		}
		handle((*T)(unsafe.Pointer(&r.record.RawSample[0])))
		n--
	}
	return nil
}

func (r *ring[T]) close() error {
	if r == nil {
		return nil
	}
	return r.reader.Close()
}
