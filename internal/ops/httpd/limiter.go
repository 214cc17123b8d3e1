package httpd

import (
	"maps"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// maxBuckets bounds a Limiter's memory, to about 10 MB.
const maxBuckets = 1 << 16

// A Limiter has a token bucket for each key. The zero value is ready, and safe for concurrent use.
type Limiter[K comparable] struct {
	mu      sync.Mutex
	buckets map[K]*rate.Limiter
}

// Allow takes one request from the bucket of key, which holds burst and refills at perSecond.
func (l *Limiter[K]) Allow(key K, perSecond float64, burst int, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	b := l.buckets[key]
	if b == nil || b.Limit() != rate.Limit(perSecond) || b.Burst() != burst {
		l.makeRoom(now)
		b = rate.NewLimiter(rate.Limit(perSecond), burst)
		l.buckets[key] = b
	}
	return b.AllowN(now, 1)
}

// makeRoom forgets the buckets that are full, and so as good as new. If most are in
// use, it forgets them all: refusing newcomers would let a flood shut everyone out.
func (l *Limiter[K]) makeRoom(now time.Time) {
	if l.buckets != nil && len(l.buckets) < maxBuckets {
		return
	}
	maps.DeleteFunc(l.buckets, func(_ K, b *rate.Limiter) bool { return b.TokensAt(now) >= float64(b.Burst()) })
	if l.buckets == nil || len(l.buckets) > maxBuckets/2 {
		l.buckets = map[K]*rate.Limiter{}
	}
}
