package report

import (
	"fmt"
	"html/template"
	"maps"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/kadenza-dht/kadenza/sim"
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
	// Bands lie behind the rest.
	Bands []bar
	// File is the drawing as an SVG file, if the page offers one.
	File     template.URL
	FileName string
}

type key struct{ Name, Colour, Dash string }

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

// series is a line of a chart, given in one of three ways.
type series struct {
	name      string
	points    []point
	sorted    []float64
	estimates []estimate
}

// estimate is a mean at the place-th value of an axis.
type estimate struct {
	place         int
	value, margin float64
	tip           string
}

// maxSeries is how many lines can be told apart.
const maxSeries = 21

func styleOf(i int, name string) key {
	return key{name, []string{blue, orange, green, purple, sky, red, ink}[i%7], []string{"", "7 4", "2 3"}[i/7%3]}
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
	// faults are marked, if the horizontal axis is in minutes.
	faults []sim.Fault
}

// The size of a chart, and the edges of its plot.
const width, height, left, right, top, bottom = 520, 270, 44, 494, 26, 228

// frame draws the vertical axis and the names of both.
func (p plot) frame(y axis) *drawing {
	d := &drawing{Title: p.title, Note: p.note, Width: width, Height: height}
	y.ticks(func(at float64, text string) {
		d.line(faint, 1, "", point{left, at}, point{right, at})
		d.label(left-4, at+4, "end", "", text)
	})
	d.line(grey, 1, "", point{left, bottom}, point{right, bottom})
	d.label((left+right)/2, height-4, "middle", "", p.x)
	d.label(left-30, 12, "start", "", p.y)
	return d
}

// bars draws counts, and marks the place of this node unless that is negative.
func (p plot) bars(counts []int, self int, name func(i int) string) *drawing {
	y, step := newAxis(0, float64(max(slices.Max(counts), 4)), bottom, top), float64(right-left)/float64(len(counts))
	d := p.frame(y)
	for i, count := range counts {
		x, end := left+step*float64(i), y.at(float64(count))
		d.Bars = append(d.Bars, bar{round(x + 0.1*step), round(end), round(0.8 * step), round(bottom - end), blue, fmt.Sprintf("%s: %d", p.y, count)})
		if text := name(i); text != "" {
			d.label(x+step/2, bottom+18, "middle", "", text)
		}
	}
	if at := left + step*(float64(self)+0.5); self >= 0 {
		d.line(red, 1.6, "5 4", point{at, top}, point{at, bottom})
		d.Legend = append(d.Legend, key{Name: "this node", Colour: red})
	}
	return d
}

// distributions is cumulative for sorted samples by name.
func (p plot) distributions(samples map[string][]float64) *drawing {
	var all []series
	for _, name := range slices.Sorted(maps.Keys(samples)) {
		all = append(all, series{name: name, sorted: samples[name]})
	}
	return p.cumulative(all)
}

// cumulative draws distributions. It leaves the slowest few off the axis, and says so.
func (p plot) cumulative(all []series) *drawing {
	for j := range all {
		s, values := &all[j], all[j].sorted
		if len(values) == 0 {
			continue
		}
		s.points = []point{{values[0], 0}}
		for i := 0; i < len(values); i += min(max(len(values)/300, 1), max(len(values)-1-i, 1)) {
			s.points = append(s.points, point{values[i], s.points[len(s.points)-1].y}, point{values[i], 100 * float64(i+1) / float64(len(values))})
		}
		p.maxX = max(p.maxX, values[(len(values)*95+99)/100-1]*1.05, values[(len(values)-1)*97/100])
	}
	end, slowest := newAxis(0, p.maxX, left, right).high, 0.0
	var beyond, count int
	for _, s := range all {
		count += len(s.sorted)
		for i := len(s.sorted) - 1; i >= 0 && s.sorted[i] > end; i-- {
			beyond, slowest = beyond+1, max(slowest, s.sorted[i])
		}
	}
	if beyond > 0 {
		p.note += fmt.Sprintf(" The tail is cut off: %d of %d took longer than the axis, up to %.0f ms.", beyond, count, slowest)
	}
	return p.lines(all...)
}

