package feed

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/session"
	"github.com/routeproof/routeproof/internal/ops/logonce"
)

// Run feeds routes until ctx ends. Whoever ends it removes them from the table.
func (f *Feed) Run(ctx context.Context) {
	switch f.Type {
	case BGP:
		f.retry(ctx, f.runSession)
	case BMP:
		f.retry(ctx, f.listen)
	case MRT:
		f.retry(ctx, (&dump{Feed: f}).check)
	default:
		f.retry(ctx, f.watchKernel)
	}
}

func (f *Feed) runSession(ctx context.Context) error {
	address := netip.AddrPortFrom(f.Peer.Addr, uint16(f.Port))
	dialer := net.Dialer{Timeout: 5 * time.Second, Control: f.prepareSocket}
	if f.LocalAddress.IsValid() {
		dialer.LocalAddr = &net.TCPAddr{IP: f.LocalAddress.AsSlice()}
	}
	conn, err := dialer.DialContext(ctx, "tcp", address.String())
	if err != nil {
		return fmt.Errorf("no BGP connection to %s (%s); check that the router has us as a neighbour, with the same password", address, logonce.Cause(err))
	}
	defer conn.Close()
	return fmt.Errorf("the BGP session with %s ended: %w", address, f.receive(ctx, conn))
}

// receive runs a session that only listens: it never sends an UPDATE.
func (f *Feed) receive(ctx context.Context, conn net.Conn) error {
	s, err := session.Open(ctx, conn, session.Settings{
		LocalASN: uint32(f.LocalASN), PeerASN: uint32(f.PeerASN), PeerKey: "peer_asn", RouterID: f.RouterID.Addr, Hold: f.HoldTime.Duration,
		AddPath: bgp.BGP_ADD_PATH_RECEIVE, ReceiveOnly: true,
	})
	if err != nil {
		return err
	}
	defer f.forget(ctx, f.ID)
	d, own, established := rib.Decoder{KeepTags: f.tap != nil}, ownAddresses(), false
	return s.Run(ctx, func(kind uint8, body []byte) error {
		if !established {
			established = true
			f.report(nil)
		}
		if before := len(d.Events); kind == bgp.BGP_MSG_UPDATE {
			if err := d.Update(body, rib.Peer{Address: f.Peer.Addr}, rib.Encoding{TwoByteAS: s.TwoByteAS, AddPath: s.ReadsIDs}); err != nil {
				return err
			}
			// "Next hop self" hides the real one: the route is the one that the router uses.
			for i := before; i < len(d.Events); i++ {
				e := &d.Events[i]
				if own[e.OnLink] || e.OnLink.IsLoopback() {
					e.OnLink = netip.Addr{}
				}
				if own[e.NextHop] || e.NextHop.IsLoopback() {
					e.NextHop, e.OnLink = e.OnLink, netip.Addr{}
				}
				if f.tap == nil {
					e.Peer.View = viewOf(e.Prefix, s.ReadsIDs)
				}
			}
		}
		if len(d.Events) >= batchSize || s.Idle() {
			f.pass(ctx, f.ID, &d)
		}
		return nil
	})
}

// viewOf says what a session shows: without ADD-PATH, only the router's best path.
func viewOf(prefix netip.Prefix, addPath [2]bool) rib.View {
	if prefix.Addr().Is4() && addPath[0] || prefix.Addr().Is6() && addPath[1] {
		return rib.Accepted
	}
	return rib.Chosen
}

func (f *Feed) prepareSocket(_, _ string, raw syscall.RawConn) (err error) {
	failed := raw.Control(func(fd uintptr) {
		if f.Password != "" {
			err = session.SignMD5(int(fd), f.Peer.Is6(), f.Peer.Addr, f.Password)
		}
		// IPv6 refuses to bind an address that has only a local route, as a spare one does.
		if f.LocalAddress.Is6() {
			err = errors.Join(err, unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_FREEBIND, 1))
		}
	})
	return errors.Join(err, failed)
}

func ownAddresses() map[netip.Addr]bool {
	own := map[netip.Addr]bool{}
	addresses, _ := net.InterfaceAddrs() // without them, such routes go unverified
	for _, a := range addresses {
		if p, err := netip.ParsePrefix(a.String()); err == nil {
			own[p.Addr()] = true
		}
	}
	return own
}
