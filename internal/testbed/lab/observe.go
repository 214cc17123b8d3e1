//go:build linux

package lab

import (
	"context"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/routeproof/routeproof/internal/ops/status"
)

// ProverMetrics is where each of the lab's provers serves metrics.
const ProverMetrics = "http://127.0.0.1:8480/metrics"

// Dialer connects from a node.
func (l *Lab) Dialer(node string) status.Dialer {
	return func(ctx context.Context, network, address string) (conn net.Conn, err error) {
		err = l.Do(node, func() (err error) {
			conn, err = new(net.Dialer).DialContext(ctx, network, address)
			return err
		})
		return conn, err
	}
}

// Get fetches a URL from a node.
func (l *Lab) Get(ctx context.Context, node, url string) (body string, code int, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return "", 0, err
	}
	client := http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{DialContext: l.Dialer(node), DisableKeepAlives: true}}
	response, err := client.Do(request)
	if err != nil {
		return "", 0, err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	return string(data), response.StatusCode, err
}

// Metrics reads a daemon's metrics, by name and labels as it writes them.
func (l *Lab) Metrics(ctx context.Context, node, url string) (map[string]float64, error) {
	text, _, err := l.Get(ctx, node, url)
	metrics := map[string]float64{}
	for line := range strings.Lines(text) {
		i := strings.LastIndexByte(line, ' ')
		if v, err := strconv.ParseFloat(strings.TrimSpace(line[i+1:]), 64); err == nil && line[0] != '#' {
			metrics[line[:max(i, 0)]] = v
		}
	}
	return metrics, err
}

// Received counts the packets that a node has received from another.
func (l *Lab) Received(node, from string) (packets uint64, err error) {
	err = l.OnLink(node, from, func(link netlink.Link) error {
		packets = link.Attrs().Statistics.RxPackets
		return nil
	})
	return packets, err
}
