// Package alert decides when to tell people about a condition, and delivers the notices.
package alert

import (
	"cmp"
	"fmt"
	"net"
	"net/mail"
	"net/netip"
	"net/url"
	"slices"
	"time"

	"github.com/routeproof/routeproof/internal/ops/config"
)

// Config is the [alert] table of a configuration file.
type Config struct {
	// Router names this machine in notices.
	Router       config.Text     `toml:"router"`
	GroupWait    config.Duration `toml:"group_wait"`
	RecoverAfter config.Duration `toml:"recover_after"`
	FlapWindow   config.Duration `toml:"flap_window"`
	FeedHold     config.Duration `toml:"feed_hold"`
	BlindAfter   config.Duration `toml:"blind_after"`
	Heartbeat    config.Duration `toml:"heartbeat"`
	Outputs      []Output        `toml:"output"`
	Silences     []Silence       `toml:"silence"`
}

// Defaults is the configuration before the file is read.
func Defaults() Config {
	d := func(v time.Duration) config.Duration { return config.Duration{Duration: v} }
	return Config{
		GroupWait: d(2 * time.Second), RecoverAfter: d(time.Minute), FlapWindow: d(15 * time.Minute),
		FeedHold: d(30 * time.Second), BlindAfter: d(5 * time.Minute), Heartbeat: d(time.Minute),
	}
}

// The types of output.
const (
	Syslog       = "syslog"
	Webhook      = "webhook"
	Slack        = "slack"
	Alertmanager = "alertmanager"
	Email        = "email"
	Command      = "command"
)

// An Output is one [[alert.output]].
type Output struct {
	Type config.Word `toml:"type"`
	Name config.Text `toml:"name"`
	// Heartbeat also sends this output a notice at every interval, while the verifier can see.
	Heartbeat bool          `toml:"heartbeat"`
	URL       config.Text   `toml:"url"`
	Token     config.Text   `toml:"token"`
	Server    config.Text   `toml:"server"`
	TLS       config.Word   `toml:"tls"`
	Username  config.Text   `toml:"username"`
	Password  string        `toml:"password"`
	From      config.Text   `toml:"from"`
	To        []config.Text `toml:"to"`
	Command   []string      `toml:"command"`
}

// A Silence is one [[alert.silence]].
type Silence struct {
	Prefix  config.Prefix `toml:"prefix"`
	ASN     config.ASN    `toml:"asn"`
	Until   config.Time   `toml:"until"`
	Comment config.Text   `toml:"comment"`
}

// Silenced reports whether a silence covers an alert about all of the prefixes,
// or about one of the ASes. A silence that names both needs both.
func (c *Config) Silenced(now time.Time, prefixes []netip.Prefix, asns []uint32) bool {
	return slices.ContainsFunc(c.Silences, func(s Silence) bool {
		outside := func(p netip.Prefix) bool { return p.Bits() < s.Prefix.Bits() || !s.Prefix.Contains(p.Addr()) }
		return now.Before(s.Until.Time) && (s.ASN == 0 || slices.Contains(asns, uint32(s.ASN))) &&
			(!s.Prefix.IsValid() || len(prefixes) > 0 && !slices.ContainsFunc(prefixes, outside))
	})
}

// Validate checks the table, and fills in the outputs' defaults.
func (c *Config) Validate(check *config.Checker) {
	const day = 24 * time.Hour
	config.Between(check, "alert.group_wait", c.GroupWait.Duration, 0, time.Hour)
	config.Between(check, "alert.recover_after", c.RecoverAfter.Duration, 0, day)
	config.Between(check, "alert.flap_window", c.FlapWindow.Duration, 0, day)
	config.Between(check, "alert.feed_hold", c.FeedHold.Duration, time.Second, day)
	config.Between(check, "alert.blind_after", c.BlindAfter.Duration, time.Second, 7*day)
	config.Between(check, "alert.heartbeat", c.Heartbeat.Duration, time.Second, 7*day)
	check.Require(len(c.Outputs) <= 32, "there are %d alert outputs; the limit is 32", len(c.Outputs))
	check.Require(len(c.Silences) <= 1000, "there are %d silences; the limit is 1000", len(c.Silences))
	names := map[config.Text]bool{}
	for i := range c.Outputs {
		o := &c.Outputs[i]
		o.Name = cmp.Or(o.Name, config.Text(o.Type))
		check.Require(!names[o.Name], "two alert outputs are called %q; give each a name of its own", o.Name)
		names[o.Name] = true
		o.validate(check, fmt.Sprintf("alert output %q", o.Name))
	}
	for i, s := range c.Silences {
		check.Require(s.Prefix.IsValid() || s.ASN != 0, "silence %d names nothing; give a prefix or an asn", i+1)
		check.Require(!s.Until.IsZero(), "silence %d has no until; give its end, such as 2030-01-31T08:00:00Z", i+1)
	}
}

func (o *Output) validate(c *config.Checker, key string) {
	_, _, serverErr := net.SplitHostPort(string(o.Server))
	switch o.Type {
	case Webhook, Slack, Alertmanager:
		// The message does not quote the URL, which may hold a secret.
		u, err := url.Parse(string(o.URL))
		c.Require(err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != "", "%s: url is missing or malformed; give one that begins with https:// or http://", key)
	case Syslog:
		c.Require(o.Server == "" || serverErr == nil, "%s: server is %q; give a host and UDP port, or leave it out for this machine's syslog", key, o.Server)
	case Email:
		o.TLS = cmp.Or(o.TLS, "starttls")
		c.Require(serverErr == nil, "%s: server is %q; give a host and port, such as \"mail.example.net:587\"", key, o.Server)
		c.Require(slices.Contains([]config.Word{"starttls", "implicit", "none"}, o.TLS), "%s: tls is %q; give \"starttls\", \"implicit\" or \"none\"", key, o.TLS)
		c.Require(len(o.To) > 0, "%s has no to; list the recipients", key)
		for _, address := range append(slices.Clone(o.To), o.From) {
			_, err := mail.ParseAddress(string(address))
			c.Require(err == nil, "%s: %q is not an e-mail address; correct from or to", key, address)
		}
	case Command:
		c.Require(len(o.Command) > 0 && o.Command[0] != "", "%s has no command; give a list such as [\"/usr/local/bin/page\", \"--urgent\"]", key)
	default:
		c.Require(false, "%s has type %q; give syslog, webhook, slack, alertmanager, email or command", key, o.Type)
	}
}
