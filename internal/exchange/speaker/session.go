// Package speaker is one eBGP session for IPv4 and IPv6 unicast. It adds no AS
// and changes no next hop. GoBGP's server would keep a second copy of each table.
package speaker

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/routeproof/routeproof/internal/bgp/rib"
	"github.com/routeproof/routeproof/internal/exchange/wire"
)

var (
	families = [2]bgp.Family{bgp.RF_IPv4_UC, bgp.RF_IPv6_UC}
	marker   = bytes.Repeat([]byte{0xff}, 16)
)

func familyOf(p netip.Prefix) int {
	if p.Addr().Is4() {
		return 0
	}
	return 1
}

// Settings are our side of a session.
type Settings struct {
	LocalASN, PeerASN uint32
	RouterID          netip.Addr
	Hold              time.Duration
	AddPath           bgp.BGPAddPathMode
}

// A Session allows one goroutine in Run while others Send.
type Session struct {
	conn net.Conn
	in   *bufio.Reader
	hold time.Duration
	body [bgp.BGP_MAX_MESSAGE_LENGTH]byte
	// These are by family.
	carries, sendsIDs, readsIDs [2]bool

	writing sync.Mutex
}

// Open exchanges OPEN messages. The caller closes conn in the end.
func Open(conn net.Conn, set Settings) (*Session, error) {
	s := &Session{conn: conn, in: bufio.NewReaderSize(conn, 1<<16), hold: set.Hold}
	capabilities := []bgp.ParameterCapabilityInterface{
		bgp.NewCapMultiProtocol(families[0]), bgp.NewCapMultiProtocol(families[1]), bgp.NewCapRouteRefresh(), bgp.NewCapFourOctetASNumber(set.LocalASN),
	}
	if set.AddPath != bgp.BGP_ADD_PATH_NONE {
		capabilities = append(capabilities, bgp.NewCapAddPath([]*bgp.CapAddPathTuple{bgp.NewCapAddPathTuple(families[0], set.AddPath), bgp.NewCapAddPathTuple(families[1], set.AddPath)}))
	}
	short := uint16(bgp.AS_TRANS)
	if set.LocalASN <= 0xffff {
		short = uint16(set.LocalASN)
	}
	ours, err := bgp.NewBGPOpenMessage(short, uint16(set.Hold/time.Second), set.RouterID, []bgp.OptionParameterInterface{bgp.NewOptionParameterCapability(capabilities)})
	if err != nil {
		return nil, err
	}
	_ = s.writeMessage(ours) // the read says why the router hung up
	kind, body, err := s.read()
	if err != nil {
		return nil, err
	}
	var theirs bgp.BGPOpen
	if kind != bgp.BGP_MSG_OPEN || theirs.DecodeFromBytes(body) != nil || theirs.Version != 4 {
		return nil, s.refuse(bgp.BGP_ERROR_OPEN_MESSAGE_ERROR, 0, "the router's OPEN is malformed")
	}
	c := rib.ReadCapabilities(&theirs)
	switch {
	case c.ASN != set.PeerASN:
		return nil, s.refuse(bgp.BGP_ERROR_OPEN_MESSAGE_ERROR, bgp.BGP_ERROR_SUB_BAD_PEER_AS, "the router is AS%d, not AS%d; correct asn", c.ASN, set.PeerASN)
	case !c.FourByteAS:
		return nil, s.refuse(bgp.BGP_ERROR_OPEN_MESSAGE_ERROR, bgp.BGP_ERROR_SUB_UNSUPPORTED_CAPABILITY, "the router does not offer 4-byte AS numbers; turn them on")
	case theirs.HoldTime < 3:
		return nil, s.refuse(bgp.BGP_ERROR_OPEN_MESSAGE_ERROR, bgp.BGP_ERROR_SUB_UNACCEPTABLE_HOLD_TIME, "the router's hold time is below 3 s, or off; give it one")
	}
	s.hold, s.carries = min(s.hold, time.Duration(theirs.HoldTime)*time.Second), offeredFamilies(&theirs)
	for f, mode := range c.AddPath {
		s.sendsIDs[f] = set.AddPath&bgp.BGP_ADD_PATH_SEND != 0 && mode&bgp.BGP_ADD_PATH_RECEIVE != 0
		s.readsIDs[f] = set.AddPath&bgp.BGP_ADD_PATH_RECEIVE != 0 && mode&bgp.BGP_ADD_PATH_SEND != 0
	}
	_ = s.writeMessage(bgp.NewBGPKeepAliveMessage())
	if kind, _, err = s.read(); err == nil && kind != bgp.BGP_MSG_KEEPALIVE {
		err = s.refuse(bgp.BGP_ERROR_FSM_ERROR, 0, "the router did not confirm our OPEN")
	}
	return s, err
}

