package alert

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
)

var client = http.Client{
	Transport: &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true},
	// Following a redirect would turn the POST into a GET, and lose the notice.
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// post sends message to the output's URL, with path added unless it ends so.
func post[T any](ctx context.Context, o Output, path string, message T) error {
	body, err := json.Marshal(message)
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, string(o.URL), bytes.NewReader(body))
	if err != nil {
		return errors.New("its url is malformed")
	}
	if !strings.HasSuffix(request.URL.Path, path) {
		request.URL.Path = strings.TrimRight(request.URL.Path, "/") + path
	}
	if request.Header.Set("Content-Type", "application/json"); o.Token != "" {
		request.Header.Set("Authorization", "Bearer "+string(o.Token))
	}
	response, err := client.Do(request)
	if err != nil {
		return fmt.Errorf("%s is unreachable (%w); check url, and that the receiver runs", request.URL.Host, bareError(err))
	}
	defer response.Body.Close()
	switch code := response.StatusCode; {
	case code/100 == 2:
		return nil
	case code == http.StatusBadRequest, code == http.StatusRequestEntityTooLarge, code == http.StatusUnprocessableEntity:
		return fmt.Errorf("%s answered HTTP %d, so %w; check that type fits the receiver", request.URL.Host, code, errRejected)
	default:
		return fmt.Errorf("%s answered HTTP %d; check url and token", request.URL.Host, code)
	}
}

// bareError strips the URL, which may be a secret, and port numbers that change.
func bareError(err error) error {
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return op.Err
	}
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		return wrapped.Err
	}
	return err
}

type slackText struct {
	Text string `json:"text"`
}

// slackMessage escapes what Slack would read as a link or a mention.
func slackMessage(a status.Alert) slackText {
	escape := strings.NewReplacer("&", "&amp;", "<", "&lt;", ">", "&gt;", "`", "'")
	text := escape.Replace(a.Title())
	if details := a.Text(); details != "" {
		text += "\n```" + escape.Replace(details) + "```"
	}
	return slackText{text}
}

type postableAlert struct {
	Labels      map[string]string `json:"labels"`
	Annotations map[string]string `json:"annotations"`
	StartsAt    time.Time         `json:"startsAt"`
	EndsAt      time.Time         `json:"endsAt"`
}

// alertmanagerMessage keeps what may change during an incident out of the labels,
// since those identify the alert.
func alertmanagerMessage(a status.Alert, now time.Time) []postableAlert {
	name := "Routeproof"
	for word := range strings.SplitSeq(string(a.Kind), "_") {
		name += strings.ToUpper(word[:min(1, len(word))]) + word[min(1, len(word)):]
	}
	p := postableAlert{
		Labels:      map[string]string{"alertname": name, "instance": a.Router, "severity": a.Severity, "incident": a.ID},
		Annotations: map[string]string{"summary": a.Summary, "description": a.Text()},
		StartsAt:    a.StartsAt, EndsAt: a.EndsAt,
	}
	for _, row := range a.Details() {
		p.Annotations[row[0]] = row[1]
	}
	if p.EndsAt.IsZero() {
		p.EndsAt = now.Add(alertLifetime)
	}
	return []postableAlert{p}
}
