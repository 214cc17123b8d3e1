// Package session is one BGP session for IPv4 and IPv6 unicast, over a connection that
// either side has made. It keeps no routes; GoBGP's server would keep a second copy of each table.
package session

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/routeproof/routeproof/internal/bgp/message"
	"github.com/routeproof/routeproof/internal/ops/logonce"
	"github.com/routeproof/routeproof/internal/sys/clock"
)

// Settings are our side of a session.
type Settings struct {
	LocalASN, PeerASN uint32
	// PeerKey is the configuration key behind PeerASN, for errors.
	PeerKey  string
	RouterID netip.Addr
	Hold     time.Duration
	AddPath  bgp.BGPAddPathMode
	// ReceiveOnly is for a side that never sends a route. It offers no route refresh, and puts up with
	// what it need not pass on: 2-byte AS numbers, long messages, and those of other types or out of turn.
	// It also takes IPv4 routes with IPv6 next hops (RFC 8950).
	ReceiveOnly bool
}

// A Session allows one goroutine in Run while others Write.
type Session struct {
	// TwoByteAS and ReadsIDs, which is by family, say how the peer writes its UPDATEs.
	TwoByteAS bool
	ReadsIDs  [2]bool

	conn              net.Conn
	in                *bufio.Reader
	hold              time.Duration
	strict            bool
	body              []byte
	carries, sendsIDs [2]bool

	writing sync.Mutex
}

// Open exchanges OPEN messages. The caller closes conn in the end.
func Open(ctx context.Context, conn net.Conn, set Settings) (*Session, error) {
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	s := &Session{conn: conn, in: bufio.NewReaderSize(conn, 1<<16), hold: set.Hold, strict: !set.ReceiveOnly, body: make([]byte, math.MaxUint16)}
	capabilities := []bgp.ParameterCapabilityInterface{bgp.NewCapMultiProtocol(bgp.RF_IPv4_UC), bgp.NewCapMultiProtocol(bgp.RF_IPv6_UC)}
	if s.strict {
		capabilities, s.body = append(capabilities, bgp.NewCapRouteRefresh()), s.body[:bgp.BGP_MAX_MESSAGE_LENGTH]
	}
	if set.ReceiveOnly {
		capabilities = append(capabilities, bgp.NewCapExtendedNexthop([]*bgp.CapExtendedNexthopTuple{bgp.NewCapExtendedNexthopTuple(bgp.RF_IPv4_UC, bgp.AFI_IP6)}))
	}
	capabilities = append(capabilities, bgp.NewCapFourOctetASNumber(set.LocalASN))
	if set.AddPath != bgp.BGP_ADD_PATH_NONE {
		capabilities = append(capabilities, bgp.NewCapAddPath([]*bgp.CapAddPathTuple{bgp.NewCapAddPathTuple(bgp.RF_IPv4_UC, set.AddPath), bgp.NewCapAddPathTuple(bgp.RF_IPv6_UC, set.AddPath)}))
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
	if kind != bgp.BGP_MSG_OPEN || theirs.DecodeFromBytes(body) != nil || s.strict && theirs.Version != 4 {
		return nil, s.refuse(bgp.BGP_ERROR_OPEN_MESSAGE_ERROR, 0, "the router's OPEN is malformed")
	}
	c := message.ReadCapabilities(&theirs)
	switch {
	case c.ASN != set.PeerASN:
		return nil, s.refuse(bgp.BGP_ERROR_OPEN_MESSAGE_ERROR, bgp.BGP_ERROR_SUB_BAD_PEER_AS, "the router is AS%d, not AS%d; correct %s", c.ASN, set.PeerASN, set.PeerKey)
	case s.strict && !c.FourByteAS:
		return nil, s.refuse(bgp.BGP_ERROR_OPEN_MESSAGE_ERROR, bgp.BGP_ERROR_SUB_UNSUPPORTED_CAPABILITY, "the router does not offer 4-byte AS numbers; turn them on")
	case theirs.HoldTime < 3:
		return nil, s.refuse(bgp.BGP_ERROR_OPEN_MESSAGE_ERROR, bgp.BGP_ERROR_SUB_UNACCEPTABLE_HOLD_TIME, "the router's hold time is below 3 s, or off; give it one")
	}
	s.hold, s.carries, s.TwoByteAS = min(s.hold, time.Duration(theirs.HoldTime)*time.Second), c.Carries, !c.FourByteAS
	for f, mode := range c.AddPath {
		s.sendsIDs[f], s.ReadsIDs[f] = message.SendsIDs(set.AddPath, mode), message.SendsIDs(mode, set.AddPath)
	}
	_ = s.writeMessage(bgp.NewBGPKeepAliveMessage())
	if !s.strict {
		return s, nil
	}
	if kind, _, err = s.read(); err == nil && kind != bgp.BGP_MSG_KEEPALIVE {
		err = s.refuse(bgp.BGP_ERROR_FSM_ERROR, 0, "the router did not confirm our OPEN")
	}
	return s, err
}

// Carries reports whether the session has a prefix's family.
func (s *Session) Carries(p netip.Prefix) bool { return s.carries[message.FamilyOf(p)] }

// AddsPaths reports whether the peer takes several routes to a prefix.
func (s *Session) AddsPaths(p netip.Prefix) bool { return s.sendsIDs[message.FamilyOf(p)] }

// Idle reports that no part of another message has come yet. Only the handler of Run may call it.
func (s *Session) Idle() bool { return s.in.Buffered() == 0 }

// Write sends whole messages. On an error it hangs up, which ends Run.
func (s *Session) Write(data []byte) error {
	err := s.write(data)
	if err != nil {
		_ = s.conn.Close()
	}
	return err
}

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
		length := int(binary.BigEndian.Uint16(head[16:]))
		if string(head[:16]) != message.Marker || length < len(head) || length > len(s.body) {
			return 0, nil, s.refuse(bgp.BGP_ERROR_MESSAGE_HEADER_ERROR, bgp.BGP_ERROR_SUB_BAD_MESSAGE_LENGTH, "the peer does not speak BGP; check its address and port")
		}
		kind, body = head[18], s.body[:length-len(head)]
		_, err = io.ReadFull(s.in, body)
	}
	switch {
	case errors.Is(err, os.ErrDeadlineExceeded):
		return 0, nil, s.refuse(bgp.BGP_ERROR_HOLD_TIMER_EXPIRED, 0, "nothing came for the hold time of %v; check the router", s.hold)
	case err != nil:
		return 0, nil, fmt.Errorf("%s; check that the router has us as a neighbour, and its log", logonce.Cause(err))
	case kind == bgp.BGP_MSG_NOTIFICATION && len(body) >= 2:
		return 0, nil, fmt.Errorf("the router sent the notification %q; check its log", bgp.NewNotificationErrorCode(body[0], body[1]).String())
	}
	return kind, body, nil
}