// offeredFamilies is IPv4 for a router that names none.
func offeredFamilies(open *bgp.BGPOpen) (offered [2]bool) {
	named := false
	for _, parameter := range open.OptParams {
		list, ok := parameter.(*bgp.OptionParameterCapability)
		for i := 0; ok && i < len(list.Capability); i++ {
			if c, ok := list.Capability[i].(*bgp.CapMultiProtocol); ok {
				named, offered[0], offered[1] = true, offered[0] || c.CapValue == families[0], offered[1] || c.CapValue == families[1]
			}
		}
	}
	offered[0] = offered[0] || !named
	return offered
}

// Carries reports whether the session has a prefix's family.
func (s *Session) Carries(p netip.Prefix) bool { return s.carries[familyOf(p)] }

// AddsPaths reports whether the peer takes several routes to a prefix.
func (s *Session) AddsPaths(p netip.Prefix) bool { return s.sendsIDs[familyOf(p)] }

func (s *Session) write(data []byte) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	_ = s.conn.SetWriteDeadline(time.Now().Add(max(s.hold, time.Minute)))
	_, err := s.conn.Write(data)
	return err
}

func (s *Session) writeMessage(m *bgp.BGPMessage) error {
	data, err := m.Serialize()
	if err != nil {
		return err
	}
	return s.write(data)
}

// refuse sends a NOTIFICATION, if the peer takes it within a second, and hangs up.
func (s *Session) refuse(code, subcode uint8, format string, args ...any) error {
	defer s.conn.Close()
	defer time.AfterFunc(time.Second, func() { _ = s.conn.Close() }).Stop()
	_ = s.writeMessage(bgp.NewBGPNotificationMessage(code, subcode, nil))
	return fmt.Errorf(format, args...)
}

// read returns the next message. Its body holds until the next call.
func (s *Session) read() (kind uint8, body []byte, err error) {
	_ = s.conn.SetReadDeadline(time.Now().Add(s.hold))
	head := s.body[:bgp.BGP_HEADER_LENGTH]
	if _, err = io.ReadFull(s.in, head); err == nil {
		length := int(be.Uint16(head[16:]))
		if !bytes.HasPrefix(head, marker) || length < len(head) || length > len(s.body) {
			return 0, nil, s.refuse(bgp.BGP_ERROR_MESSAGE_HEADER_ERROR, bgp.BGP_ERROR_SUB_BAD_MESSAGE_LENGTH, "the peer does not speak BGP")
		}
		kind, body = head[18], s.body[:length-len(head)]
		_, err = io.ReadFull(s.in, body)
	}
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return 0, nil, s.refuse(bgp.BGP_ERROR_HOLD_TIMER_EXPIRED, 0, "nothing came for the hold time of %v; check the router", s.hold)
	case err != nil:
		return 0, nil, errors.New(wire.Cause(err))
	case kind == bgp.BGP_MSG_NOTIFICATION && len(body) >= 2:
		return 0, nil, fmt.Errorf("the router sent the notification %q; check its log", bgp.NewNotificationErrorCode(body[0], body[1]).String())
	}
	return kind, body, nil
}

// Run receives until the session or ctx ends, and closes the connection. It calls refresh when the peer asks for the routes again.
func (s *Session) Run(ctx context.Context, receive func(Update), refresh func()) error {
	var keeper sync.WaitGroup
	defer keeper.Wait()
	defer s.conn.Close()
	alive, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	defer context.AfterFunc(ctx, func() {
		_ = s.refuse(bgp.BGP_ERROR_CEASE, bgp.BGP_ERROR_SUB_ADMINISTRATIVE_SHUTDOWN, "stopped")
	})()
	keeper.Go(func() {
		for ticks := time.Tick(s.hold / 3); alive.Err() == nil; {
			select {
			case <-alive.Done():
			case <-ticks:
				_ = s.writeMessage(bgp.NewBGPKeepAliveMessage()) // the read meets the same failure
			}
		}
	})
	for {
		kind, body, err := s.read()
		switch {
		case err != nil:
			return err
		case kind == bgp.BGP_MSG_ROUTE_REFRESH:
			refresh()
		case kind == bgp.BGP_MSG_UPDATE:
			updates, err := decodeUpdate(body, s.readsIDs)
			if err != nil {
				return s.refuse(bgp.BGP_ERROR_UPDATE_MESSAGE_ERROR, bgp.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, "an UPDATE is a %w", err)
			}
			for _, u := range updates {
				receive(u)
			}
		case kind != bgp.BGP_MSG_KEEPALIVE:
			return s.refuse(bgp.BGP_ERROR_FSM_ERROR, 0, "the router sent a message of type %d", kind)
		}
	}
}

// Send writes updates in order. On an error it hangs up, which ends Run.
func (s *Session) Send(updates ...Update) error {
	var data []byte
	for _, u := range updates {
		data = u.appendMessage(data, s.AddsPaths(u.Prefix))
	}
	err := s.write(data)
	if err != nil {
		_ = s.conn.Close()
	}
	return err
}
