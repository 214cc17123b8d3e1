package verifier

import (
	"context"

	"github.com/routeproof/routeproof/internal/ops/alert"
)

// A Delivery is the result of a test notice for one output.
type Delivery = alert.Delivery

// SendTestAlert sends a test notice to every output, once. It needs no running verifier.
func SendTestAlert(ctx context.Context, cfg *Config) []Delivery { return cfg.file.Alert.SendTest(ctx) }
