package draw

import (
	"fmt"
	"html"
	"slices"
	"strings"
)

const (
	margin      = 20.0
	titleHeight = 36.0
	ink         = "#24292f"
	edgeColour  = "#57606a"
)

func dashes(on bool) string { return map[bool]string{true: ` stroke-dasharray="5 3"`}[on] }

func (s style) rectangle(out *strings.Builder, x, y, width, height, radius float64) {
	fmt.Fprintf(out, `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" rx="%.0f" fill="%s" stroke="%s" stroke-width="1.4"%s/>`+"\n",
		x, y, width, height, radius, styles[s].fill, styles[s].stroke, dashes(styles[s].dashed))
}

func text(out *strings.Builder, x, y float64, attributes, words string) {
	fmt.Fprintf(out, `<text x="%.1f" y="%.1f" fill="%s"%s>%s</text>`+"\n", x, y, ink, attributes, html.EscapeString(words))
}

// SVG draws the picture, and needs no other program.
func (p *Picture) SVG() string {
	l := p.layOut()
	var body strings.Builder
	for i, route := range l.routes {
		fmt.Fprintf(&body, `<path d="%s" fill="none" stroke="%s" stroke-width="1.2" marker-end="url(#arrow)"%s/>`+"\n", l.path(route), edgeColour, dashes(p.edges[i].dashed))
	}
	var used []style
	for i, n := range p.nodes {
		b, radius := l.boxes[i], 14.0
		if used = append(used, n.style); n.operator {
			radius = 2
		}
		n.style.rectangle(&body, b.x-b.width/2, b.y-b.height/2, b.width, b.height, radius)
		for row, line := range n.lines {
			look := ` text-anchor="middle"`
			if row == 0 && n.operator {
				look += ` font-weight="bold"`
			}
			text(&body, b.x, b.y-b.height/2+padding/2+lineHeight*float64(row)+13, look, line)
		}
	}
	if len(p.nodes) == 0 {
		text(&body, 0, 13, "", "It sees no part of the graph.")
	}
	x, y := 0.0, l.height+28
	slices.Sort(used)
	for _, s := range slices.Compact(used) {
		s.rectangle(&body, x, y, 20, 13, 3)
		text(&body, x+26, y+11, "", styles[s].legend)
		x += 46 + charWidth*float64(len(styles[s].legend))
	}
	width, height := max(l.width, x-20, 1.2*charWidth*float64(len(p.title)))+2*margin, y+13+titleHeight+2*margin

	var out strings.Builder
	fmt.Fprintf(&out, `<svg xmlns="http://www.w3.org/2000/svg" role="img" width="%.0f" height="%.0f" viewBox="0 0 %.0f %.0f" font-family="DejaVu Sans Mono, Menlo, Consolas, monospace" font-size="13">
<title>%s</title>
<defs><marker id="arrow" viewBox="0 0 10 10" refX="10" refY="5" markerWidth="7" markerHeight="7" orient="auto"><path d="M0 0L10 5L0 10z" fill="%s"/></marker></defs>
<rect width="100%%" height="100%%" fill="#ffffff"/>
`, width, height, width, height, html.EscapeString(p.title), edgeColour)
	text(&out, margin, margin+12, ` font-size="15" font-weight="bold"`, p.title)
	fmt.Fprintf(&out, "<g transform=\"translate(%.0f %.0f)\">\n%s</g>\n</svg>\n", margin, margin+titleHeight, body.String())
	return out.String()
}

// path runs level within columns and bends only between them, so it crosses no box.
func (l *layout) path(route []*box) string {
	d := fmt.Sprintf("M%.1f %.1f", route[0].x+route[0].width/2, route[0].y)
	for i, to := range route[1:] {
		from := route[i]
		left, right := from.x+l.widths[from.column]/2, to.x-l.widths[to.column]/2-8
		d += fmt.Sprintf("H%.1fC%.1f %.1f %.1f %.1f %.1f %.1fH%.1f", left, (left+right)/2, from.y, (left+right)/2, to.y, right, to.y, to.x-to.width/2)
	}
	return d
}
