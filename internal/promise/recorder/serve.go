package recorder

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/ops/monitor"
	"github.com/routeproof/routeproof/internal/ops/status"
)

const (
	maxRequest = 8 << 20
	// maxAsked is the limit on one question's prefixes, and maxCited on one request's citations.
	maxAsked, maxCited = 16, 64
)

// feedStatus needs the lock.
func (r *recorder) feedStatus() []status.Feed {
	feeds := []status.Feed{}
	for i, f := range r.feeds {
		since, problem := f.Health()
		s := status.Feed{Name: string(f.Name), Type: string(f.Type), Up: problem == nil, Since: since, Routes: r.mirror.Routes(i)}
		if problem != nil {
			s.Problem = problem.Error()
		}
		feeds = append(feeds, s)
	}
	return feeds
}

func (r *recorder) status() status.Recorder {
	s := status.Recorder{Version: 1, ASN: r.own, Started: r.started, PublicKey: r.key.PublicLine(), Neighbours: []status.Neighbour{}}
	s.Alerts, s.AlertHistory = r.alerts.Alerts()
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	s.Feeds, s.Committed, s.Commitments = r.feedStatus(), r.totals.committed, r.totals.commitments
	for _, asn := range slices.Sorted(maps.Keys(r.peers)) {
		p := r.peers[asn]
		n := status.Neighbour{
			ASN: asn, Address: p.Address, Point: p.point, Witness: p.witness, Connected: p.connected(), Skew: p.skew().Seconds(),
			Imports: p.account.In.Len(), Exports: p.account.Out.Len(), Unacked: len(p.account.Out.Recent), Promises: []status.Pledge{},
		}
		if n.Mismatches, _ = r.lasting(p, now); !p.witness || !p.connected() {
			n.Doubt = p.doubt
		}
		for _, kind := range slices.Sorted(maps.Keys(p.audits)) {
			a := p.audits[kind]
			n.Promises = append(n.Promises, status.Pledge{Kind: kind, Terms: a.described, Committed: a.latest(), Promise: r.verdict(p, a, now)})
		}
		s.Neighbours = append(s.Neighbours, n)
	}
	return s
}

func (r *recorder) ready() error {
	for _, f := range r.feeds {
		if _, problem := f.Health(); problem != nil {
			return fmt.Errorf("the feed %s is down: %w", f.Name, problem)
		}
	}
	if len(r.bystanders(nil)) == 0 {
		return errors.New("no neighbour's recorder is connected; see routeproof spider status")
	}
	return nil
}

func (r *recorder) answers(questions []status.Question) (a status.Answers, err error) {
	if len(questions) > status.MaxQuestions || slices.ContainsFunc(questions, func(q status.Question) bool { return len(q.Prefixes) > maxAsked }) {
		return a, fmt.Errorf("the limit is %d questions, each with %d prefixes", status.MaxQuestions, maxAsked)
	}
	a, cited := status.Answers{Recorder: r.status(), Promises: make([]status.Promise, len(questions))}, 0
	a.Recorder.AlertHistory = nil
	for i, q := range questions {
		r.mu.Lock()
		a.Promises[i] = r.reply(q, time.Now())
		r.mu.Unlock()
		if q.Cite && cited < maxCited {
			a.Promises[i].Announcement, cited = r.cite(q), cited+1
		}
	}
	return a, nil
}

// post serves a JSON request. A web page cannot send that type without leave.
func post[In, Out any](work func(*http.Request, In) (Out, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		var in In
		if request.Header.Get("Content-Type") != "application/json" || json.NewDecoder(http.MaxBytesReader(w, request.Body, maxRequest)).Decode(&in) != nil {
			httpd.WriteJSON(w, http.StatusBadRequest, status.Refusal{Error: fmt.Sprintf("send application/json of the documented form, of up to %d MiB", maxRequest>>20)})
			return
		}
		control, deadline := http.NewResponseController(w), time.Now().Add(time.Duration(len(kinds))*maxVerifying)
		_, _ = control.SetReadDeadline(deadline), control.SetWriteDeadline(deadline) // a plain server takes both
		if out, err := work(request, in); err != nil {
			httpd.WriteJSON(w, http.StatusUnprocessableEntity, status.Refusal{Error: err.Error()})
		} else {
			httpd.WriteJSON(w, http.StatusOK, out)
		}
	}
}

func (r *recorder) handler(loopback bool) http.Handler {
	mux := monitor.Handler("spider", r.collectMetrics, r.ready)
	mux.HandleFunc("GET "+status.RecorderPath, func(w http.ResponseWriter, _ *http.Request) { httpd.WriteJSON(w, http.StatusOK, r.status()) })
	mux.Handle("POST "+status.QuestionsPath, post(func(_ *http.Request, q []status.Question) (status.Answers, error) { return r.answers(q) }))
	mux.Handle("POST "+status.VerifyPath, post(func(request *http.Request, req Request) ([]Outcome, error) {
		if from, err := netip.ParseAddrPort(request.RemoteAddr); err != nil || !from.Addr().IsLoopback() && !sameMachine(request, from.Addr()) {
			return nil, errors.New("only the recorder's own machine may ask it to verify; run the command there")
		}
		return r.verifyOnDemand(request.Context(), req)
	}))
	return status.Guard(loopback, mux)
}

// sameMachine reports whether a request comes from the address that it was sent to.
func sameMachine(request *http.Request, from netip.Addr) bool {
	to, err := netip.ParseAddrPort(fmt.Sprint(request.Context().Value(http.LocalAddrContextKey)))
	return err == nil && to.Addr() == from
}
