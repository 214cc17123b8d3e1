package disclose_test

import (
	"bytes"
	"testing"

	"github.com/routeproof/routeproof/internal/promise/pvr/disclose"
	"github.com/routeproof/routeproof/internal/promise/pvr/review"
	"github.com/routeproof/routeproof/internal/promise/sign"
	"github.com/routeproof/routeproof/internal/promise/vpref"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func bodyOf(s sign.Signed) []byte {
	_, body, _ := s.Unverified()
	return body
}

// The elector signs whatever it likes, so these go behind the signature.

func FuzzTerms(f *testing.F) {
	f.Add([]byte(Must(sealed(figure2).Terms(consumer)).Signed))
	e := sealed("elector 64500\nx = composite(min(filter(all, on_path = 1), all), as = exists(all))\npromise no_longer(x, than = 64501) to 64510\nallow needed\nallow all inside x")
	f.Add([]byte(Must(e.Terms(consumer)).Signed))
	f.Add([]byte(Must(e.Terms(64501)).Signed))
	f.Fuzz(func(_ *testing.T, data []byte) {
		if t, err := disclose.OpenTerms(sign.Trusted{}, data); err == nil {
			_ = review.Review([]review.Subject{{Terms: t}}).String()
		}
	})
}

func FuzzDisclosure(f *testing.F) {
	x := newFixture()
	honest := bodyOf(disclosure(f.Context(), x.round, consumer, nil)[len(frame(nil)):])
	f.Add(honest)
	f.Fuzz(func(t *testing.T, body []byte) {
		report, err := x.check(frame(keys[elector].Sign(disclose.Scheme.PartDomain, body)))
		if clean := err == nil && report.Total == 0; clean != bytes.Equal(body, honest) {
			t.Errorf("it checks as %+v, %v", report, err)
		}
	})
}

func FuzzChallenge(f *testing.F) {
	x := newFixture()
	ch := Must(vpref.NewChallenge(keys[consumer], x.terms, x.round.Commitment, watched, vpref.Grounds{}))
	f.Add([]byte(ch.Signed), []byte(vpref.SignAnswer(keys[elector], ch, disclosure(f.Context(), x.round, consumer, nil)[len(frame(nil)):], vpref.Latest{})))
	f.Fuzz(func(_ *testing.T, challenge, answer []byte) {
		if ch, err := disclose.Scheme.OpenChallenge(sign.Trusted{}, challenge); err == nil {
			_, _ = ch.Judge(sign.Trusted{}, answer)
			_, _ = x.round.Answer(ch, vpref.Latest{}, nil)
		}
	})
}