// Run receives until the session or ctx ends, and closes the connection. It passes each message
// on. The body holds only during the call, and an error from it says what is wrong with an UPDATE.
func (s *Session) Run(ctx context.Context, handle func(kind uint8, body []byte) error) error {
	var keeper sync.WaitGroup
	defer keeper.Wait()
	defer s.conn.Close()
	alive, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	defer context.AfterFunc(ctx, func() {
		_ = s.refuse(bgp.BGP_ERROR_CEASE, bgp.BGP_ERROR_SUB_ADMINISTRATIVE_SHUTDOWN, "stopped")
	})()
	keeper.Go(func() {
		for clock.Sleep(alive, s.hold/3) {
			_ = s.writeMessage(bgp.NewBGPKeepAliveMessage()) // the read meets the same failure
		}
	})
	for {
		kind, body, err := s.read()
		if err != nil {
			return err
		}
		if s.strict && kind != bgp.BGP_MSG_UPDATE && kind != bgp.BGP_MSG_KEEPALIVE && kind != bgp.BGP_MSG_ROUTE_REFRESH {
			return s.refuse(bgp.BGP_ERROR_FSM_ERROR, 0, "the router sent a message of type %d", kind)
		}
		if err := handle(kind, body); err != nil {
			return s.refuse(bgp.BGP_ERROR_UPDATE_MESSAGE_ERROR, bgp.BGP_ERROR_SUB_MALFORMED_ATTRIBUTE_LIST, "an UPDATE is malformed: %w", err)
		}
	}
}
