// Package uptime is the clock for timing work.
package uptime

import "time"

var processStart = time.Now()

// Now reads only the monotonic clock, at half the cost of [time.Now].
func Now() time.Duration { return time.Since(processStart) }
