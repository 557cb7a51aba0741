package rules

import (
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyhttpsignature/caddy-http-signature/internal/base/percent"
)

// IsAmbiguous reports whether servers disagree on where a path, as it was sent, leads:
// it has a dot segment in some spelling, or a backslash.
func IsAmbiguous(path string) bool {
	path = percent.Decode(percent.Decode(path)) // a proxy behind us may decode it once more
	for segment := range strings.SplitSeq(path, "/") {
		name, _, _ := strings.Cut(segment, ";")
		if name = strings.TrimFunc(name, isPadding); name == "." || name == ".." {
			return true
		}
	}
	return strings.Contains(path, `\`)
}

func isPadding(r rune) bool { return r <= ' ' }

var (
	parameters   = regexp.MustCompile(`;[^/]*`)
	escapedSlash = regexp.MustCompile(`%2[Ff]`)

	// needlessEscape is that of a letter, a digit, a slash or one of -._~
	needlessEscape = regexp.MustCompile(`(?i)%(2[d-f]|3[0-9]|[46][1-9a-f]|[57][0-9a]|5f|7e)`)
)

// readings returns u, and what applications that drop a segment's parameters, or end a
// path at an escaped delimiter, take it for.
func readings(u *url.URL) []*url.URL {
	all := []*url.URL{u}
	if end := strings.IndexAny(u.Path, "?#\x00"); end >= 0 {
		all = append(all, withPath(u, u.Path[:end]))
	}
	if strings.Contains(u.Path, ";") {
		all = append(all, withPath(u, parameters.ReplaceAllString(u.Path, "")))
	}
	return all
}

// wideReadings is for a line that restricts. One that exempts would miss too many honest requests.
func wideReadings(u *url.URL) []*url.URL {
	path := sentPath(u)
	all := append(readings(u), readingsBySegment(u, path)...)
	if !strings.HasPrefix(path, "//") {
		return all
	}
	_, rest, _ := strings.Cut(strings.TrimLeft(path, "/"), "/") // a parser of URLs takes the first segment for a host
	path = "/" + rest
	return slices.Concat(all, readings(withPath(u, percent.Decode(path))), readingsBySegment(u, path))
}

// readingsBySegment are those of routers in which an escaped slash does not end a segment.
func readingsBySegment(u *url.URL, sent string) []*url.URL {
	if !escapedSlash.MatchString(sent) {
		return nil
	}
	return readings(withPath(u, percent.Decode(escapedSlash.ReplaceAllString(sent, "%252F"))))
}

func withPath(u *url.URL, path string) *url.URL {
	changed := *u
	changed.Path, changed.RawPath = path, ""
	return &changed
}

// withOtherEnd adds a slash to the end of u's path, or takes it away.
func withOtherEnd(u *url.URL) *url.URL {
	if trimmed := strings.TrimRight(u.Path, "/"); trimmed != u.Path && trimmed != "" {
		return withPath(u, trimmed)
	}
	return withPath(u, u.Path+"/")
}

func isPlainlySpelt(path string) bool {
	return !strings.Contains(path, "//") && !needlessEscape.MatchString(path)
}

// exactly returns a pattern for paths that are spelt as the patterns of a path matcher
// are, or nil if that is known only at the time. Caddy's matcher takes any spelling.
func exactly(patterns []string) *regexp.Regexp {
	if len(patterns) == 0 || slices.ContainsFunc(patterns, func(pattern string) bool { return strings.ContainsAny(pattern, "{[?") }) {
		return nil
	}
	var choices []string
	for _, pattern := range patterns {
		for _, spelling := range []string{pattern, percent.Encode(pattern, "-._~/%!$&'()*+,;=:@")} {
			choices = append(choices, strings.ReplaceAll(regexp.QuoteMeta(spelling), `\*`, ".*"))
		}
	}
	return regexp.MustCompile("^(" + strings.Join(choices, "|") + ")$")
}
