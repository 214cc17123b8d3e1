package bench

import (
	"context"
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	mathrand "math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"github.com/routeproof/routeproof/internal/exchange/circuit"
	"github.com/routeproof/routeproof/internal/exchange/gmw"
	"github.com/routeproof/routeproof/internal/exchange/link"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// A sixpackJob is one evaluation, on random shares: the work does not depend on their values.
type sixpackJob struct {
	Members, Candidates int
	Gatewise            bool
}

type sixpackTiming struct{ setup, online, setupKiB, onlineKiB float64 }

// A sixpackParty is one of the two processes that evaluate circuits.
type sixpackParty struct {
	*gmw.Party
	link *link.Link
}

func newSixpackParty(conn net.Conn, first bool) (*sixpackParty, error) {
	l := link.New(conn)
	const reserve = 1 << 24 // holds the largest job
	p, err := gmw.New(gmw.Channels{Online: l.Channel(link.Online), Narrow: l.Channel(link.Narrow), Wide: l.Channel(link.Wide)}, first, reserve)
	if err != nil {
		l.Close()
	}
	return &sixpackParty{p, l}, err
}

// startSixpackPeer starts this program again as the second party.
func startSixpackPeer(ctx context.Context) (p *sixpackParty, stop func(), err error) {
	dir, err := os.MkdirTemp("", "routeproof-bench")
	if err != nil {
		return nil, nil, err
	}
	defer os.RemoveAll(dir)
	key := filepath.Join(dir, "key")
	id, _, err := pki.EnsureParty(key)
	if err != nil {
		return nil, nil, err
	}
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return nil, nil, err
	}
	defer l.Close()
	self, err := os.Executable()
	if err != nil {
		return nil, nil, err
	}
	cmd := exec.CommandContext(ctx, self, "sixpack", "bench-peer", l.Addr().String(), key)
	if err := cmd.Start(); err != nil {
		return nil, nil, err
	}
	kill := func() { _, _ = cmd.Process.Kill(), cmd.Wait() }
	_ = l.SetDeadline(time.Now().Add(link.Silence))
	conn, err := l.Accept()
	if err == nil {
		p, err = newSixpackParty(tls.Server(link.Cork(conn), id.Mutual(pki.Only(id.Pin()))), true)
	}
	if err != nil {
		kill()
		return nil, nil, fmt.Errorf("start the second process: %w", err)
	}
	return p, func() { p.link.Close(); kill() }, nil
}

// SixpackPeer is the second process of the benchmark of circuits.
func SixpackPeer(ctx context.Context, address, key string) error {
	id, err := pki.LoadParty(key)
	if err != nil {
		return err
	}
	conn, err := link.Dial(ctx, address, id.Mutual(pki.Only(id.Pin())))
	if err != nil {
		return err
	}
	p, err := newSixpackParty(conn, false)
	for err == nil {
		var job sixpackJob
		var order []byte
		if order, err = p.link.Channel(link.Control).Exchange(nil); err == nil {
			err = json.Unmarshal(order, &job)
		}
		if err == nil {
			_, err = p.run(ctx, job)
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (p *sixpackParty) order(ctx context.Context, job sixpackJob) (sixpackTiming, error) {
	order, err := json.Marshal(job)
	if err == nil {
		_, err = p.link.Channel(link.Control).Exchange(order)
	}
	if err != nil {
		return sixpackTiming{}, err
	}
	return p.run(ctx, job)
}

// timed starts both parties together.
func (p *sixpackParty) timed(work func() error) (ms, kib float64, err error) {
	traffic := func() uint64 {
		return p.link.Channel(link.Online).Bytes() + p.link.Channel(link.Narrow).Bytes() + p.link.Channel(link.Wide).Bytes()
	}
	for range 2 {
		if _, err := p.link.Channel(link.Control).Exchange(nil); err != nil {
			return 0, 0, err
		}
	}
	before, start := traffic(), time.Now()
	err = work()
	return time.Since(start).Seconds() * 1000, float64(traffic()-before) / 1024, err
}

func (p *sixpackParty) run(ctx context.Context, job sixpackJob) (t sixpackTiming, err error) {
	var cost gmw.Cost
	var online func() error
	prepare := func() error { return nil }
	switch {
	case job.Gatewise:
		netlist := circuit.ExportNetlist()
		if job.Candidates > 0 {
			netlist = circuit.SelectNetlist(job.Candidates)
		}
		in := make([]byte, netlist.Inputs()*job.Members)
		for i := range in {
			in[i] = byte(mathrand.N(2))
		}
		var triples []gmw.BitTriple
		cost.Narrow = gmw.Words(netlist.Ands() * job.Members)
		prepare = func() (err error) { triples, err = p.BitTriples(netlist.Ands() * job.Members); return err }
		online = func() error { _, err := netlist.Evaluate(p.Party, in, triples); return err }
	case job.Candidates > 0:
		in := make([]circuit.Candidate, job.Candidates*job.Members)
		for i := range in {
			in[i] = circuit.Candidate(mathrand.Uint32())
		}
		cost = circuit.SelectCost(job.Candidates, job.Members)
		online = func() error { _, err := circuit.SelectBest(p.Party, in, job.Candidates); return err }
	default:
		routes, out := []circuit.Route{{Policy: make([]byte, circuit.PolicySize(job.Members))}}, make([]byte, gmw.KeySize*job.Members)
		rand.Read(routes[0].Key[:])
		rand.Read(routes[0].Policy)
		cost = circuit.ExportCost(1, job.Members)
		online = func() error { _, err := circuit.ExportAll(p.Party, out, routes, 0, job.Members); return err }
	}
	if t.setup, t.setupKiB, err = p.timed(func() error { return p.Stock(ctx, cost) }); err == nil {
		err = prepare()
	}
	if err == nil {
		t.online, t.onlineKiB, err = p.timed(online)
	}
	return t, err
}
