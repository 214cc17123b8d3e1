package bench

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/recorder"
	"github.com/routeproof/routeproof/internal/promise/route"
)

// The paper's recorder, with 391,028 prefixes.
const paperLogRate, paperCheckpoint, paperTraffic = 232.3, 94.1, 2.8

// recorderRows measures a live elector. Its minute is shortened, and with it the interval,
// the window and every pace that follows from them, so each has a real minute's work.
func recorderRows(ctx context.Context, o Options) ([]Result, error) {
	minutes := pick(o, 4, 1)
	table, kind, err1 := o.readUpdates(recordedTable, pick(o, recordedSize, 10_000))
	trace, _, err2 := o.readUpdates(recordedTrace, 6*updatesAMinute*minutes)
	dir, err3 := os.MkdirTemp("", "routeproof-bench")
	defer os.RemoveAll(dir)
	if err := errors.Join(err1, err2, err3); err != nil {
		return nil, err
	}
	rig := &recorderRig{minute: pick(o, 12*time.Second, 3*time.Second), sites: map[uint32]*recorderSite{}}
	defer rig.running.Wait()
	ctx, cancel := context.WithTimeout(ctx, pick(o, 15*time.Minute, 2*time.Minute))
	defer cancel()

	o.say("recorder: loading a %s table into six recorders", kind)
	if err := rig.configure(dir); err != nil {
		return nil, err
	} else if err := rig.start(ctx); err != nil {
		return nil, err
	}
	loaded, err := rig.load(ctx, table)
	if err != nil {
		return nil, err
	}
	o.say("recorder: %d minutes of updates, each in %v", minutes, rig.minute)
	cost, err := rig.churn(ctx, onto(trace, table), minutes)
	if err != nil {
		return nil, err
	}
	size := fmt.Sprintf("%.0f %s prefixes", loaded[`signed_routes{direction="in",neighbor="64501"}`], kind)
	rows := []Result{
		compare("recorder CPU, "+size, "s a minute", cost.cpu, "one core", samples{60}).atMost(0.05),
		compare("recorder traffic", "kB a minute", cost.traffic, "BGP's UPDATEs", cost.bgp).atMost(paperTraffic),
		compare("recorder log growth", "kB a minute", cost.log, "the paper", samples{paperLogRate}).atMost(1),
		compare("recorder memory, resident", "MB", cost.resident, "its live heap", cost.heap),
	}
	if o.Quick {
		return rows, nil
	}
	o.say("recorder: verifying, and writing a checkpoint")
	more, err := rig.afterwards(ctx, cost.first, table[0].prefixes[0])
	return append(rows, more...), err
}

// load returns once no session is in doubt.
func (r *recorderRig) load(ctx context.Context, table []bgpUpdate) (map[string]float64, error) {
	// BMP shows a session's exports only once there has been one, if only a withdrawal.
	var err error
	nothing := []bgpUpdate{{route.Null, table[0].prefixes[:1]}}
	for _, asn := range slices.Concat(recordedProducers, recordedConsumers) {
		err = errors.Join(err, r.send(recordedAS, asn, nothing), r.send(asn, recordedAS, nothing))
	}
	if err := errors.Join(err, r.play(table)); err != nil {
		return nil, err
	}
	var calm time.Time
	return r.await(ctx, "the table to be signed", func(m map[string]float64) bool {
		if calm.IsZero() || m["neighbor_connected"] < 5 || m["neighbor_in_doubt"] > 0 {
			calm = time.Now()
		}
		return time.Since(calm) > r.minute
	})
}

type recorderCost struct {
	cpu, traffic, bgp, log, resident, heap samples
	// first is when the first commitment that was measured had been made.
	first time.Time
}

// churn spreads updates evenly, in minutes that each hold one whole commitment.
func (r *recorderRig) churn(ctx context.Context, trace []bgpUpdate, minutes int) (c recorderCost, err error) {
	const steps = 60
	if len(trace) < minutes*updatesAMinute {
		return c, fmt.Errorf("%s has too few updates", recordedTrace)
	}
	start := time.Now()
	if minutes > 1 {
		lead := r.minute / 10 // before a commitment
		start = start.Add(lead).Truncate(r.minute).Add(r.minute - lead)
	}
	time.Sleep(time.Until(start))
	before, err := r.metrics(ctx)
	for minute := 0; minute < minutes && err == nil; minute++ {
		r.bgpBytes = 0
		for step := 1; step <= steps && err == nil; step++ {
			err, trace = r.play(trace[:updatesAMinute/steps]), trace[updatesAMinute/steps:]
			time.Sleep(time.Until(start.Add(time.Duration(minute*steps+step) * r.minute / steps)))
		}
		after, failed := r.metrics(ctx)
		grown := func(series string) float64 { return after[series] - before[series] }
		if err = errors.Join(err, failed); err == nil && (after["neighbor_in_doubt"] > 0 || minutes > 1 && grown("commitments_total") != 1) {
			err = errors.New("the recorders fell behind, so the figures would be wrong; the machine is too busy")
		}
		c.cpu, c.log = append(c.cpu, grown("process_cpu_seconds_total")), append(c.log, grown("log_written_bytes_total")/1e3)
		c.traffic, c.bgp = append(c.traffic, grown(`sent_bytes_total{use="streams"}`)/1e3), append(c.bgp, float64(r.bgpBytes)/1e3)
		c.resident, c.heap = append(c.resident, after["process_resident_memory_bytes"]/1e6), append(c.heap, after["go_memstats_next_gc_bytes"]/2e6)
		if before = after; minute == 0 {
			c.first = time.Now()
		}
	}
	return c, err
}

// afterwards also shows that the commitments that were measured cover the routes.
func (r *recorderRig) afterwards(ctx context.Context, at time.Time, one netip.Prefix) ([]Result, error) {
	var took [3]samples
	for i, request := range []recorder.Request{{Prefix: one}, {}, {Extended: true}} {
		request.Neighbour, request.At = recordedAS, at
		began := time.Now()
		outcomes, err := status.Call[[]recorder.Outcome](ctx, r.sites[recordedConsumers[0]].status, status.VerifyPath, &request)
		if err != nil {
			return nil, err
		} else if o := outcomes[0]; o.State != status.Kept || request.Extended && o.Reannounced < o.Routes*9/10 {
			return nil, fmt.Errorf("a commitment that was measured does not verify:\n%s", o.Text())
		}
		took[i] = samples{time.Since(began).Seconds()}
	}
	path := r.sites[recordedAS].path
	text, err := os.ReadFile(path)
	if err == nil {
		err = errors.Join(os.WriteFile(path, bytes.Replace(text, []byte("24h"), []byte(r.minute.String()), 1), 0o600), r.elector.Process.Signal(syscall.SIGHUP))
	}
	if err != nil {
		return nil, err
	}
	m, err := r.await(ctx, "a checkpoint", func(m map[string]float64) bool { return m["checkpoint_bytes"] > 0 })
	return []Result{
		compare("recorder checkpoint", "MB", samples{m["checkpoint_bytes"] / 1e6}, "the paper", samples{paperCheckpoint}).atMost(1),
		compare("live verification of the table, extended", "s", took[2], "not extended", took[1]),
		compare("live verification of one prefix, with the replay", "s", took[0], "the table, once replayed", took[1]),
	}, err
}
