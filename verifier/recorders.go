package verifier

import (
	"context"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/routeproof/routeproof/internal/ops/alert"
	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/monitor"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/probe/condition"
)

const (
	askEvery   = 500 * time.Millisecond
	askTimeout = 3 * time.Second
	// maxCited bounds the announcements that one request has a recorder look up.
	maxCited = 64
	// relayed begins the keys and subjects of a recorder's alerts, before its address.
	relayed = "recorder "
)

func checkRecorders(c *config.Checker, addresses []config.Text) {
	c.Require(len(addresses) <= 16, "there are %d recorders; the limit is 16", len(addresses))
	for i, address := range addresses {
		_, port, err := net.SplitHostPort(string(address))
		c.Require(err == nil && port != "" && !strings.Contains(string(address), "/"), "recorders has %q; give each one's status_listen, such as %q", address, status.RecorderAddress)
		c.Require(slices.Index(addresses, address) == i, "recorders names %q twice; remove one", address)
	}
}

// recorderView joins what SPIDeR's recorders know with the verifier's verdicts. The
// zero value has no recorder.
type recorderView struct {
	heard atomic.Pointer[hearing]
	// These belong to the goroutine that calls update.
	asked  time.Time
	asking atomic.Bool
}

// A hearing is the answers to one round of questions.
type hearing struct {
	recorders []status.Recorder
	promises  map[string]*status.Promise // by route ID
}

// update turns a status into alerts, with those of the recorders. It does not wait for them.
func (v *recorderView) update(ctx context.Context, alerts *alert.Manager, s status.Status, cfg *alert.Config, addresses []config.Text, now time.Time) {
	if routes := s.Routes; now.Sub(v.asked) >= askEvery && v.asking.CompareAndSwap(false, true) {
		v.asked = now
		go func() {
			defer v.asking.Store(false)
			v.heard.Store(ask(ctx, addresses, routes))
		}()
	}
	v.join(&s)
	own := condition.Fates(&s, now)
	alerts.Update(now, append(condition.List(&s, cfg, now), recorderConditions(s.Recorders, cfg, now)...), func(subject string) alert.Fate {
		address, ok := strings.CutPrefix(subject, relayed)
		switch {
		case !ok:
			return own(subject)
		case !slices.Contains(addresses, config.Text(address)):
			return alert.Gone
		case slices.ContainsFunc(s.Recorders, func(r status.Recorder) bool { return r.Address == address && r.Problem == "" }):
			return alert.Healthy
		}
		return alert.Undecided
	})
}

func ask(ctx context.Context, addresses []config.Text, routes []status.Route) *hearing {
	if len(addresses) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, askTimeout)
	defer cancel()
	questions, cited := make([]status.Question, min(len(routes), status.MaxQuestions)), 0
	for i := range questions {
		r := &routes[i]
		questions[i] = status.Question{Prefixes: r.Examples, More: r.Prefixes > len(r.Examples), ASPath: r.ASPath, Cite: len(r.Suspects) > 0 && cited < maxCited}
		if questions[i].Cite {
			cited++
		}
	}
	h := &hearing{make([]status.Recorder, len(addresses)), map[string]*status.Promise{}}
	answers := make([][]status.Promise, len(addresses))
	var asking sync.WaitGroup
	for i, address := range addresses {
		asking.Go(func() {
			a, err := status.Call[status.Answers](ctx, string(address), status.QuestionsPath, &questions)
			if err != nil {
				a = status.Answers{Recorder: status.Recorder{Problem: err.Error()}}
			}
			a.Recorder.Address = string(address)
			h.recorders[i], answers[i] = a.Recorder, a.Promises
		})
	}
	asking.Wait()
	for i := range questions {
		h.promises[routes[i].ID] = worstPromise(addresses, answers, i)
	}
	return h
}

func worstPromise(addresses []config.Text, answers [][]status.Promise, question int) (worst *status.Promise) {
	for i, promises := range answers {
		p := &status.Promise{State: status.Unchecked, Reason: fmt.Sprintf("the recorder at %s does not answer", addresses[i])}
		if question < len(promises) {
			p = &promises[question]
		}
		if worst == nil || p.State.Rank() < worst.State.Rank() || p.State == worst.State && p.Announcement != nil {
			worst = p
		}
	}
	return worst
}

// join adds the recorders and each route's promise to a copy of a status.
func (v *recorderView) join(s *status.Status) {
	h := v.heard.Load()
	if h == nil {
		return
	}
	s.Recorders, s.Routes = h.recorders, slices.Clone(s.Routes)
	for i := range s.Routes {
		r := &s.Routes[i]
		if r.Promise = h.promises[r.ID]; r.Promise == nil {
			r.Promise = &status.Promise{State: status.Unchecked, Reason: "the recorder has not been asked about this route yet"}
		}
	}
}

// recorderConditions passes on the recorders' alerts, which have been held there.
func recorderConditions(recorders []status.Recorder, cfg *alert.Config, now time.Time) (all []alert.Condition) {
	for _, r := range recorders {
		key := relayed + r.Address
		if r.Problem != "" {
			all = append(all, alert.Condition{Key: key, Hold: cfg.FeedHold.Duration, Alert: status.Alert{
				Kind: status.RecorderDown, Severity: "warning", Summary: "the recorder at " + r.Address + " does not answer", Reason: r.Problem,
				Advice: "Promises are not checked until it is back.",
			}})
		}
		for _, a := range r.Alerts {
			all = append(all, alert.Condition{Key: key + " " + a.ID, Subjects: []string{key}, Silenced: cfg.Silenced(now, a.Examples, []uint32{a.Neighbour}), Alert: a})
		}
	}
	return all
}

func (v *recorderView) collect(m monitor.Scrape, s status.Status) {
	if v.join(&s); s.Recorders == nil {
		return
	}
	for _, r := range s.Recorders {
		m.Flag("recorder_up", "Whether a recorder answers.", r.Problem == "", "recorder", r.Address)
	}
	routes := map[status.PromiseState]float64{}
	for _, r := range s.Routes {
		routes[r.Promise.State]++
	}
	for _, state := range status.PromiseStates {
		m.Gauge("route_promises", "Routes, by the state of the neighbour's promise.", routes[state], "state", string(state))
	}
}
