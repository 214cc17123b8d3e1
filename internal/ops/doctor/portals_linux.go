package doctor

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

const (
	notableSkew   = time.Minute
	expiresSoon   = 14 * 24 * time.Hour
	portalTimeout = 10 * time.Second
)

// A visit is what one portal said.
type visit struct {
	err     error
	account portal.Account
	status  portal.Status // a prover gets only its Info
	skew    time.Duration
}

func (e *exam) checkPortals(ctx context.Context) {
	if e.role == config.Verifier && len(e.Portals) == 0 {
		e.on("portal", "").add(Fault, "there is none, so nothing can be verified", "routeproof enroll TOKEN")
	}
	asns := slices.Sorted(maps.Keys(e.Portals))
	visits := make([]visit, len(asns))
	var all errgroup.Group
	all.SetLimit(32)
	for i, asn := range asns {
		all.Go(func() error { visits[i] = e.visit(ctx, asn); return nil })
	}
	_ = all.Wait() // each visit has its own error
	for i, asn := range asns {
		e.judgePortal(asn, visits[i])
	}
}

// visit asks only what changes nothing at the portal.
func (e *exam) visit(ctx context.Context, asn uint32) (v visit) {
	ctx, cancel := context.WithTimeout(ctx, portalTimeout)
	defer cancel()
	client := e.Portals[asn]
	defer client.Close()
	if v.status.Info, v.err = client.Info(ctx); v.err != nil {
		return v
	}
	if !v.status.Time.IsZero() {
		v.skew = time.Since(v.status.Time)
	}
	if v.err = v.status.Validate(asn); v.err == nil {
		v.account, v.err = client.Account(ctx)
	}
	if v.err == nil && v.account.Role == config.Verifier {
		v.status, v.err = client.Status(ctx)
	}
	return v
}

func (e *exam) judgePortal(asn uint32, v visit) {
	subject, client := fmt.Sprint("AS", asn), e.Portals[asn]
	switch c := e.on("portal", subject); {
	case client.Offline():
		c.add(Unknown, "it is never asked, as offline = true", `"routeproof status" shows the secrets that are left`)
	case v.err != nil:
		c.explained(Fault, v.err.Error(), "ask its operator")
	case v.account.Role != e.role:
		c.add(Fault, fmt.Sprintf("the account %.64q has the role %.16q", v.account.Name, v.account.Role), "ask its operator for an invitation with --role "+e.role)
	case e.role == config.Verifier && !v.account.ReturnPrefixes.Cover(netip.PrefixFrom(e.Return, e.Return.BitLen())):
		c.add(Fault, fmt.Sprintf("the account %.64q may not have replies sent to %s", v.account.Name, e.Return), "correct return_address, or ask its operator to allow that return prefix")
	case e.role == config.Verifier && v.status.ProversOnline == 0:
		c.add(Warning, "none of its provers is online", "start the prover there, or tell its operator")
	default:
		c.ok(fmt.Sprintf("%s knows us as %.64q", client.URL(), v.account.Name))
	}
	if expires := client.Expires(); v.err == nil && time.Until(expires) < expiresSoon {
		e.on("certificate", subject).add(Warning, "ours expires on "+expires.UTC().Format(time.DateOnly),
			"keep the daemon running, which renews one from an enrolment; replace any other")
	}
	if v.skew == 0 {
		return // it told no time
	}
	text := fmt.Sprintf("ours is %v ahead of the portal's", v.skew.Round(time.Second))
	if v.skew < 0 {
		text = fmt.Sprintf("ours is %v behind the portal's", -v.skew.Round(time.Second))
	}
	switch c := e.on("clock", subject); {
	case v.skew.Abs() > protocol.ClockSkew:
		c.add(Fault, text, "on whichever is wrong, "+setClock)
	case v.skew.Abs() > notableSkew:
		c.add(Warning, text, "on whichever is wrong, "+setClock)
	default:
		c.ok("ours is within a minute of the portal's")
	}
}
