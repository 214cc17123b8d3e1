package bench

import (
	"context"
	"fmt"
)

const (
	sixpackMembers = 750
	sixpackPaper   = "the paper, on other hardware"
)

// A sixpackRow is a circuit, and the paper's figures for it: milliseconds and KiB.
type sixpackRow struct {
	name                               string
	candidates                         int // none for EXPORT-ALL
	setup, setupKiB, online, onlineKiB float64
}

var sixpackRows = []sixpackRow{
	{"EXPORT-ALL", 0, 1.7, 28, 0.6, 25},
	{"SELECT-BEST, 4 routes", 4, 19.8, 1492, 5.3, 106},
	{"SELECT-BEST, 32 routes", 32, 122.4, 15286, 35.9, 1091},
}

func sixpackCircuits(ctx context.Context, o Options) (results []Result, err error) {
	pair, stop, err := startSixpackPeer(ctx)
	if err != nil {
		return nil, err
	}
	defer stop()
	for _, row := range sixpackRows {
		o.say("%s", row.name)
		jobs := []sixpackJob{
			{sixpackMembers, row.candidates, false}, {sixpackMembers, row.candidates, true},
			{10 * sixpackMembers, row.candidates, false}, {10 * sixpackMembers, row.candidates, true},
		}
		var setup, online [4]samples
		var last sixpackTiming
		for repeat := range 1 + pick(o, 21, 5) {
			for i, job := range jobs {
				if i == 3 && repeat%7 != 1 { // its triples take long to make
					continue
				}
				t, err := pair.order(ctx, job)
				if err != nil {
					return nil, fmt.Errorf("%s: %w", row.name, err)
				}
				if repeat > 0 { // the first only warms up
					setup[i], online[i] = append(setup[i], t.setup), append(online[i], t.online)
				}
				if i == 0 {
					last = t
				}
			}
		}
		setupTime := compare(row.name+": set-up", "ms", setup[0], sixpackPaper, samples{row.setup})
		onlineTime := compare(row.name+": online", "ms", online[0], sixpackPaper, samples{row.online})
		if row.candidates == 32 {
			setupTime, onlineTime = setupTime.atMost(1.0/2), onlineTime.atMost(1.0/5)
		}
		perSecond := func(s samples) samples { return s.combine(s, func(ms, _ float64) float64 { return 1000 / ms }) }
		perMember := func(i int) samples {
			return setup[i].combine(online[i], func(a, b float64) float64 { return 1000 * (a + b) / float64(jobs[i].Members) })
		}
		results = append(results, setupTime, onlineTime,
			compare(row.name+": set-up traffic", "KiB", samples{last.setupKiB}, "the paper", samples{row.setupKiB}).atMost(1),
			compare(row.name+": online traffic", "KiB", samples{last.onlineKiB}, "the paper", samples{row.onlineKiB}).atMost(1),
			compare(row.name+": online rate", "runs/s", perSecond(online[0]), "a gate at a time", perSecond(online[1])).atLeast(30),
			compare(row.name+": online rate, 7,500 members", "runs/s", perSecond(online[2]), "a gate at a time", perSecond(online[3])),
			compare(row.name+": both phases, 7,500 members", "µs/member", perMember(2), "750 members", perMember(0)).atMost(1.2),
		)
	}
	return results, nil
}
