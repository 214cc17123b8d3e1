package chart

import (
	"fmt"
	"math"
)

// A Line is a named series of points.
type Line struct {
	Name   string
	Points [][2]float64
}

// A Plot is some lines over axes that start at zero, or with LogY at one.
type Plot struct {
	Title, X, Y string
	LogY        bool
	Lines       []Line
}

var lineColours = []string{"#1f6feb", "#bc4c00", "#1a7f37", "#8250df"}

// ticks returns a round step, and how many of it reach past most.
func ticks(most float64) (step float64, n int) {
	step = math.Pow(10, math.Floor(math.Log10(max(most, 1e-9)))-1)
	for i := 0; most/step > 7; i++ {
		step *= []float64{2, 2.5, 2}[i%3]
	}
	return step, max(1, int(math.Ceil(most/step-1e-9)))
}

// SVG draws the plot.
func (p Plot) SVG() string {
	const left, right, top, bottom = 70, width - 190, 44, 350
	scale := func(v float64) float64 { return v }
	if p.LogY {
		scale = func(v float64) float64 { return math.Log10(max(v, 1)) }
	}
	var mostX, mostY float64
	for _, l := range p.Lines {
		for _, point := range l.Points {
			mostX, mostY = max(mostX, point[0]), max(mostY, scale(point[1]))
		}
	}
	stepX, columns := ticks(mostX)
	stepY, rows := ticks(mostY)
	if p.LogY {
		stepY, rows = 1, max(1, int(math.Ceil(mostY)))
	}
	x := func(v float64) float64 { return left + (right-left)*v/(stepX*float64(columns)) }
	y := func(v float64) float64 { return bottom - (bottom-top)*v/(stepY*float64(rows)) }

	c := newCanvas(p.Title, bottom+50)
	for i := range columns + 1 {
		c.text(x(stepX*float64(i)), bottom+18, `text-anchor="middle"`, fmt.Sprintf("%.4g", stepX*float64(i)))
	}
	for i := range rows + 1 {
		v, label := stepY*float64(i), stepY*float64(i)
		if p.LogY {
			label = math.Pow(10, v)
		}
		fmt.Fprintf(c, "<path d=\"M%d %.1fH%d\" stroke=\"#d8dde5\"/>\n", left, y(v), right)
		c.text(left-8, y(v)+4, `text-anchor="end"`, fmt.Sprintf("%.5g", label))
	}
	c.text((left+right)/2, bottom+40, `text-anchor="middle"`, p.X)
	c.text(-(top+bottom)/2, 18, `text-anchor="middle" transform="rotate(-90)"`, p.Y)
	for i, l := range p.Lines {
		colour := lineColours[i%len(lineColours)]
		fmt.Fprintf(c, `<polyline fill="none" stroke-width="2" stroke="%s" points="`, colour)
		for _, point := range l.Points {
			fmt.Fprintf(c, "%.1f,%.1f ", x(point[0]), y(scale(point[1])))
		}
		c.WriteString("\"/>\n")
		c.text(right+14, float64(top+10+20*i), fmt.Sprintf(`fill="%s" font-weight="bold"`, colour), l.Name)
	}
	return c.finish()
}
