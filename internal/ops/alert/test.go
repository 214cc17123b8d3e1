package alert

import (
	"context"
	"sync"

	"github.com/routeproof/routeproof/internal/ops/status"
)

// A Delivery is the result of a test notice for one output.
type Delivery struct {
	Output string `json:"output"`
	Error  string `json:"error,omitempty"`
}

// SendTest sends a test notice to every output, once.
func (c *Config) SendTest(ctx context.Context) []Delivery {
	notice := Notice(c, status.Test, "this is a test of routeproof's alerts; nothing is wrong")
	results := make([]Delivery, len(c.Outputs))
	var sending sync.WaitGroup
	for i, output := range c.Outputs {
		results[i].Output = string(output.Name)
		sending.Go(func() {
			if err := output.Send(ctx, notice); err != nil {
				results[i].Error = err.Error()
			}
		})
	}
	sending.Wait()
	return results
}
