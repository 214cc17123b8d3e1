// Package portload reads the utilization of the members' ports, and grades it for SELECT-BEST.
package portload

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/logonce"
)

// Loads are from 0 to 1, by member's name. Of several figures for one name, the highest counts.
type Loads map[string]float64

// overshoot is how far above 1 a measured rate may stray. More is a percentage, or bits a second.
const overshoot = 1.5

func (l Loads) add(name string, load float64) bool {
	name = strings.ToLower(strings.TrimSpace(name))
	l[name] = max(l[name], min(load, 1))
	return load >= 0 && load <= overshoot
}

// A Source is a file, or else a Prometheus server.
type Source struct {
	File         string
	Prometheus   *url.URL
	Query, Label string
}

// Read returns at least one load, or an error.
func (s Source) Read(ctx context.Context) (Loads, error) {
	if s.File == "" {
		loads, err := s.query(ctx)
		if err != nil {
			return nil, fmt.Errorf("Prometheus at %s: %w", s.Prometheus.Host, err) //nolint:staticcheck // a proper noun
		}
		return loads, nil
	}
	text, err := config.ReadText(s.File)
	if err != nil {
		return nil, err
	}
	return parseFile(s.File, string(text))
}

var row = regexp.MustCompile(`^"?\s*([\w.-]+)\s*"?\s*[\s,;=:|]\s*"?\s*([0-9]*[.,]?[0-9]+(?:[eE][-+]?[0-9]+)?)\s*(%?)\s*"?[\s,;]*$`)

func parseFile(path, text string) (Loads, error) {
	loads := Loads{}
	for i, line := range strings.Split(text, "\n") {
		line, _, _ = strings.Cut(line, "#")
		line = strings.TrimSpace(line)
		m := row.FindStringSubmatch(line)
		// Lines without a figure at the top are headings.
		if strings.Trim(line, ",;\"\t ") == "" || m == nil && len(loads) == 0 && !strings.ContainsAny(line, "0123456789") {
			continue
		} else if m == nil {
			return nil, config.Errorf("%s:%d: want a member's name and its load, as \"as64496 0.42\" or \"as64496,42%%\"", path, i+1)
		}
		load, _ := strconv.ParseFloat(strings.Replace(m[2], ",", ".", 1), 64) // infinite if out of range
		if m[3] != "" {
			load /= 100
		}
		if !loads.add(m[1], load) {
			return nil, config.Errorf("%s:%d: the load is out of range; give 0 to 1, or a percentage with its %% sign", path, i+1)
		}
	}
	if len(loads) == 0 {
		return nil, config.Errorf("%s holds no load; write a line such as \"as64496 0.42\" for each member", path)
	}
	return loads, nil
}

const maxAnswer = 16 << 20

func (s Source) query(ctx context.Context) (Loads, error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	u := s.Prometheus.JoinPath("api/v1/query")
	u.RawQuery = url.Values{"query": {s.Query}}.Encode()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, u.String(), nil)
	if err != nil {
		return nil, errors.New("its address is malformed")
	}
	client := http.Client{CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	response, err := client.Do(request)
	if err != nil {
		return nil, fmt.Errorf("%s; check port_load.prometheus", logonce.Cause(errors.Unwrap(err)))
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxAnswer+1))
	if err != nil {
		return nil, errors.New(logonce.Cause(err))
	} else if len(body) > maxAnswer {
		return nil, fmt.Errorf("its answer is above the limit of %d MiB; make port_load.query give one figure a member", maxAnswer>>20)
	}
	return parseAnswer(body, response.StatusCode, s.Label)
}

func parseAnswer(body []byte, status int, label string) (Loads, error) {
	var answer struct {
		Error string
		Data  struct {
			ResultType string
			Result     []struct {
				Metric map[string]string
				Value  [2]json.RawMessage
			}
		}
	}
	switch err := json.Unmarshal(body, &answer); {
	case answer.Error != "":
		return nil, fmt.Errorf("it refused port_load.query: %.200q", answer.Error)
	case status != http.StatusOK:
		return nil, fmt.Errorf("HTTP status %d; check port_load.prometheus", status)
	case err != nil || answer.Data.ResultType != "vector":
		return nil, errors.New("its answer is not an instant vector; check port_load.query")
	}
	loads := Loads{}
	for _, series := range answer.Data.Result {
		load, err := strconv.ParseFloat(strings.Trim(string(series.Value[1]), `"`), 64)
		// Dividing by the speed of a port that is down gives NaN or infinity.
		if name := series.Metric[label]; name != "" && err == nil && load-load == 0 && !loads.add(name, load) {
			return nil, fmt.Errorf("the load of %.70q is out of range; make port_load.query give 0 to 1", name)
		}
	}
	if len(loads) == 0 {
		return nil, fmt.Errorf("no series has a figure and the label %q; check port_load.query and port_load.label", label)
	}
	return loads, nil
}
