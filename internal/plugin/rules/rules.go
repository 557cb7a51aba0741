// Package rules says which requests a verify leaves alone, and who may make the others.
//
// Caddy's path matcher takes many spellings for one path, and an application may take
// others. So a line that restricts holds if any reading of the path matches, and one
// that exempts only if the path is spelt as the line is.
package rules

import (
	"net/http"
	"net/url"
	"slices"

	"github.com/caddyhttpsignature/caddy-http-signature/internal/plugin/hooks"
	"github.com/caddyhttpsignature/caddy-http-signature/internal/plugin/request"
	"github.com/caddyhttpsignature/caddy-http-signature/signature"
)

// views returns r as it is, and as it came if a handler has rewritten it.
func views(r *http.Request) []*http.Request {
	method, target := hooks.Original(r)
	if method == r.Method && target == r.RequestURI {
		return []*http.Request{r}
	}
	original, err := url.ParseRequestURI(target)
	if err != nil {
		original = r.URL
	}
	asItCame := withURL(r, original)
	asItCame.Method = method
	return []*http.Request{r, asItCame}
}

func withURL(r *http.Request, u *url.URL) *http.Request {
	changed := *r
	changed.URL = u
	return &changed
}

// sentPath is [url.URL.EscapedPath], which spells a path anew if it has an odd character.
func sentPath(u *url.URL) string {
	if u.RawPath != "" {
		return u.RawPath
	}
	return u.EscapedPath()
}

// Line is one allow or refuse. With no matchers it is for every request.
type Line struct {
	Matchers   []Matcher
	Identities request.Identities
}

func (l *Line) isFor(views []*http.Request) bool {
	return len(l.Matchers) == 0 || slices.ContainsFunc(l.Matchers, func(m Matcher) bool { return slices.ContainsFunc(views, m.mayMatch) })
}

// Rules are those of one verify.
type Rules struct {
	Except        []Matcher
	Allow, Refuse []Line
}

// CheckPath refuses a path that could be read two ways, where a line has a matcher.
func (rules *Rules) CheckPath(r *http.Request) *signature.Error {
	hasMatcher := func(l Line) bool { return len(l.Matchers) > 0 }
	if len(rules.Except) == 0 && !slices.ContainsFunc(rules.Allow, hasMatcher) && !slices.ContainsFunc(rules.Refuse, hasMatcher) {
		return nil
	}
	if slices.ContainsFunc(views(r), func(view *http.Request) bool { return IsAmbiguous(sentPath(view.URL)) }) {
		return signature.Errorf(signature.Malformed, "the path could be read two ways: it has a . or .. segment, or a backslash")
	}
	return nil
}

// Exempts reports whether an except line matches.
func (rules *Rules) Exempts(r *http.Request) bool {
	return slices.ContainsFunc(rules.Except, func(m Matcher) bool { return m.exempts(views(r)) })
}

// DemandsSigner reports whether an allow line matches.
func (rules *Rules) DemandsSigner(r *http.Request) bool {
	return slices.ContainsFunc(rules.Allow, func(l Line) bool { return l.isFor(views(r)) })
}

// Allows reports whether a verified signer may make the request.
func (rules *Rules) Allows(r *http.Request, verified *signature.Verified) bool {
	lacks := func(l Line) bool { return !l.Identities.HaveSigned(verified) && l.isFor(views(r)) }
	bars := func(l Line) bool { return l.Identities.HaveSigned(verified) && l.isFor(views(r)) }
	return !slices.ContainsFunc(rules.Allow, lacks) && !slices.ContainsFunc(rules.Refuse, bars)
}
