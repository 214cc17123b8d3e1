// Package speaker exchanges whole routes over one eBGP session. It adds no AS and changes no next hop.
package speaker

import (
	"context"
	"net"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	"github.com/routeproof/routeproof/internal/bgp/session"
)

// A Session allows one goroutine in Run while others Send.
type Session struct{ *session.Session }

// Open exchanges OPEN messages. The caller closes conn in the end.
func Open(ctx context.Context, conn net.Conn, set session.Settings) (Session, error) {
	s, err := session.Open(ctx, conn, set)
	return Session{s}, err
}

// Run receives until the session or ctx ends, and closes the connection. It calls refresh when the peer asks for the routes again.
func (s Session) Run(ctx context.Context, receive func(Update), refresh func()) error {
	return s.Session.Run(ctx, func(kind uint8, body []byte) error {
		switch kind {
		case bgp.BGP_MSG_ROUTE_REFRESH:
			refresh()
		case bgp.BGP_MSG_UPDATE:
			updates, err := decodeUpdate(body, s.ReadsIDs)
			if err != nil {
				return err
			}
			for _, u := range updates {
				receive(u)
			}
		}
		return nil
	})
}

// Send writes updates in order. On an error it hangs up, which ends Run.
func (s Session) Send(updates ...Update) error {
	var data []byte
	for _, u := range updates {
		data = u.appendMessage(data, s.AddsPaths(u.Prefix))
	}
	return s.Write(data)
}
