package feed

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"
	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/bgp/tcpmd5"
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

// A session is a BGP session that only listens: it never sends an UPDATE.
// GoBGP's server would keep a second copy of the whole table.
type session struct {
	*Feed
	conn     net.Conn
	in       *bufio.Reader
	hold     time.Duration
	encoding rib.Encoding
	body     [1 << 16]byte
}

func (f *Feed) runSession(ctx context.Context) error {
	address := netip.AddrPortFrom(f.Peer.Addr, uint16(f.Port))
	dialer := net.Dialer{Timeout: 5 * time.Second, Control: f.prepareSocket}
	if f.LocalAddress.IsValid() {
		dialer.LocalAddr = &net.TCPAddr{IP: f.LocalAddress.AsSlice()}
	}
	conn, err := dialer.DialContext(ctx, "tcp", address.String())
	if err != nil {
		return fmt.Errorf("no BGP connection to %s (%s); check that the router has us as a neighbour, with the same password", address, cause(err))
	}
	defer conn.Close()
	s := &session{Feed: f, conn: conn, in: bufio.NewReaderSize(conn, 1<<16), hold: f.HoldTime.Duration}
	defer context.AfterFunc(ctx, func() {
		s.notify(bgp.BGP_ERROR_CEASE, bgp.BGP_ERROR_SUB_ADMINISTRATIVE_SHUTDOWN)
		_ = conn.Close()
	})()
	if err = s.open(); err == nil {
		err = s.receive(ctx)
		f.forget(ctx, f.ID)
	}
	return fmt.Errorf("the BGP session with %s ended: %w", address, err)
}

// cause leaves out port numbers, so that a lasting problem reads the same each time.
func cause(err error) string {
	var errno syscall.Errno
	var timeout net.Error
	switch {
	case errors.As(err, &errno):
		return errno.Error()
	case errors.As(err, &timeout) && timeout.Timeout():
		return "timed out"
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return "the router closed the connection"
	}
	return err.Error()
}

func (f *Feed) prepareSocket(_, _ string, raw syscall.RawConn) (err error) {
	failed := raw.Control(func(fd uintptr) {
		if f.Password != "" {
			err = tcpmd5.Sign(int(fd), f.Peer.Is6(), f.Peer.Addr, f.Password)
		}
		// IPv6 refuses to bind an address that has only a local route, as a spare one does.
		if f.LocalAddress.Is6() {
			err = errors.Join(err, unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_FREEBIND, 1))
		}
	})
	return errors.Join(err, failed)
}

func (s *session) write(m *bgp.BGPMessage) error {
	data, err := m.Serialize()
	if err == nil {
		_ = s.conn.SetWriteDeadline(time.Now().Add(5 * time.Second))
		_, err = s.conn.Write(data)
	}
	return err
}

// notify comes just before closing, so its failure changes nothing.
func (s *session) notify(code, subcode uint8) {
	_ = s.write(bgp.NewBGPNotificationMessage(code, subcode, nil))
}

// read returns the next message. Its body holds until the next call.
func (s *session) read() (header bgp.BGPHeader, body []byte, err error) {
	_ = s.conn.SetReadDeadline(time.Now().Add(s.hold))
	head := s.body[:bgp.BGP_HEADER_LENGTH]
	if _, err = io.ReadFull(s.in, head); err == nil {
		if header.DecodeFromBytes(head) != nil || header.Len < bgp.BGP_HEADER_LENGTH {
			s.notify(bgp.BGP_ERROR_MESSAGE_HEADER_ERROR, bgp.BGP_ERROR_SUB_BAD_MESSAGE_LENGTH)
			return header, nil, errors.New("the peer does not speak BGP; check peer and port")
		}
		body = s.body[:header.Len-bgp.BGP_HEADER_LENGTH]
		_, err = io.ReadFull(s.in, body)
	}
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		s.notify(bgp.BGP_ERROR_HOLD_TIMER_EXPIRED, 0)
		return header, nil, fmt.Errorf("nothing came for the hold time of %v; check the router", s.hold)
	case err != nil:
		return header, nil, fmt.Errorf("%s; check that it has us as a neighbour, and its log", cause(err))
	case header.Type == bgp.BGP_MSG_NOTIFICATION && len(body) >= 2:
		return header, nil, fmt.Errorf("the router sent the notification %q; check its log", bgp.NewNotificationErrorCode(body[0], body[1]).String())
	}
	return header, body, nil
}

