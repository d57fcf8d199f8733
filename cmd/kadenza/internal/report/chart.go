package report

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

// The colours are Okabe and Ito's, which colour-blind readers can tell apart.
const (
	blue, orange, green, red, purple, sky = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
	ink, grey, faint                      = "#1b2430", "#8a94a3", "#e4e8ee"
)

// drawing is a figure, as the shapes that the page turns into SVG.
type drawing struct {
	Title, Note   string
	Width, Height float64
	Legend        []key
	Lines         []line
	Bars          []bar
	Labels        []label
}

type key struct{ Name, Colour string }

type line struct {
	Points, Colour, Dash string
	Width                float64
}

type bar struct {
	X, Y, Width, Height float64
	Colour, Tip         string
}

type label struct {
	X, Y                float64
	Text, Anchor, Class string
}

type point struct{ x, y float64 }

type series struct {
	name   string
	points []point
}

func round(v float64) float64 { return math.Round(10*v) / 10 }

func (d *drawing) line(colour string, width float64, dash string, points ...point) {
	var text strings.Builder
	for _, p := range points {
		_, _ = fmt.Fprintf(&text, "%g,%g ", round(p.x), round(p.y))
	}
	d.Lines = append(d.Lines, line{text.String(), colour, dash, width})
}

func (d *drawing) label(x, y float64, anchor, class, text string) {
	d.Labels = append(d.Labels, label{round(x), round(y), text, anchor, class})
}

// axis maps values from low to high onto pixels from start to end.
type axis struct{ low, high, step, start, end float64 }

// newAxis widens a range to round numbers.
func newAxis(low, high, start, end float64) axis {
	if high <= low {
		high = low + 1
	}
	step := math.Pow(10, math.Floor(math.Log10((high-low)/6)))
	for _, factor := range []float64{1, 2, 5, 10} {
		if (high-low)/(step*factor) <= 6 {
			step *= factor
			break
		}
	}
	return axis{math.Floor(low/step+1e-9) * step, math.Ceil(high/step-1e-9) * step, step, start, end}
}

func (a axis) at(v float64) float64 {
	return a.start + (min(v, a.high)-a.low)/(a.high-a.low)*(a.end-a.start)
}

// ticks calls mark with the place and the text of each round number.
func (a axis) ticks(mark func(at float64, text string)) {
	for v := a.low; v <= a.high+a.step/2; v += a.step {
		mark(a.at(v), strconv.FormatFloat(v, 'f', max(0, -int(math.Floor(math.Log10(a.step)))), 64))
	}
}

// plot describes a line chart.
type plot struct {
	title, note, x, y string
	// maxX, if set, ends the horizontal axis. zoom lets the vertical one start above 0.
	maxX float64
	zoom bool
}

func (p plot) lines(all ...series) *drawing {
	const width, height, left, top, bottom = 520, 270, 44, 26, 228
	d := &drawing{Title: p.title, Note: p.note, Width: width, Height: height}
	var maxX, minY, maxY float64
	if p.zoom {
		minY = 95
	}
	for _, s := range all {
		for _, pt := range s.points {
			maxX, minY, maxY = max(maxX, pt.x), min(minY, pt.y), max(maxY, pt.y)
		}
	}
	if p.maxX > 0 {
		maxX = p.maxX
	}
	x, y := newAxis(0, maxX, left, width-18), newAxis(minY, maxY, bottom, top)
	y.ticks(func(at float64, text string) {
		d.line(faint, 1, "", point{x.start, at}, point{x.end, at})
		d.label(left-8, at+4, "end", "", text)
	})
	x.ticks(func(at float64, text string) {
		d.line(grey, 1, "", point{at, bottom}, point{at, bottom + 4})
		d.label(at, bottom+18, "middle", "", text)
	})
	d.line(grey, 1, "", point{x.start, bottom}, point{x.end, bottom})
	d.label((x.start+x.end)/2, height-4, "middle", "", p.x)
	d.label(left-30, 12, "start", "", p.y)

	for i, s := range all {
		colour := []string{blue, orange, green, purple, sky, red, ink}[i%7]
		var points []point
		for _, pt := range s.points {
			if pt.x <= x.high {
				points = append(points, point{x.at(pt.x), y.at(pt.y)})
			}
		}
		d.line(colour, 2.2, "", points...)
		if len(all) > 1 {
			d.Legend = append(d.Legend, key{s.name, colour})
		}
	}
	return d
}
