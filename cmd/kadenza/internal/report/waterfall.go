package report

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/kadenza-dht/kadenza/internal/basic/words"
	"github.com/kadenza-dht/kadenza/sim"
)

// maxRows bounds the requests that a waterfall draws.
const maxRows = 200

func millis(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

// waterfall draws who was asked when and who stalled, under a curve of how the
// distance fell.
func waterfall(title string, t *sim.Trace) *drawing {
	const width, left, curveTop, curveBottom, rowsTop = 1080, 170, 26, 106, 150
	exchanges, row := t.Exchanges[:min(len(t.Exchanges), maxRows)], 12.0
	if len(exchanges) > 70 {
		row = 5 // too many to name
	}
	bottom := rowsTop + row*float64(len(exchanges)) + 4
	d := &drawing{Title: title, Note: Describe(t), Width: width, Height: bottom + 40}
	if len(exchanges) < len(t.Exchanges) {
		d.Note += fmt.Sprintf(". The first %d are drawn", maxRows)
	}

	// The axis ends soon after the return: a dead peer would stretch it fivefold.
	end := millis(t.Latency) * 1.15
	for _, e := range exchanges {
		if e.Outcome == "replied" && (!t.Returned || e.Ended < 2*t.Latency) {
			end = max(end, millis(e.Ended))
		}
	}
	x := newAxis(0, end, left, width-24)
	x.ticks(func(at float64, text string) {
		d.line(faint, 1, "", point{at, curveTop}, point{at, bottom})
		d.label(at, bottom+16, "middle", "", text)
	})
	d.label((x.start+x.end)/2, bottom+34, "middle", "", "milliseconds")
	d.noteCut(exchanges, x.high)
	if t.Purpose == "" || t.Target.Preimage != "" {
		d.distanceCurve(exchanges, x, curveBottom, curveTop)
	}

	d.label(left-56, rowsTop-8, "end", "", "peer")
	d.label(left-10, rowsTop-8, "end", "", "bits")
	for i, e := range exchanges {
		y, kind, id := rowsTop+row*float64(i), classify(&e, t), e.Peer.String()
		if !slices.Contains(d.Legend, kind) {
			d.Legend = append(d.Legend, kind)
		}
		from, to, tip := x.at(millis(e.Sent)), x.end, "no outcome"
		if e.Outcome != "" {
			to, tip = x.at(millis(e.Ended)), fmt.Sprintf("%s after %.0f ms", e.Outcome, millis(e.Ended-e.Sent))
		}
		d.Bars = append(d.Bars, bar{round(from), y, round(max(to-from, 2)), round(0.72 * row), kind.Colour, fmt.Sprintf("%s to %s: %s", e.Request, id, tip)})
		if row > 10 {
			d.label(left-56, y+8, "end", "id", "…"+id[max(len(id)-8, 0):])
		}
		if row > 10 && t.Target.Preimage != "" {
			d.label(left-10, y+8, "end", "id", fmt.Sprint(e.Shared))
		}
	}
	slices.SortFunc(d.Legend, func(a, b key) int { return strings.Compare(a.Name, b.Name) })
	if at := x.at(millis(t.Latency)); t.Returned && t.Purpose == "" {
		d.line(ink, 1.4, "5 4", point{at, curveTop - 6}, point{at, bottom})
		d.label(at, curveTop-12, "middle", "strong", fmt.Sprintf("returns at %.0f ms", millis(t.Latency)))
	}
	return d
}

// noteCut says how many requests go on past the end of the axis.
func (d *drawing) noteCut(exchanges []sim.Exchange, end float64) {
	var cut int
	for _, e := range exchanges {
		if e.Outcome == "" || millis(e.Ended) > end {
			cut++
		}
	}
	if cut > 0 {
		d.Note += fmt.Sprintf(". The axis cuts off %s that had not ended", words.Count(cut, "request"))
	}
}

func classify(e *sim.Exchange, t *sim.Trace) key {
	open := e.Outcome == ""
	openSinceLate := open && e.Sent > t.Latency/2
	failedSlowly := e.Outcome != "replied" && e.Ended-e.Sent > time.Second
	switch {
	case e.Outcome == "aborted" || openSinceLate:
		return key{Name: "no longer needed", Colour: "#c3cad4"}
	case open || failedSlowly:
		return key{Name: "stalled", Colour: orange}
	case e.Outcome != "replied":
		return key{Name: "failed", Colour: red}
	case e.Request == "PUT_VALUE" || e.Request == "ADD_PROVIDER":
		return key{Name: "write confirmed", Colour: green}
	case strings.HasSuffix(e.Request, "nearby"):
		return key{Name: "asked about the edge", Colour: purple}
	case t.Returned && e.Ended > t.Latency:
		return key{Name: "answered after the return", Colour: sky}
	default:
		return key{Name: "answered", Colour: blue}
	}
}

// distanceCurve draws the closest peer that has answered, by its shared bits. Each
// bit halves the distance, so more bits are drawn lower.
func (d *drawing) distanceCurve(exchanges []sim.Exchange, x axis, bottom, top float64) {
	const target = 64 // only the target itself shares more
	replies := slices.DeleteFunc(slices.Clone(exchanges), func(e sim.Exchange) bool {
		return e.Outcome != "replied" || e.Shared > target || millis(e.Ended) > x.high
	})
	if len(replies) == 0 {
		return
	}
	slices.SortStableFunc(replies, func(a, b sim.Exchange) int { return cmp.Compare(a.Ended, b.Ended) })
	most := slices.MaxFunc(replies, func(a, b sim.Exchange) int { return a.Shared - b.Shared }).Shared
	y, best := axis{low: 0, high: float64(max(most, 1)), start: top + 8, end: bottom}, -1
	var points []point
	for _, e := range replies {
		if at := x.at(millis(e.Ended)); e.Shared > best {
			if best >= 0 {
				points = append(points, point{at, y.at(float64(best))})
			}
			best, points = e.Shared, append(points, point{at, y.at(float64(e.Shared))})
		}
	}
	d.line(ink, 2, "", append(points, point{x.end, y.at(float64(best))})...)
	d.label(points[0].x-6, points[0].y+4, "end", "strong", fmt.Sprint(replies[0].Shared))
	d.label(x.end, y.at(float64(best))+16, "end", "strong", words.Count(best, "bit")+" shared")
	for i, text := range []string{"Distance to the key", "of the closest peer", "that has answered"} {
		d.label(x.start-24, top+30+15*float64(i), "end", "", text)
	}
}
