package status

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"
)

const maxSize = 256 << 20

// A Dialer opens the connection to a verifier.
type Dialer func(ctx context.Context, network, address string) (net.Conn, error)

// Fetch reads the status of the verifier at address. A nil dial is the default one.
func Fetch(ctx context.Context, address string, dial Dialer) (s Status, err error) {
	client := http.Client{Timeout: 5 * time.Second, Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://"+address+Path, nil)
	if err != nil {
		return s, fmt.Errorf("%q is not an address such as %s", address, DefaultAddress)
	}
	response, err := client.Do(request)
	if err != nil {
		return s, fmt.Errorf("no verifier answers at %s; start one with \"routeproof verifier run\", or give its status_listen with --address", address)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK || json.NewDecoder(io.LimitReader(response.Body, maxSize)).Decode(&s) != nil || s.Version == 0 {
		return s, fmt.Errorf("what answers at %s (%s) is not a verifier; give the verifier's status_listen with --address", address, response.Status)
	}
	return s, nil
}
