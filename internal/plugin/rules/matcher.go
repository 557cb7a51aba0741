package rules

import (
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Matcher is one of Caddy's matcher sets.
type Matcher struct {
	// Paths are the patterns of its path matcher, as they were written.
	Paths []string

	set      caddyhttp.MatcherSet
	spelling *regexp.Regexp

	text                               string // its JSON
	readsPath, readsQuery, readsMethod bool
	mayNegate                          bool
	// readsPlaceholder means that it sees only the path as it is, whatever reading it is given.
	readsPlaceholder bool

	// Under "not", a path exempts. So unless it is spelt as negatedSpelling, the set counts without that condition.
	negatedSpelling *regexp.Regexp
	unnegated       *Matcher
}

var (
	pathPlaceholder = regexp.MustCompile(`\{[\w.]*(path|uri|file|dir)`)
	namesQuery      = regexp.MustCompile(`"query":|[.{]query|query\(`)
	negation        = regexp.MustCompile(`"not":|!`)
)

// Load provisions matcher sets, of which a request must match one.
func Load(ctx caddy.Context, raw caddyhttp.RawMatcherSets) (_ []Matcher, err error) {
	matchers := make([]Matcher, len(raw))
	for i := 0; i < len(raw) && err == nil; i++ {
		err = matchers[i].load(ctx, raw[i])
	}
	return matchers, err
}

func (m *Matcher) load(ctx caddy.Context, set caddy.ModuleMap) error {
	_ = json.Unmarshal(set["path"], &m.Paths) // loading it reports any error
	text, _ := json.Marshal(set)              //nolint:errchkjson // it has been decoded
	m.text = string(text)
	m.spelling = exactly(m.Paths)
	m.readsPlaceholder = pathPlaceholder.MatchString(m.text)
	m.readsPath = m.readsPlaceholder || strings.Contains(m.text, "path")
	m.readsQuery = namesQuery.MatchString(m.text)
	m.readsMethod = strings.Contains(m.text, "method")
	m.mayNegate = negation.MatchString(m.text)
	negated, rest := withoutNegatedPaths(set)
	route := caddyhttp.Route{MatcherSetsRaw: caddyhttp.RawMatcherSets{set}}
	if err := route.ProvisionMatchers(ctx); err != nil {
		return err
	}
	m.set = slices.Concat(route.MatcherSets...)
	if m.negatedSpelling = exactly(negated); m.negatedSpelling == nil {
		return nil
	}
	m.unnegated = new(Matcher)
	return m.unnegated.load(ctx, rest)
}

// withoutNegatedPaths returns the patterns under "not", and the set without the conditions that have them.
func withoutNegatedPaths(set caddy.ModuleMap) (patterns []string, rest caddy.ModuleMap) {
	var conditions []caddy.ModuleMap
	_ = json.Unmarshal(set["not"], &conditions) // loading it reports any error
	conditions = slices.DeleteFunc(conditions, func(condition caddy.ModuleMap) bool {
		var paths []string
		_ = json.Unmarshal(condition["path"], &paths)
		patterns = append(patterns, paths...)
		return paths != nil
	})
	rest = maps.Clone(set)
	if patterns != nil {
		rest["not"], _ = json.Marshal(append([]caddy.ModuleMap{}, conditions...)) //nolint:errchkjson // it has been decoded
	}
	return patterns, rest
}

// cannotRead reports whether an application could find in r what the matcher would miss.
func (m *Matcher) cannotRead(r *http.Request) bool {
	if m.readsPlaceholder && (!isPlainlySpelt(sentPath(r.URL)) || len(readings(r.URL)) > 1) {
		return true
	}
	if m.readsMethod && r.Method != strings.ToUpper(r.Method) { // FastCGI, for one, is given it in upper case
		return true
	}
	return m.readsQuery && m.cannotReadQuery(r.URL.RawQuery)
}

func (m *Matcher) cannotReadQuery(query string) bool {
	pairs, err := url.ParseQuery(query)
	for key, values := range pairs {
		if len(values) > 1 && strings.Contains(m.text, key) { // applications differ on which one counts
			return true
		}
	}
	return err != nil // Caddy's matcher gives up on a query with one bad pair
}

func (m *Matcher) ask(r *http.Request, u *url.URL) (bool, error) {
	if u != r.URL {
		r = withURL(r, u)
	}
	return m.set.MatchWithError(r)
}

// mayMatch is true in any doubt.
func (m *Matcher) mayMatch(r *http.Request) bool {
	if m.cannotRead(r) || m.unnegated != nil && !m.negatedSpelling.MatchString(sentPath(r.URL)) && m.unnegated.mayMatch(r) {
		return true
	}
	return slices.ContainsFunc(append(readings(r.URL), readingsBySegment(r.URL)...), func(u *url.URL) bool {
		matches, err := m.ask(r, u)
		if !matches && err == nil && m.Paths != nil {
			matches, err = m.ask(r, withOtherEnd(u))
		}
		return matches || err != nil
	})
}

// surelyMatches is false in any doubt.
func (m *Matcher) surelyMatches(r *http.Request) bool {
	if m.cannotRead(r) || m.unnegated != nil && m.negatedSpelling.MatchString(strings.ToLower(withOtherEnd(r.URL).Path)) {
		return false
	}
	path := sentPath(r.URL)
	if m.spelling != nil && !m.spelling.MatchString(path) {
		return false
	}
	takesAnySpelling := m.readsPath && (m.spelling == nil || m.mayNegate)
	if takesAnySpelling && !isPlainlySpelt(path) {
		return false
	}
	return !slices.ContainsFunc(readings(r.URL), func(u *url.URL) bool {
		matches, err := m.ask(r, u)
		return !matches || err != nil
	})
}

// exempts takes a match in one view. A negation must hold in all: a path that is
// not /admin as it came may be once a prefix is stripped.
func (m *Matcher) exempts(views []*http.Request) bool {
	if m.mayNegate {
		return !slices.ContainsFunc(views, func(r *http.Request) bool { return !m.surelyMatches(r) })
	}
	return slices.ContainsFunc(views, m.surelyMatches)
}
