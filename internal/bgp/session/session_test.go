package session

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/routeproof/routeproof/internal/bgp/message"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var routerID = netip.MustParseAddr("192.0.2.1")

func connect(t *testing.T) (near, far net.Conn) {
	l := Must(net.Listen("tcp", "127.0.0.1:0"))
	defer l.Close()
	near, far = Must(net.Dial("tcp", l.Addr().String())), Must(l.Accept())
	t.Cleanup(func() { _, _ = near.Close(), far.Close() })
	return near, far
}

func TestTheWrongASIsRefusedAndBothSidesSayWhy(t *testing.T) {
	near, far := connect(t)
	theirs := make(chan error)
	go func() {
		_, err := Open(t.Context(), far, Settings{LocalASN: 4200000000, PeerASN: 1, RouterID: routerID, Hold: time.Minute})
		theirs <- err
	}()
	_, ours := Open(t.Context(), near, Settings{LocalASN: 1, PeerASN: 2, PeerKey: "asn", RouterID: routerID, Hold: time.Minute})
	if err := <-theirs; !strings.Contains(ours.Error(), "is AS4200000000, not AS2; correct asn") || !strings.Contains(err.Error(), "bad peer as") {
		t.Errorf("%v; %v", ours, err)
	}
}

func TestOnlyASideThatNeverSendsPutsUpWithAnOddPeer(t *testing.T) {
	frame := func(kind byte, size int) []byte {
		return append(binary.BigEndian.AppendUint16([]byte(message.Marker), uint16(bgp.BGP_HEADER_LENGTH+size)), append([]byte{kind}, make([]byte, size)...)...)
	}
	open := func(capability bgp.ParameterCapabilityInterface) []byte {
		parameter := bgp.NewOptionParameterCapability([]bgp.ParameterCapabilityInterface{capability})
		return Must(Must(bgp.NewBGPOpenMessage(2, 90, routerID, []bgp.OptionParameterInterface{parameter})).Serialize())
	}
	modern, keepalive := open(bgp.NewCapFourOctetASNumber(2)), frame(bgp.BGP_MSG_KEEPALIVE, 0)
	last := Must(bgp.NewBGPNotificationMessage(bgp.BGP_ERROR_CEASE, bgp.BGP_ERROR_SUB_ADMINISTRATIVE_SHUTDOWN, nil).Serialize())
	for refusal, stream := range map[string][]byte{
		"does not offer 4-byte AS numbers": slices.Concat(open(bgp.NewCapRouteRefresh()), keepalive),
		"did not confirm our OPEN":         slices.Concat(modern, frame(bgp.BGP_MSG_UPDATE, 4)),
		"a message of type 9":              slices.Concat(modern, keepalive, frame(9, 0)),
		"does not speak BGP":               slices.Concat(modern, keepalive, frame(bgp.BGP_MSG_UPDATE, 5000)),
	} {
		for receiveOnly, want := range map[bool]string{false: refusal, true: "administrative shutdown"} {
			near, far := connect(t)
			Must(far.Write(slices.Concat(stream, last)))
			s, err := Open(t.Context(), near, Settings{LocalASN: 1, PeerASN: 2, RouterID: routerID, Hold: time.Minute, ReceiveOnly: receiveOnly})
			if err == nil {
				err = s.Run(t.Context(), func(uint8, []byte) error { return nil })
			}
			if !strings.Contains(err.Error(), want) {
				t.Errorf("got %q, want %q", err, want)
			}
		}
	}
}