func (p plot) lines(all ...series) *drawing {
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
	x, y := newAxis(0, maxX, left, right), newAxis(minY, maxY, bottom, top)
	d := p.frame(y)
	d.markFaults(p.faults, x)
	x.ticks(func(at float64, text string) {
		d.line(grey, 1, "", point{at, bottom}, point{at, bottom + 4})
		d.label(at, bottom+18, "middle", "", text)
	})

	for i, s := range all {
		style := styleOf(i, s.name)
		var points []point
		for _, pt := range s.points {
			if pt.x <= x.high {
				points = append(points, point{x.at(pt.x), y.at(pt.y)})
			}
		}
		d.line(style.Colour, 2.2, style.Dash, points...)
		if len(all) > 1 && len(s.points) > 0 {
			d.Legend = append(d.Legend, style)
		}
	}
	if y.low > 0 {
		d.Note += " The axis does not begin at zero."
	}
	return d
}

// markFaults shades the time of each, and names it.
func (d *drawing) markFaults(faults []sim.Fault, x axis) {
	for i, f := range faults {
		if f.At.Minutes() >= x.high {
			continue
		}
		what, lasts := describeFault(f)
		from, to := x.at(f.At.Minutes()), x.at(min((f.At+f.For).Minutes(), x.high))
		d.Bands = append(d.Bands, bar{round(from), top, round(max(to-from, 2)), bottom - top, red, fmt.Sprintf("%s at %v%s", what, f.At, lasts)})
		d.label(min(from+4, right-60), bottom-6-14*float64(i%8), "start", "strong", f.Kind)
	}
}

// estimates draws means with their margins. Values that are numbers in order keep their distances.
func (p plot) estimates(values []string, all []series) *drawing {
	var maxY float64
	for _, s := range all {
		for _, e := range s.estimates {
			maxY = max(maxY, e.value+e.margin)
		}
	}
	if p.y == "%" {
		maxY = min(maxY, 100)
	}
	y, places := newAxis(0, maxY, bottom, top), placesOf(values)
	d, lastLabel := p.frame(y), math.Inf(-1)
	for i, value := range values {
		d.line(grey, 1, "", point{places[i], bottom}, point{places[i], bottom + 4})
		if text := fmt.Sprintf("%.16s", value); places[i]-letterWidth*float64(len(text))/2 > lastLabel {
			d.label(places[i], bottom+18, "middle", "", text)
			lastLabel = places[i] + letterWidth*float64(len(text))/2 + 3
		}
	}
	for i, s := range all {
		style, aside := styleOf(i, s.name), (float64(i)-float64(len(all)-1)/2)*min(4, 24/float64(len(all)))
		var points []point
		for _, e := range s.estimates {
			at := point{places[e.place] + aside, y.at(e.value)}
			points = append(points, at)
			d.line(style.Colour, 1.4, "", point{at.x, y.at(max(e.value-e.margin, 0))}, point{at.x, y.at(e.value + e.margin)})
			d.Bars = append(d.Bars, bar{round(at.x - 3), round(at.y - 3), 6, 6, style.Colour, e.tip})
		}
		d.line(style.Colour, 1.4, style.Dash, points...)
		if len(all) > 1 {
			d.Legend = append(d.Legend, style)
		}
	}
	return d
}

func placesOf(values []string) []float64 {
	places := make([]float64, len(values))
	for i, text := range values {
		number, err := strconv.ParseFloat(text, 64)
		if err != nil || math.IsInf(number, 0) || (i > 0 && !(number > places[i-1])) {
			for j := range places {
				places[j] = float64(j)
			}
			break
		}
		places[i] = number
	}
	const margin = 50
	first, last := places[0], places[len(places)-1]
	if len(places) == 1 {
		return []float64{(left + right) / 2}
	}
	for i := range places {
		places[i] = left + margin + (places[i]-first)/(last-first)*(right-left-2*margin)
	}
	return places
}
