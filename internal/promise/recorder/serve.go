package recorder

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/httpd"
	"github.com/routeproof/routeproof/internal/ops/monitor"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/recorder/checker"
	"github.com/routeproof/routeproof/internal/promise/recorder/report"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
)

const (
	maxRequest = 8 << 20
	// maxAsked is the limit on one question's prefixes, and maxCited on one request's citations.
	maxAsked, maxCited = 16, 64
)

// Request and Outcome are the bodies of status.VerifyPath.
type (
	Request = checker.Request
	Outcome = checker.Outcome
)

func (r *recorder) state(now time.Time) report.State {
	state := r.core.state(now, r.network.sorted())
	state.Recorder.Feeds = []status.Feed{}
	for i, f := range r.feeds {
		since, problem := f.Health()
		s := status.Feed{Name: string(f.Name), Type: string(f.Type), Up: problem == nil, Since: since, Routes: r.exchange.Routes(i)}
		if problem != nil {
			s.Problem = problem.Error()
		}
		state.Recorder.Feeds = append(state.Recorder.Feeds, s)
	}
	return state
}

func (r *recorder) status() status.Recorder {
	s := r.state(time.Now()).Status()
	s.Alerts, s.AlertHistory = r.alerts.Alerts()
	return s
}

func (r *recorder) collectMetrics(m monitor.Scrape) {
	report.Metrics(m, r.status(), report.Totals{
		Commitments: *r.commitments.Load(), Batches: r.exchange.Totals(), Verifications: r.checker.Verified(),
		Streams: &r.network.streams, Requests: &r.network.requests, LogWritten: r.log.Journal.Written(), LogSize: r.log.Journal.Size(),
	})
	r.alerts.Collect(m, append([]status.AlertKind{status.FeedDown}, status.RecorderKinds...))
}

func (r *recorder) ready() error {
	for _, f := range r.feeds {
		if _, problem := f.Health(); problem != nil {
			return fmt.Errorf("the feed %s is down: %w", f.Name, problem)
		}
	}
	if !slices.ContainsFunc(r.network.sorted(), func(p *peer) bool { return p.State().Connected }) {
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
		a.Promises[i] = r.checker.Reply(time.Now(), q)
		if q.Cite && cited < maxCited {
			a.Promises[i].Announcement, cited = r.checker.Cite(q), cited+1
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
		control, deadline := http.NewResponseController(w), time.Now().Add(time.Duration(len(routelog.Schemes))*checker.MaxVerifying)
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
		return r.checker.Verify(request.Context(), time.Now(), req)
	}))
	return status.Guard(loopback, mux)
}

// sameMachine reports whether a request comes from the address that it was sent to.
func sameMachine(request *http.Request, from netip.Addr) bool {
	to, err := netip.ParseAddrPort(fmt.Sprint(request.Context().Value(http.LocalAddrContextKey)))
	return err == nil && to.Addr() == from
}
