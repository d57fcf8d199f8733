package kadt

import (
	"math"
	"time"
)

// Time is an instant, in nanoseconds since the Unix epoch. Machines read no
// clock: their driver passes the time in.
type Time int64

// Never is later than every instant.
const Never Time = math.MaxInt64

// Add returns t+d.
func (t Time) Add(d time.Duration) Time { return t + Time(d) }

// Sub returns t-earlier.
func (t Time) Sub(earlier Time) time.Duration { return time.Duration(t - earlier) }

// Due returns t in the form that [Machine.Deadline] wants.
func (t Time) Due() (Time, bool) { return t, t != Never }
