// Package site finds the plugin's place among a server's routes, and adds the
// hooks by which it follows a request through them.
//
// Caddy provisions a list of routes in order, clears each route's raw handlers
// as it finishes them, and compiles the list afterwards. It provisions error
// routes after the routes that they serve. So a module can tell which list it is
// in, and can still add to what comes later.
package site

import (
	"errors"
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddyhttpsignature/caddy-http-signature/signature"
)

// ErrorPath says what becomes of an error that a handler returns.
type ErrorPath int

// The paths of an error.
const (
	// Unhandled errors become an empty response with their status.
	Unhandled ErrorPath = iota
	// Handled errors reach error routes, whose first handler is the hook.
	Handled
	// Overruled errors arise in the server's error routes, and get the first error's status.
	Overruled
	// Unhooked errors may reach error routes that have no hook. Caddy compiles
	// those before it provisions named routes.
	Unhooked
)

// Attach hooks into the server and the subroutes around the module that is being
// provisioned. first sees each request before any handler does. newHook is told
// what becomes of an error in the hook's own routes.
func Attach[Hook caddyhttp.MiddlewareHandler](ctx caddy.Context, first func(*http.Request), newHook func(ErrorPath) Hook) ErrorPath {
	server, ok := ctx.Value(caddyhttp.ServerCtxKey).(*caddyhttp.Server)
	if !ok {
		return Unhandled
	}
	observe(server.Routes, first)
	path := Unhandled
	switch {
	case !HasRoutes(server.Errors):
	case isLoading(server.Routes):
		path = Handled
		addHook(server.Errors, newHook(Overruled))
	case isLoading(server.Errors.Routes):
		path = Overruled
	case isHooked[Hook](server.Errors):
		path = Handled
	default:
		path = Unhooked
	}
	for _, module := range ctx.Modules() {
		if subroute, ok := module.(*caddyhttp.Subroute); ok && subroute.Errors != nil && isLoading(subroute.Routes) {
			if !isHooked[Hook](subroute.Errors) {
				subroute.Errors.Routes = append(subroute.Errors.Routes, routeTo(backstop{}))
			}
			addHook(subroute.Errors, newHook(path))
			path = Handled
		}
	}
	return path
}

// HasRoutes reports whether there are any error routes.
func HasRoutes(config *caddyhttp.HTTPErrorConfig) bool {
	return config != nil && len(config.Routes) > 0
}

func isLoading(routes caddyhttp.RouteList) bool {
	return slices.ContainsFunc(routes, func(route caddyhttp.Route) bool { return route.HandlersRaw != nil })
}

func isHooked[Hook caddyhttp.MiddlewareHandler](config *caddyhttp.HTTPErrorConfig) bool {
	if !HasRoutes(config) || len(config.Routes[0].Handlers) == 0 {
		return false
	}
	_, ok := config.Routes[0].Handlers[0].(Hook)
	return ok
}

func addHook[Hook caddyhttp.MiddlewareHandler](config *caddyhttp.HTTPErrorConfig, hook Hook) {
	if !isHooked[Hook](config) {
		config.Routes = slices.Insert(config.Routes, 0, routeTo(hook))
	}
}

func routeTo(handler caddyhttp.MiddlewareHandler) caddyhttp.Route {
	return caddyhttp.Route{Handlers: []caddyhttp.MiddlewareHandler{handler}}
}

// backstop ends a subroute's error routes. Caddy forgets an error that none of
// them answers, and goes on to the routes after the subroute. A refusal must not.
type backstop struct{}

func (backstop) ServeHTTP(w http.ResponseWriter, r *http.Request, next caddyhttp.Handler) error {
	err, _ := r.Context().Value(caddyhttp.ErrorCtxKey).(error)
	if _, isRefusal := errors.AsType[*signature.Error](err); isRefusal {
		return err
	}
	return next.ServeHTTP(w, r)
}

// Compile is [caddyhttp.RouteList.Compile], but a terminal route ends in last too.
func Compile(routes caddyhttp.RouteList, last caddyhttp.Handler) caddyhttp.Handler {
	chain := last
	for _, route := range slices.Backward(routes) {
		if !route.Terminal {
			chain = caddyhttp.RouteList{route}.Compile(chain)
			continue
		}
		matchers, otherwise := route.MatcherSets, chain
		route.MatcherSets, route.Terminal = nil, false
		matched := caddyhttp.RouteList{route}.Compile(last)
		chain = caddyhttp.HandlerFunc(func(w http.ResponseWriter, r *http.Request) error {
			switch matches, err := matchers.AnyMatchWithError(r); {
			case err != nil:
				return err
			case matches:
				return matched.ServeHTTP(w, r)
			}
			return otherwise.ServeHTTP(w, r)
		})
	}
	return chain
}

// observer is a matcher that sees, and matches, every request.
type observer func(*http.Request)

func (see observer) MatchWithError(r *http.Request) (bool, error) {
	see(r)
	return true, nil
}

// observe puts see before every other matcher of the first route.
func observe(routes caddyhttp.RouteList, see observer) {
	if len(routes) == 0 {
		return
	}
	if len(routes[0].MatcherSets) == 0 {
		routes[0].MatcherSets = caddyhttp.MatcherSets{nil}
	}
	first := &routes[0].MatcherSets[0]
	if len(*first) > 0 {
		if _, isObserved := (*first)[0].(observer); isObserved {
			return
		}
	}
	*first = append(caddyhttp.MatcherSet{see}, *first...)
}
