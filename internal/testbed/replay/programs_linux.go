package replay

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/cilium/ebpf"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/probe/frame"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/tables"
)

const (
	route      = 1
	grantCount = 1 << 16
)

var returnAddress = netip.MustParseAddr("192.0.2.1")

// programs are a verifier and a prover back to back, which probe as often as they can.
type programs struct {
	stamper   *bpf.Stamper
	extractor *bpf.Extractor
	grant     *protocol.Expander
	index     *tables.Index[*protocol.Expander]
	next      uint32 // wraps around: no secret here ever leaves the process

	sent, recognized uint64
}

func newPrograms(o Options) (_ *programs, err error) {
	p := &programs{grant: protocol.NewExpander(protocol.Grant{Seed: protocol.NewKey(), Count: grantCount})}
	if p.stamper, err = bpf.LoadStamper(bpf.StampOptions{Routes: 1, QueueDepth: 4, ProbeTimeout: protocol.ProbeTimeout, MTU: maxFrame, StampMPLS: o.MPLS}); err != nil {
		return nil, err
	}
	if p.extractor, err = bpf.LoadExtractor(bpf.ExtractOptions{Windows: 1 << 20}); err != nil {
		return nil, errors.Join(err, p.stamper.Close())
	}
	p.stamper.SetProbability(route, bpf.MaxProbability)
	p.stamper.SetPlan(route, bpf.Plan{Whole: o.Carrier == protocol.CarrierOption, MTU: o.PathMTU})
	if o.stampsIPv6() {
		err = p.stamper.Assign(netip.PrefixFrom(netip.IPv6Unspecified(), 0), route)
	}
	err = errors.Join(err,
		p.stamper.Assign(netip.PrefixFrom(netip.IPv4Unspecified(), 0), route),
		p.extractor.ReplaceFilter(tables.FilterWords(grantCount, 0.001), func(filter []uint64) {
			p.index = tables.NewIndex[*protocol.Expander](grantCount, filter)
			p.index.Add(p.grant, new(sync.Mutex))
		}),
	)
	if err != nil {
		p.close()
		return nil, err
	}
	return p, nil
}

// pass runs a frame through both programs, and returns what comes out.
func (p *programs) pass(data []byte, now time.Duration) ([]byte, error) {
	for p.stamper.Room(route) > 0 {
		if tag := p.grant.Tuple(p.next).Tag(returnAddress); !tag.Mistakable() {
			p.stamper.Enqueue(route, tag.Fragments(), 0)
		}
		p.next = (p.next + 1) % grantCount
	}
	p.extractor.Tick(now)
	if err := p.stamper.SetClock(now); err != nil {
		return nil, err
	}
	for _, program := range []*ebpf.Program{p.stamper.Program(), p.extractor.Program()} {
		run := ebpf.RunOptions{Data: data, DataOut: make([]byte, len(data)+frame.TagSize)}
		const xdpPass = 2
		if verdict, err := program.Run(&run); err != nil {
			return nil, fmt.Errorf("run a frame of %d bytes: %w", len(data), err)
		} else if verdict != xdpPass {
			return nil, fmt.Errorf("%s gave verdict %d, but must pass every packet", program, verdict)
		}
		data = run.DataOut
	}
	return data, errors.Join(p.stamper.Drain(func(bpf.Sent) { p.sent++ }), p.extractor.Drain(p.recognize))
}

func (p *programs) recognize(h bpf.Hit) {
	if grant, i, ok := p.index.Lookup(h.Secret); ok && grant.Tuple(i).Tag(returnAddress).Masked == h.Masked {
		p.recognized++
	}
}

func (p *programs) close() {
	_ = p.stamper.Close()
	_ = p.extractor.Close()
}
