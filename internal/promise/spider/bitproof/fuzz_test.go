package bitproof

import (
	"bytes"
	"testing"

	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/route"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// The fuzzer plays an elector that will sign anything, so signatures are not checked.

// No proof at all may clear an elector that gave the longer route.
func FuzzCheck(f *testing.F) {
	r := commit(exporting(long))
	f.Add(prove(r, consumer, route.All()))
	f.Add(prove(lying(exporting(short), exporting(long)), consumer, route.All()))
	c := checker(r, consumer)
	c.Keys = sign.Trusted{}
	f.Fuzz(func(t *testing.T, proof []byte) {
		if report, err := c.Check(ctx, bytes.NewReader(proof), route.All()); err == nil && report.Total == 0 {
			t.Fatalf("a breach passes: %+v", report)
		}
	})
}

func FuzzChallenge(f *testing.F) {
	r := commit(exporting(short))
	b := send(near, 64500, 1, longAgo, message.Message{Prefix: target, Route: short})
	ch := Must(challenge(r, near, imported(b)))
	f.Add([]byte(ch.Signed), []byte(answer(r, ch, vpref.Latest{Import: b.Excerpt(0, 0)})))
	f.Fuzz(func(t *testing.T, challenge, answer []byte) {
		_, _ = ch.Judge(sign.Trusted{}, answer)
		if ch, err := Scheme.OpenChallenge(sign.Trusted{}, challenge); err == nil {
			if answer, err := r.Answer(ch, vpref.Latest{}, nil); err == nil {
				for _, found := range Must(ch.Judge(sign.Trusted{}, answer)) {
					if found.Kind == FailedChallenge {
						t.Fatal(found.Text)
					}
				}
			}
		}
	})
}
