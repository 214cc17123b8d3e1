//go:build linux

package demo

import (
	"fmt"
	"io"
	"math"
	"os"
	"strings"
	"time"

	"github.com/routeproof/routeproof/internal/ops/status"
)

const (
	honestPath = `   src ══ AS64496 ══ AS64497 ══ AS64498 ══ AS64499 ══ 198.19.0.0/24
          (us)          └────── AS64510 ──────────────────┘`
	divertedPath = `   src ══ AS64496 ══ AS64497 ── AS64498 ── AS64499 ── 198.19.0.0/24
          (us)          ╚══════ AS64510 ══════════════════╝`

	barWidth  = 24
	textWidth = 66

	bold, red, green, yellow = "1", "1;31", "32", "33"
)

type screen struct {
	out      io.Writer
	terminal bool
	drawn    int // lines to draw over
	last     time.Time
}

func (s *screen) say(text string) { _, _ = fmt.Fprintln(s.out, text) }

func (s *screen) paint(style, text string) string {
	if !s.terminal || os.Getenv("NO_COLOR") != "" {
		return text
	}
	return "\x1b[" + style + "m" + text + "\x1b[0m"
}

func (s *screen) state(state status.State) string {
	style := yellow
	if state == status.OK {
		style = green
	} else if state.Alerting() {
		style = red
	}
	return s.paint(style, string(state))
}

func (s *screen) step(title, text, path string) {
	s.say(fmt.Sprintf("\n%s\n%s\n\n%s\n", s.paint(bold, title), text, path))
	s.drawn, s.last = 0, time.Time{}
}

// rates shows each hop's response rate: as bars on a terminal, else as a line a second.
func (s *screen) rates(r status.Route, elapsed time.Duration, final bool) {
	if !s.terminal {
		if final || time.Since(s.last) >= time.Second {
			line := fmt.Sprintf("   %4.1f s", elapsed.Seconds())
			for _, p := range r.Provers {
				line += fmt.Sprintf("   AS%d %3.0f%%", p.ASN, 100*p.ResponseRate)
			}
			s.say(line + "   route " + string(r.State))
			s.last = time.Now()
		}
		return
	}
	text := strings.Repeat("\x1b[A", s.drawn)
	for _, p := range r.Provers {
		full := int(math.Round(barWidth * p.ResponseRate))
		text += fmt.Sprintf("   AS%d  %s%s %3.0f%% of probes answered  %s\x1b[K\n",
			p.ASN, strings.Repeat("█", full), strings.Repeat("░", barWidth-full), 100*p.ResponseRate, s.state(p.State))
	}
	s.say(text + fmt.Sprintf("   route %s after %.1f s\x1b[K", s.state(r.State), elapsed.Seconds()))
	s.drawn = len(r.Provers) + 1
}

func (s *screen) alert(r Result) {
	a := r.Alert
	s.say(fmt.Sprintf("\n%s\n", s.paint(bold, fmt.Sprintf("This is the alert that came %.1f s after the diversion:", r.DetectedAfter))))
	s.say("   " + s.paint(red, fmt.Sprintf("ALERT     %s does not follow its advertised path", a.Prefix)))
	for _, row := range [][2]string{
		{"path", status.ASList(a.ASPath, " → ")},
		{"suspects", status.ASList(a.Suspects, " and ")},
		{"why", a.Reason},
		{"affected", fmt.Sprintf("%s of the traffic", a.Affected)},
		{"next", a.Advice},
	} {
		s.say(fmt.Sprintf("   %-9s %s", row[0], wrap(row[1], "\n"+strings.Repeat(" ", 13))))
	}
}

func wrap(text, newline string) (out string) {
	column := 0
	for i, word := range strings.Fields(text) {
		switch {
		case i > 0 && column+len(word) >= textWidth:
			out, column = out+newline, 0
		case i > 0:
			out, column = out+" ", column+1
		}
		out, column = out+word, column+len(word)
	}
	return out
}
