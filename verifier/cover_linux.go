package verifier

import (
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/frame"
	"github.com/routeproof/routeproof/internal/nag"
)

const (
	coverSize   = 64
	discardPort = 9
)

// A coverSocket sends probes on packets of our own. A router's own traffic
// never passes XDP, so it writes the IDs itself.
type coverSocket struct {
	fd      int // zero until needed
	problem nag.Nag
}

func (c *coverSocket) open() (err error) {
	if c.fd == 0 {
		if c.fd, err = unix.Socket(unix.AF_INET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_RAW); err != nil {
			c.fd = 0
			return errors.New("cover_to needs a raw socket; run as root, or with CAP_NET_RAW")
		}
	}
	return nil
}

func (c *coverSocket) close() {
	if c.fd != 0 {
		_ = unix.Close(c.fd)
	}
}

// sendCover probes the named routes that have an address for it and no traffic.
func (e *engine) sendCover() {
	for _, r := range e.live {
		r.cover = false
	}
	for _, to := range e.cfg.file.CoverTo {
		_, group, _ := e.table.Lookup(to.Addr)
		r := e.routes[group]
		if r == nil || r.traffic || r.cover || !r.named() {
			continue
		}
		r.cover = true
		// Within the route's share of the budget, which the false-alarm rate rests on.
		due := min(e.cfg.file.CoverRate, r.rate) * min(e.now-e.judged, judgeEvery).Seconds()
		for _, i := range r.usable {
			for n := int(due + e.random.Float64()); n > 0; n-- {
				e.coverSocket.problem.Report(e.sendCoverProbe(r.hops[i], to.Addr))
			}
		}
	}
}

func (e *engine) sendCoverProbe(h *hop, to netip.Addr) error {
	grant, index := h.supply.Take()
	if grant == nil {
		return nil
	}
	from := netip.AddrPortFrom(e.cfg.file.ReplyListen.Addr, uint16(32768+e.random.IntN(32768)))
	packet := frame.FindIPv4(frame.UDP(from, netip.AddrPortFrom(to, discardPort), coverSize))
	for _, id := range grant.Tuple(index).Tag(e.cfg.file.ReturnAddress.Addr).Fragments() {
		packet.SetID(id)
		if err := unix.Sendto(e.coverSocket.fd, packet, 0, &unix.SockaddrInet4{Addr: to.As4()}); err != nil {
			return fmt.Errorf("send cover traffic: %w; check the route and the firewall", err)
		}
	}
	e.expect(h, grant.Expander, index, bpf.Sent{Time: e.now, Flow: uint64(from.Port()), Source: from.Addr(), Destination: to, Length: coverSize})
	return nil
}
