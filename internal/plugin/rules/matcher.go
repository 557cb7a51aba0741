package rules

import (
	"encoding/json"
	"fmt"
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
)

// Matcher is one of Caddy's matcher sets. It reads "not" itself, since that turns doubt around.
type Matcher struct {
	// Paths are the patterns of its path matcher, as they were written.
	Paths []string

	conditions []*condition
	negated    []Matcher
}

// Load provisions matcher sets, of which a request must match one.
func Load(ctx caddy.Context, raw caddyhttp.RawMatcherSets) ([]Matcher, error) {
	matchers := make([]Matcher, len(raw))
	for i, set := range raw {
		for module, config := range set {
			if err := matchers[i].add(ctx, module, config); err != nil {
				return nil, err
			}
		}
	}
	return matchers, nil
}

func (m *Matcher) add(ctx caddy.Context, module string, config json.RawMessage) (err error) {
	if module == "not" {
		var sets caddyhttp.RawMatcherSets
		if err := json.Unmarshal(config, &sets); err != nil {
			return fmt.Errorf("the matcher not takes a list of matcher sets: %w", err)
		}
		m.negated, err = Load(ctx, sets)
		return err
	}
	c, err := loadCondition(ctx, module, config)
	if err != nil {
		return err
	}
	m.conditions = append(m.conditions, c)
	m.Paths = append(m.Paths, c.paths...)
	return nil
}

// mayMatch is true in any doubt.
func (m *Matcher) mayMatch(r *http.Request) bool {
	for _, c := range m.conditions {
		if !c.mayMatch(r) {
			return false
		}
	}
	return !slices.ContainsFunc(m.negated, func(not Matcher) bool { return not.surelyMatches(r) })
}

// surelyMatches is false in any doubt.
func (m *Matcher) surelyMatches(r *http.Request) bool {
	for _, c := range m.conditions {
		if !c.surelyMatches(r) {
			return false
		}
	}
	return !m.excludes(r)
}

// excludes reports whether a negation may be meant for r.
func (m *Matcher) excludes(r *http.Request) bool {
	for _, c := range m.conditions {
		if c.mayNegate && !c.surelyMatches(r) {
			return true
		}
	}
	return slices.ContainsFunc(m.negated, func(not Matcher) bool { return not.mayMatch(r) })
}

// exempts takes a match in one view, but a negation must hold in all: a path that is
// not /admin as it came may be so once a prefix is stripped.
func (m *Matcher) exempts(views []*http.Request) bool {
	return slices.ContainsFunc(views, m.surelyMatches) && !slices.ContainsFunc(views, m.excludes)
}
