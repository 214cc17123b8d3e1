package replay

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"time"

	"github.com/google/gopacket/layers"

	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// Options are the verifier's settings for every destination.
type Options struct {
	// Carrier is for the families that have it. IPv4 falls back to its ID.
	Carrier protocol.Carrier
	// PathMTU is the length that an option may grow a packet to.
	PathMTU int
	// MPLS also stamps packets under labels.
	MPLS bool
}

func (o Options) stampsIPv6() bool {
	return o.Carrier == protocol.CarrierFlowLabel || o.Carrier == protocol.CarrierOption
}

// A Result counts what a capture's packets did.
type Result struct {
	Packets uint64 `json:"packets"`
	Stamped uint64 `json:"stamped"`
	// Coverage is the share of packets that a probe could ride on, in the families that have a carrier.
	Coverage         float64 `json:"coverage"`
	ProbesSent       uint64  `json:"probes_sent"`
	ProbesRecognized uint64  `json:"probes_recognized"`
	// ChecksumsRepaired counts stamped packets that were captured with a wrong
	// header checksum, as offloading and anonymizing leave them.
	ChecksumsRepaired uint64 `json:"checksums_repaired"`
	// Duplicates counts further copies of a packet. They are in no other count, and not in the output.
	Duplicates uint64 `json:"duplicates"`
}

// Run replays the capture in, and writes the stamped packets to out unless that
// is nil. On an error, the result and the output hold the packets before it.
func Run(ctx context.Context, in io.Reader, out io.Writer, o Options) (Result, error) {
	c, err := openCapture(in)
	if err != nil {
		return Result{}, err
	}
	programs, err := newPrograms(o)
	if err != nil {
		return Result{}, err
	}
	defer programs.close()

	r := replayer{options: o, programs: programs, seen: newSeen(), coverage: coverage{flows: map[frame.Key]*flowHistory{}}}
	if o.Carrier == protocol.CarrierOption && c.snaplen != 0 {
		c.snaplen = min(c.snaplen, math.MaxUint32-frame.TagSize) + frame.TagSize
	}
	w := &writer{out: out, from: c}
	for err == nil {
		var p packet
		var duplicate bool
		if p, err = c.next(); err == nil {
			duplicate, err = r.replay(&p)
			err = errors.Join(ctx.Err(), err)
		}
		if duplicate {
			r.Duplicates++
			continue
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
		err = fmt.Errorf("after %d packets: %w", r.Packets+r.Duplicates, err)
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
	options  Options
	programs *programs
	seen     seen
	coverage coverage
	previous time.Time
	now      time.Duration // the capture's clock, which never goes back
}

// replay changes the packet's data as the stamp program does, unless it is a duplicate.
func (r *replayer) replay(p *packet) (duplicate bool, err error) {
	in, offset, err := toFrame(*p)
	if in == nil {
		return false, err
	}
	if r.Packets > 0 {
		r.now += max(0, min(p.info.Timestamp.Sub(r.previous), time.Hour))
	}
	r.previous = p.info.Timestamp

	captured := ethernetHeader + len(p.data) - offset
	ip, ok := frame.Parse(in)
	if ok && ip.Offset+ip.Transport <= captured && r.seen.isCopy(ip, p.data[:offset+ip.Offset-ethernetHeader], p.info.InterfaceIndex, r.now) {
		return true, nil
	}
	if ok && (!ip.V6() || r.options.stampsIPv6()) {
		if ip.Offset+ip.Transport > captured {
			return false, nil // the capture cut the header itself, so no checksum could be right
		}
		r.prepare(ip)
	}
	out, err := r.programs.pass(in, r.now)
	if err != nil {
		return false, err
	}
	grown := len(out) - len(in)
	if grown > 0 {
		r.coverage.covered++
	}
	p.data = slices.Concat(p.data[:offset], out[ethernetHeader:min(captured+grown, len(out))], p.data[min(len(p.data), offset+len(in)-ethernetHeader):])
	p.info.CaptureLength, p.info.Length = p.info.CaptureLength+grown, p.info.Length+grown
	return false, nil
}

// prepare counts a packet, and corrects its checksum if it is to be stamped. The
// program keeps a wrong checksum wrong, as a router must.
func (r *replayer) prepare(ip frame.Packet) {
	r.coverage.total++
	whole, flow := r.options.Carrier == protocol.CarrierOption, ip.Key()
	local := ip.V6() && (flow.Destination.IsMulticast() || flow.Destination.IsLinkLocalUnicast())
	if ip.Reserved || local || ip.MPLS && (!r.options.MPLS || !ip.Intact()) || whole && !ip.HasRoom(r.options.PathMTU) || !whole && !ip.V6() && !flow.DF {
		return
	}
	if !whole {
		r.coverage.addFragment(flow, r.now)
	}
	if !ip.Intact() {
		frame.IPv4(ip.IP).FixChecksum()
		r.ChecksumsRepaired++
	}
}