func (s *session) open() error {
	short := uint16(bgp.AS_TRANS)
	if s.LocalASN <= 0xffff {
		short = uint16(s.LocalASN)
	}
	ours, err := bgp.NewBGPOpenMessage(short, uint16(s.hold/time.Second), s.RouterID.Addr, []bgp.OptionParameterInterface{
		bgp.NewOptionParameterCapability([]bgp.ParameterCapabilityInterface{
			bgp.NewCapMultiProtocol(bgp.RF_IPv4_UC), bgp.NewCapMultiProtocol(bgp.RF_IPv6_UC), bgp.NewCapFourOctetASNumber(uint32(s.LocalASN)),
			bgp.NewCapAddPath([]*bgp.CapAddPathTuple{
				bgp.NewCapAddPathTuple(bgp.RF_IPv4_UC, bgp.BGP_ADD_PATH_RECEIVE), bgp.NewCapAddPathTuple(bgp.RF_IPv6_UC, bgp.BGP_ADD_PATH_RECEIVE),
			}),
		}),
	})
	if err != nil {
		return err
	}
	_ = s.write(ours) // the read says why the router hung up
	header, body, err := s.read()
	if err != nil {
		return err
	}
	var theirs bgp.BGPOpen
	if header.Type != bgp.BGP_MSG_OPEN || theirs.DecodeFromBytes(body) != nil || theirs.HoldTime == 1 || theirs.HoldTime == 2 {
		s.notify(bgp.BGP_ERROR_OPEN_MESSAGE_ERROR, 0)
		return errors.New("the router's OPEN is malformed")
	}
	c := rib.ReadCapabilities(&theirs)
	if c.ASN != uint32(s.PeerASN) {
		s.notify(bgp.BGP_ERROR_OPEN_MESSAGE_ERROR, bgp.BGP_ERROR_SUB_BAD_PEER_AS)
		return fmt.Errorf("the router is AS%d, not AS%d; correct peer_asn", c.ASN, s.PeerASN)
	}
	if theirs.HoldTime == 0 {
		s.notify(bgp.BGP_ERROR_OPEN_MESSAGE_ERROR, bgp.BGP_ERROR_SUB_UNACCEPTABLE_HOLD_TIME)
		return errors.New("the router wants no keepalives, which would hide its death; give it a hold time")
	}
	s.hold = min(s.hold, time.Duration(theirs.HoldTime)*time.Second)
	s.encoding = rib.Encoding{TwoByteAS: !c.FourByteAS, AddPath: [2]bool{c.AddPath[0]&bgp.BGP_ADD_PATH_SEND != 0, c.AddPath[1]&bgp.BGP_ADD_PATH_SEND != 0}}
	return nil
}

func (s *session) keepAlive(ctx context.Context) {
	for s.write(bgp.NewBGPKeepAliveMessage()) == nil {
		select {
		case <-ctx.Done():
			return
		case <-time.After(s.hold / 3):
		}
	}
}

func (s *session) receive(ctx context.Context) error {
	var keeper sync.WaitGroup
	alive, stop := context.WithCancel(ctx)
	defer keeper.Wait()
	defer stop()
	keeper.Go(func() { s.keepAlive(alive) })

	d := rib.Decoder{KeepTags: s.tap != nil}
	own := ownAddresses()
	for established := false; ; established = true {
		header, body, err := s.read()
		if err != nil {
			return err
		}
		if !established {
			s.report(nil)
		}
		if before := len(d.Events); header.Type == bgp.BGP_MSG_UPDATE {
			if err := d.Update(body, rib.Peer{Address: s.Peer.Addr}, s.encoding); err != nil {
				s.notify(bgp.BGP_ERROR_UPDATE_MESSAGE_ERROR, bgp.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST)
				return fmt.Errorf("an UPDATE is malformed: %w", err)
			}
			// "Next hop self" hides the real one: the route is the one that the router uses.
			for i := before; i < len(d.Events); i++ {
				if e := &d.Events[i]; own[e.NextHop] || e.NextHop.IsLoopback() {
					e.NextHop = netip.Addr{}
				}
			}
		}
		if len(d.Events) >= batchSize || s.in.Buffered() == 0 {
			s.pass(ctx, s.ID, &d)
		}
	}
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
