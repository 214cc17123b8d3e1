package doctor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"syscall"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/protocol"
)

var carrierNAT = netip.MustParsePrefix("100.64.0.0/10")

// checkIncoming follows a reply into a verifier.
func (e *exam) checkIncoming(ctx context.Context) {
	c := e.on("replies", "")
	listen := netip.AddrPortFrom(e.Listen, protocol.ReplyPort)
	// Only while no verifier runs, as one that is starting would find its port taken.
	if !e.running {
		socket, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(listen))
		switch {
		case err == nil:
			_ = socket.Close()
		case errors.Is(err, syscall.EADDRNOTAVAIL):
			c.add(Fault, fmt.Sprintf("%s is not an address of this machine", e.Listen), "correct return_address, or behind NAT set reply_listen")
		default:
			c.add(Fault, fmt.Sprintf("UDP %s cannot be opened (%v)", listen, errors.Unwrap(err)), `stop what "ss -ulpn" shows there`)
		}
	}
	if !e.reportHeard(ctx) {
		if e.Return.IsPrivate() || carrierNAT.Contains(e.Return) {
			c.add(Warning, fmt.Sprintf("other networks cannot reach %s", e.Return), "make return_address a public one, and behind NAT set reply_listen")
		}
		checkFirewall(ctx, e.on("firewall", ""))
	}
	if e.Listen.Is4() {
		e.checkReversePath()
	}
}

// reportHeard takes the only proof there is, and says whether every prover is heard.
func (e *exam) reportHeard(ctx context.Context) bool {
	heard := map[uint32]bool{}
	if e.running {
		s, _ := status.Fetch(ctx, e.local(), nil) // then nothing is proved
		for _, r := range s.Routes {
			for _, p := range r.Provers {
				if p.State == status.OK {
					heard[p.ASN] = true
				} else if p.State.Alerting() && p.ResponseRate == 0 && p.Invalid == 0 && !heard[p.ASN] {
					heard[p.ASN] = false
				}
			}
		}
	}
	if len(heard) == 0 {
		e.on("replies", "").add(Unknown, "only a prover's reply can show that the way back is open", `start the verifier, send traffic, and run this again`)
	}
	all := len(heard) > 0
	for _, asn := range slices.Sorted(maps.Keys(heard)) {
		if c := e.on("replies", fmt.Sprint("AS", asn)); heard[asn] {
			c.ok("they arrive")
		} else {
			all = false
			c.add(Fault, "probes leave, and no reply arrives", fmt.Sprintf(`let UDP %d in to %s, here and in filters on the way; run doctor on the prover; see "routeproof status"`, protocol.ReplyPort, e.Return))
		}
	}
	return all
}

var replyCount = regexp.MustCompile(`(?m)^routeproof_prover_replies_total\{result="(\w+)"\} (\S+)$`)

// checkOutgoing follows a reply out of a prover.
func (e *exam) checkOutgoing(ctx context.Context) {
	c, counts := e.on("replies", ""), map[string]string{"sent": "0", "undelivered": "0"}
	if e.running {
		_, metrics, _ := e.ask(ctx, "/metrics") // then nothing is counted
		for _, m := range replyCount.FindAllStringSubmatch(metrics, -1) {
			counts[m[1]] = m[2]
		}
	}
	const fix = "give this router a route to each verifier's return address, and let UDP to port %d out"
	switch sent, refused := counts["sent"], counts["undelivered"]; {
	case refused != "0" && sent == "0":
		c.add(Fault, fmt.Sprintf("this machine refused to send all %s", refused), fmt.Sprintf(fix, protocol.ReplyPort))
	case refused != "0":
		c.add(Warning, fmt.Sprintf("since the start, this machine sent %s and refused to send %s", sent, refused), fmt.Sprintf(fix, protocol.ReplyPort))
	case sent == "0":
		c.add(Unknown, "none has been sent yet", "run this again once a verifier sends traffic; if it does, check [[ingress]]")
	default:
		c.ok(sent + " have left")
	}
	if e.ReplySource.IsGlobalUnicast() {
		c.add(Unknown, fmt.Sprintf("they come from the shared address %s, which source filters (BCP 38) on the way may drop", e.ReplySource), `if verifiers hear nothing, set reply_source = "own"`)
	}
}
