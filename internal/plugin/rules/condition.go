package rules

import (
	"encoding/json"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// condition is one matcher of a set, and what can be told of it from its JSON.
type condition struct {
	matcher caddyhttp.MatcherSet

	paths     []string       // of a path matcher
	spelling  *regexp.Regexp // of those paths
	anyCase   *regexp.Regexp // of a path_regexp
	queryKeys []string

	readsPath, readsQuery, readsMethod, readsHost bool
	// readsPlaceholder means that it sees only the path as it is, whatever reading it is given.
	readsPlaceholder bool
	// mayNegate is for an expression with a "!".
	mayNegate bool
}

var (
	pathPlaceholder = regexp.MustCompile(`\{[\w.]*(path|uri|file|dir)`)
	namesQuery      = regexp.MustCompile(`[.{]query|query\(`)
	namesHost       = regexp.MustCompile(`request\.host|host\(`)
)

func loadCondition(ctx caddy.Context, module string, config json.RawMessage) (*condition, error) {
	route := caddyhttp.Route{MatcherSetsRaw: caddyhttp.RawMatcherSets{{module: config}}}
	if err := route.ProvisionMatchers(ctx); err != nil {
		return nil, err
	}
	text := string(config)
	c := &condition{
		matcher:          slices.Concat(route.MatcherSets...),
		readsPlaceholder: pathPlaceholder.MatchString(text),
		readsQuery:       module == "query" || namesQuery.MatchString(text),
		readsMethod:      module == "method" || strings.Contains(text, "method"),
		readsHost:        module == "host" || namesHost.MatchString(text),
		mayNegate:        module == "expression" && strings.Contains(text, "!"),
		queryKeys:        queryKeysOf(module, config),
	}
	c.readsPath = c.readsPlaceholder || strings.Contains(module+text, "path")
	var err error
	switch module {
	case "path":
		err = json.Unmarshal(config, &c.paths)
		c.spelling = exactly(c.paths)
	case "path_regexp":
		var written caddyhttp.MatchRegexp
		if err = json.Unmarshal(config, &written); err == nil {
			c.anyCase, err = regexp.Compile("(?i)" + written.Pattern)
		}
	}
	return c, err
}

// cannotRead reports whether an application could find in r what the matcher would miss.
func (c *condition) cannotRead(r *http.Request) bool {
	switch {
	case c.readsPlaceholder && (!isPlainlySpelt(sentPath(r.URL)) || len(readings(r.URL)) > 1):
		return true
	case c.readsMethod && r.Method != strings.ToUpper(r.Method): // FastCGI, for one, is given it in upper case
		return true
	case c.readsHost && !isPlainHost(r.Host):
		return true
	}
	return c.readsQuery && !isPlainQuery(r.URL.RawQuery, c.queryKeys)
}

func isPlainHost(host string) bool {
	name, _, _ := strings.Cut(host, ":")
	return name == strings.ToLower(name) && !strings.HasSuffix(name, ".")
}

func (c *condition) ask(r *http.Request, u *url.URL) (bool, error) {
	if u != r.URL {
		r = withURL(r, u)
	}
	return c.matcher.MatchWithError(r)
}

func (c *condition) mayMatch(r *http.Request) bool {
	if c.cannotRead(r) {
		return true
	}
	if c.readsMethod && r.Method == http.MethodHead && c.mayMatch(asGet(r)) { // applications run one handler for both
		return true
	}
	fits := func(u *url.URL) bool {
		matches, err := c.ask(r, u)
		return matches || err != nil || c.anyCase != nil && c.anyCase.MatchString(caddyhttp.CleanPath(u.Path, true))
	}
	if !c.readsPath {
		return fits(r.URL)
	}
	return slices.ContainsFunc(wideReadings(r.URL), func(u *url.URL) bool {
		// Under a negation, the other end of the one path that is left out would always fit.
		return fits(u) || !c.mayNegate && fits(withOtherEnd(u))
	})
}

func asGet(r *http.Request) *http.Request {
	changed := *r
	changed.Method = http.MethodGet
	return &changed
}

func (c *condition) surelyMatches(r *http.Request) bool {
	if c.cannotRead(r) || !c.takesSpelling(sentPath(r.URL)) {
		return false
	}
	return !slices.ContainsFunc(readings(r.URL), func(u *url.URL) bool {
		matches, err := c.ask(r, u)
		return !matches || err != nil
	})
}

func (c *condition) takesSpelling(path string) bool {
	if c.spelling != nil {
		return c.spelling.MatchString(path)
	}
	return !c.readsPath || isPlainlySpelt(path)
}
