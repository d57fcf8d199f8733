package input

import (
	"fmt"
	"math/big"
	"regexp"
	"strings"
	"time"

	"github.com/kadenza-dht/kadenza/sim"
)

var (
	wholeForm = regexp.MustCompile(`^([-+]?[0-9]{1,30}(?:\.[0-9]{1,30})?(?:[eE][0-9]{1,2})?) ?([kKMG]?|[KMG]iB)$`)
	grouped   = regexp.MustCompile(`^[0-9]{1,3}([ '\x{a0}\x{202f}][0-9]{3})+$`)
	timePart  = regexp.MustCompile(`^\s*([0-9]*\.?[0-9]+)\s*([a-zµ]+)`)
	rateUnit  = regexp.MustCompile(`(?i)(bit/s|bits?|bps|b/s)$`)
)

// Whole reads a decimal number, which may be written like 15k, 1.5M, 4MiB, 1e6 or 10_000.
func Whole(text string) (*big.Int, error) {
	digits := strings.ReplaceAll(strings.TrimSpace(text), "_", "")
	if m := grouped.FindStringSubmatch(digits); m != nil {
		digits = strings.ReplaceAll(digits, m[1][:len(m[1])-3], "")
	}
	// To some 1.000 is a thousand, and to others one.
	if m := wholeForm.FindStringSubmatch(digits); m != nil && (m[2] != "" || !strings.Contains(m[1], ".") || strings.ContainsAny(m[1], "eE")) {
		n, _ := new(big.Rat).SetString(m[1])
		n.Mul(n, big.NewRat(map[string]int64{"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9, "KiB": 1 << 10, "MiB": 1 << 20, "GiB": 1 << 30}[m[2]], 1))
		if n.IsInt() {
			return n.Num(), nil
		}
	}
	return nil, fmt.Errorf("%.40q is no whole number: want one such as 500 or 15k", text)
}

var timeUnits = map[time.Duration]string{
	time.Nanosecond: "ns", time.Microsecond: "us µs", time.Millisecond: "ms msec millisecond", time.Second: "s sec second",
	time.Minute: "m min minute", time.Hour: "h hr hour", 24 * time.Hour: "d day", 7 * 24 * time.Hour: "w week",
}

// Duration reads one such as 90s, 1h30m, "90 min" or 1d.
func Duration(text string) (time.Duration, error) {
	if d, err := time.ParseDuration(strings.ReplaceAll(text, " ", "")); err == nil {
		return d, nil
	}
	const longest = 200 * 365 * 24 * time.Hour
	var total float64
	for rest := strings.ToLower(strings.TrimSpace(text)); ; {
		m := timePart.FindStringSubmatch(rest)
		if m == nil || unitOf(m[2]) == 0 {
			return 0, fmt.Errorf("%.40q is no duration: want one with its unit, such as 90s, 15m or 3d", text)
		}
		count, _, _ := big.ParseFloat(m[1], 10, 53, big.ToNearestEven)
		value, _ := count.Float64()
		total, rest = total+value*float64(unitOf(m[2])), rest[len(m[0]):]
		switch {
		case total > float64(longest):
			return 0, fmt.Errorf("%.40q is over the limit of 200 years", text)
		case rest == "":
			return time.Duration(total), nil
		}
	}
}

func unitOf(word string) time.Duration {
	for unit, names := range timeUnits {
		for name := range strings.FieldsSeq(names) {
			if word == name || (len(name) > 1 && !strings.HasSuffix(name, "s") && word == name+"s") {
				return unit
			}
		}
	}
	return 0
}

// bitRate reads one such as 100M or "2 Mbit/s".
func bitRate(text string) (sim.BitRate, bool) {
	n, err := Whole(strings.ToUpper(rateUnit.ReplaceAllString(text, "")))
	if err != nil || !n.IsInt64() || strings.HasSuffix(text, "Bps") || strings.HasSuffix(text, "B/s") { // those may be bytes
		return 0, false
	}
	return sim.BitRate(n.Int64()), true
}

// Switch reads true, yes or on, or their opposites.
func Switch(text string) (on, ok bool) {
	on, ok = map[string]bool{"true": true, "yes": true, "on": true, "false": false, "no": false, "off": false}[strings.ToLower(text)]
	return on, ok
}
