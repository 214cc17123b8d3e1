package verifier

import (
	"context"
	"sync"

	"github.com/routeproof/routeproof/internal/alert"
	"github.com/routeproof/routeproof/internal/status"
)

// A Delivery is the result of a test notice for one output.
type Delivery struct {
	Output string `json:"output"`
	Error  string `json:"error,omitempty"`
}

// SendTestAlert sends a test notice to every output, once. It needs no running verifier.
func SendTestAlert(ctx context.Context, cfg *Config) []Delivery {
	notice := alert.Notice(&cfg.file.Alert, status.Test, "this is a test of routeproof's alerts; nothing is wrong")
	results := make([]Delivery, len(cfg.file.Alert.Outputs))
	var sending sync.WaitGroup
	for i, output := range cfg.file.Alert.Outputs {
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
