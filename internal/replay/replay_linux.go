package replay

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"github.com/google/gopacket/layers"

	"github.com/routeproof/routeproof/internal/frame"
)

// A Result counts what a capture's packets did.
type Result struct {
	Packets uint64 `json:"packets"`
	Stamped uint64 `json:"stamped"`
	// Coverage is the share of IPv4 packets that a probe could ride on.
	Coverage         float64 `json:"coverage"`
	ProbesSent       uint64  `json:"probes_sent"`
	ProbesRecognized uint64  `json:"probes_recognized"`
	// ChecksumsRepaired counts stamped packets that were captured with a wrong
	// header checksum, as offloading and anonymizing leave them.
	ChecksumsRepaired uint64 `json:"checksums_repaired"`
}

// Run replays the capture in, and writes the stamped packets to out unless that
// is nil. On an error, the result and the output hold the packets before it.
func Run(ctx context.Context, in io.Reader, out io.Writer) (Result, error) {
	c, err := openCapture(in)
	if err != nil {
		return Result{}, err
	}
	programs, err := newPrograms()
	if err != nil {
		return Result{}, err
	}
	defer programs.close()

	r := replayer{programs: programs, coverage: coverage{flows: map[frame.Flow]*flowHistory{}}}
	w := &writer{out: out, from: c}
	for err == nil {
		var p packet
		if p, err = c.next(); err == nil {
			err = errors.Join(ctx.Err(), r.replay(p))
		}
		if err == nil && out != nil {
			err = w.write(p)
		}
		if err == nil {
			r.Packets++
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	} else {
		err = fmt.Errorf("after %d packets: %w", r.Packets, err)
	}
	if err == nil && out != nil && w.packets == nil {
		err = w.start(max(c.link, layers.LinkTypeEthernet))
	}
	counters, failed := programs.stamper.Counters()
	r.Stamped, r.ProbesSent, r.ProbesRecognized = counters.Stamped, programs.sent, programs.recognized
	r.Coverage = math.Round(1e4*r.coverage.share()) / 1e4
	return r.Result, errors.Join(err, failed)
}

type replayer struct {
	Result
	programs *programs
	coverage coverage
	previous time.Time
	now      time.Duration // the capture's clock, which never goes back
}

// replay changes the packet's data as the stamp program does.
func (r *replayer) replay(p packet) error {
	in, offset, err := toFrame(p)
	if in == nil {
		return err
	}
	if r.Packets > 0 {
		r.now += max(0, min(p.info.Timestamp.Sub(r.previous), time.Hour))
	}
	r.previous = p.info.Timestamp

	if ip := frame.FindIPv4(in); ip != nil {
		start := cap(in) - cap(ip)
		if start+ip.HeaderLength() > ethernetHeader+len(p.data)-offset {
			return nil // the capture cut the header itself, so no checksum could be right
		}
		r.coverage.add(ip, r.now)
		// The program keeps a wrong checksum wrong, as a router must.
		if ip.Eligible() && ip.HeaderSum() != 0xffff {
			ip.FixChecksum()
			r.ChecksumsRepaired++
		}
	}
	out, err := r.programs.pass(in, r.now)
	if err == nil {
		copy(p.data[offset:], out[ethernetHeader:])
	}
	return err
}
