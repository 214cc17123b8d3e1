package setupserver

import "sync"

// A signal wakes all who wait for it. The zero value is ready to use.
type signal struct {
	mu      sync.Mutex
	waiting chan struct{}
}

// next returns a channel that the next wake closes.
func (s *signal) next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.waiting == nil {
		s.waiting = make(chan struct{})
	}
	return s.waiting
}

func (s *signal) wake() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.waiting != nil {
		close(s.waiting)
		s.waiting = nil
	}
}
