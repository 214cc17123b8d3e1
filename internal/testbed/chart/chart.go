// Package chart draws the project's figures as SVG.
package chart

import (
	"fmt"
	"html"
	"strings"
)

const width = 860

var colours = []string{"#1f6feb", "#9aa4af"}

type canvas struct{ strings.Builder }

func newCanvas(title string, height int) *canvas {
	c := new(canvas)
	fmt.Fprintf(c, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="12" role="img">`+"\n", width, height)
	fmt.Fprintf(c, "<title>%s</title>\n<rect width=\"100%%\" height=\"100%%\" fill=\"white\"/>\n", html.EscapeString(title))
	c.text(width/2, 22, `text-anchor="middle" font-size="15"`, title)
	return c
}

func (c *canvas) text(x, y float64, attributes, text string) {
	fmt.Fprintf(c, "<text x=\"%.1f\" y=\"%.1f\" %s>%s</text>\n", x, y, attributes, html.EscapeString(text))
}

func (c *canvas) finish() string { return c.String() + "</svg>\n" }

// A Pair is two bars on one scale.
type Pair struct {
	Title  string
	Values [2]float64
	Labels [2]string
}

// Bars draws pairs of horizontal bars.
func Bars(title string, pairs []Pair) string {
	const left, longest, pitch = 360, 230, 38
	c := newCanvas(title, 50+pitch*len(pairs))
	for i, p := range pairs {
		top := float64(42 + pitch*i)
		c.text(left-10, top+18, `text-anchor="end"`, p.Title)
		for j, v := range p.Values {
			length, y := max(1, longest*v/max(p.Values[0], p.Values[1], 1e-9)), top+15*float64(j)
			fmt.Fprintf(c, "<rect x=\"%d\" y=\"%.1f\" width=\"%.1f\" height=\"13\" fill=\"%s\"/>\n", left, y, length, colours[j])
			c.text(left+length+6, y+11, `font-size="11"`, p.Labels[j])
		}
	}
	return c.finish()
}
