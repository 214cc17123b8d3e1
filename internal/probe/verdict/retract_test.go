package verdict

import (
	"testing"
	"time"
)

// BenchmarkRetract takes a portal's longest list of outages back from one full history.
func BenchmarkRetract(b *testing.B) {
	for name, first := range map[string]time.Duration{"all in the history": 0, "none in it": time.Hour} {
		b.Run(name, func(b *testing.B) {
			var spans Spans
			for i := range time.Duration(256) {
				spans = append(spans, Span{From: first + 3*i*time.Second, To: first + (3*i+1)*time.Second})
			}
			for b.Loop() {
				b.StopTimer()
				h := NewHop(e, v, defaultTest, timing)
				for i := range time.Duration(maxWindow) {
					h.main.history.add(i*interval, true)
				}
				b.StartTimer()
				h.Retract(spans)
			}
		})
	}
}
