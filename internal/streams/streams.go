// Package streams recognises messages that must not wait for their own end.
package streams

import (
	"net/http"
	"strings"
)

// Declared reports whether the header announces an event stream, gRPC, or
// incremental delivery (RFC 10036).
func Declared(h http.Header) bool {
	if flag, _, _ := strings.Cut(first(h["Incremental"]), ";"); flag == "?1" {
		return true
	}
	mediaType := first(h["Content-Type"])
	// A gRPC answer with its status in the header has no body, and must get no trailer.
	return startsWith(mediaType, "text/event-stream") ||
		startsWith(mediaType, "application/grpc") && h["Grpc-Status"] == nil
}

func first(lines []string) string {
	if len(lines) == 0 {
		return ""
	}
	return lines[0]
}

func startsWith(mediaType, prefix string) bool {
	return len(mediaType) >= len(prefix) && strings.EqualFold(mediaType[:len(prefix)], prefix)
}
