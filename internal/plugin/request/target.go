package request

import (
	"net/http"

	"github.com/caddyhttpsignature/caddy-http-signature/signature"
)

// fillEmptyPath lets a matcher for / or /* see a target such as http://host?query, as the upstream will.
func fillEmptyPath(r *http.Request) {
	isTunnel := r.Method == http.MethodConnect && r.URL.RawQuery == ""
	if r.URL.Path == "" && !isTunnel {
		r.URL.Path = "/"
	}
}

// hidesPath is for a target such as x:http://host/admin. Caddy's matchers see no /admin in
// it, so no guard would run, and its proxy would then ask the upstream for that.
func hidesPath(r *http.Request) bool {
	return r.URL.Opaque != "" || r.URL.Path == "*" && r.Method != http.MethodOptions
}

func refuseTarget(w http.ResponseWriter, r *http.Request, s *State) error {
	refusal := signature.Errorf(signature.Malformed, "the request target is not a path or an absolute URL")
	s.noteRefused(r, refusal)
	s.SkipUnreadBody(w, r, false)
	refusal.WriteProblem(w)
	return nil
}
