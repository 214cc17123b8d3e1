package status

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
)

// Where a recorder listens unless configured otherwise, and what it serves.
const (
	RecorderAddress = "127.0.0.1:8483"
	RecorderPath    = "/v1/recorder"
	QuestionsPath   = "/v1/routes"
	VerifyPath      = "/v1/verify"
)

// Recorder is the document that a recorder serves about itself.
type Recorder struct {
	Version int `json:"version"`
	// Address and Problem are set by a verifier. With a Problem, the rest is empty.
	Address string `json:"address,omitempty"`
	Problem string `json:"problem,omitempty"`

	ASN     uint32    `json:"asn"`
	Started time.Time `json:"started"`
	// PublicKey is the line that a third party needs to check what this network signs.
	PublicKey string `json:"public_key"`
	// Committed is the time of the last commitment, and Commitments their number since start.
	Committed    time.Time   `json:"committed,omitzero"`
	Commitments  uint64      `json:"commitments"`
	Feeds        []Feed      `json:"feeds"`
	Neighbours   []Neighbour `json:"neighbours"`
	Alerts       []Alert     `json:"alerts"`
	AlertHistory []Alert     `json:"alert_history"`
}

// A Neighbour is a network whose recorder is enrolled with this one.
type Neighbour struct {
	ASN     uint32 `json:"asn"`
	Address string `json:"address"`
	Point   string `json:"point,omitempty"`
	// Witness says that no routes are recorded with it. It only compares commitments.
	Witness   bool `json:"witness,omitempty"`
	Connected bool `json:"connected"`
	// Doubt says why the session would be left out of a commitment now.
	Doubt string `json:"doubt,omitempty"`
	// Imports and Exports count the signed routes from it and to it.
	Imports    int `json:"imports"`
	Exports    int `json:"exports"`
	Unacked    int `json:"unacknowledged_batches"`
	Mismatches int `json:"mismatches"`
	// Skew is how far its clock is ahead, in seconds.
	Skew float64 `json:"skew"`
	// Promises are its own to this network, one for each kind.
	Promises []Promised `json:"promises"`
}

// Promised is one kind of promise from a neighbour.
type Promised struct {
	Kind  string   `json:"kind"`
	Terms []string `json:"terms"`
	// Committed is the time of the last commitment received.
	Committed time.Time `json:"committed,omitzero"`
	Promise
}

// Brief is a line for each promise, or for what is wrong.
func (r Recorder) Brief() string {
	if r.Problem != "" {
		return fmt.Sprintf("recorder %s  DOWN  %s\n", r.Address, r.Problem)
	}
	var out strings.Builder
	for _, n := range r.Neighbours {
		for _, p := range n.Promises {
			fmt.Fprintf(&out, "promise of AS%d  %s  %s\n", n.ASN, strings.ToUpper(string(p.State)), p.Reason)
		}
	}
	return out.String()
}

// Text is the recorder's status as a terminal shows it.
func (r Recorder) Text() string {
	var out strings.Builder
	fmt.Fprintf(&out, "recorder of AS%d", r.ASN)
	if r.Commitments > 0 {
		fmt.Fprintf(&out, "  last commitment %s", Stamp(r.Committed))
	}
	out.WriteString("\n")
	printFeeds(&out, r.Feeds)
	if len(r.Neighbours) == 0 {
		out.WriteString("No neighbour is enrolled; run \"routeproof spider invite\".\n")
	}
	for _, n := range r.Neighbours {
		n.print(&out)
	}
	for _, a := range r.Alerts {
		fmt.Fprintf(&out, "\nALERT %s: %s\n%s", a.Kind, a.Summary, a.Text())
	}
	return out.String()
}

func (n Neighbour) print(out *strings.Builder) {
	fmt.Fprintf(out, "\nAS%d  %s  %s", n.ASN, map[bool]string{true: "connected", false: "NOT CONNECTED"}[n.Connected], n.Address)
	if n.Point != "" {
		fmt.Fprintf(out, "  at %s", n.Point)
	}
	if n.Witness {
		out.WriteString("  witness only\n")
	} else {
		fmt.Fprintf(out, "  %d routes in, %d out\n", n.Imports, n.Exports)
	}
	if n.Doubt != "" {
		fmt.Fprintf(out, "  in doubt: %s\n", n.Doubt)
	}
	for _, p := range n.Promises {
		fmt.Fprintf(out, "  promise %s: %s\n", strings.ToUpper(string(p.State)), p.Reason)
		for _, line := range p.Terms {
			fmt.Fprintf(out, "    %s\n", line)
		}
	}
}

// Call gets a document from the recorder at address, or with a request posts it.
func Call[Reply, Request any](ctx context.Context, address, path string, request *Request) (reply Reply, err error) {
	method, body := http.MethodGet, []byte(nil)
	if request != nil {
		if body, err = json.Marshal(request); err != nil {
			return reply, err
		}
		method = http.MethodPost
	}
	r, err := http.NewRequestWithContext(ctx, method, "http://"+address+path, bytes.NewReader(body))
	if err != nil {
		return reply, fmt.Errorf("%q is not an address such as %s", address, RecorderAddress)
	}
	r.Header.Set("Content-Type", "application/json")
	response, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Do(r)
	if err != nil {
		return reply, fmt.Errorf("no recorder answers at %s; start one with \"routeproof spider run\", or give its status_listen", address)
	}
	defer response.Body.Close()
	decoder := json.NewDecoder(io.LimitReader(response.Body, maxSize))
	var refusal Refusal
	switch {
	case response.StatusCode == http.StatusOK && decoder.Decode(&reply) == nil:
		return reply, nil
	case decoder.Decode(&refusal) == nil && refusal.Error != "":
		return reply, errors.New(refusal.Error)
	}
	return reply, fmt.Errorf("what answers at %s (%s) is not a recorder; give the recorder's status_listen", address, response.Status)
}

// A Refusal is the body of a recorder's error.
type Refusal struct {
	Error string `json:"error"`
}

// FetchRecorder reads the status of the recorder at address.
func FetchRecorder(ctx context.Context, address string) (Recorder, error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	return Call[Recorder, struct{}](ctx, address, RecorderPath, nil)
}
