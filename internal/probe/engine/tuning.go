package engine

import "time"

const (
	// StepEvery is how often the daemon calls Step. Each wake-up can delay a process that shares its core.
	StepEvery = 50 * time.Millisecond
	// judgeEvery is how often rates and verdicts are brought up to date.
	judgeEvery = 100 * time.Millisecond
	// reviewEvery is how often the busiest prefixes are picked, and the history sampled.
	reviewEvery = 5 * time.Second

	// With more than manyRoutes, one that is at rest or already alerts is judged only once in restRounds, and reported twice.
	manyRoutes = 256
	restRounds = 10

	// maxPending bounds a ledger's memory, to about 200 MB.
	maxPending = 1 << 20
)
