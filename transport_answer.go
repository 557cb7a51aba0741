package httpsignature

import (
	"net/http"
	"slices"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp/reverseproxy"

	"github.com/caddyhttpsignature/caddy-http-signature/signature"
)

// ownAnswerKey names a field that no upstream could send.
const ownAnswerKey = "{" + pluginName + "}answer"

// ownAnswerError is a failure that says nothing of the upstream's health. The proxy
// would count an error against that, and a 5xx too, so a client could take the
// upstream down. It gets a stand-in response instead, which the proxy's first
// response handler turns into the real answer.
type ownAnswerError struct {
	err            error
	problem        *signature.Error // if set, it is sent in place of returning err
	upstreamStatus int              // 0 if there was no response
}

func (a *ownAnswerError) Error() string { return a.err.Error() }

func (a *ownAnswerError) standIn(req *http.Request) *http.Response {
	slotFor(req.Context()).answer = a
	return &http.Response{
		StatusCode: a.upstreamStatus, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1, Request: req,
		Header: http.Header{ownAnswerKey: {""}}, Body: http.NoBody,
	}
}

// hookOwnAnswers adds that response handler. The proxy provisions its handlers
// after its transport.
func hookOwnAnswers(ctx caddy.Context) {
	ancestors := ctx.Modules()
	for _, module := range slices.Backward(ancestors) {
		if proxy, ok := module.(*reverseproxy.Handler); ok {
			proxy.HandleResponse = slices.Insert(proxy.HandleResponse, 0, caddyhttp.ResponseHandler{
				Match:  &caddyhttp.ResponseMatcher{Headers: http.Header{ownAnswerKey: {}}},
				Routes: caddyhttp.RouteList{{Handlers: []caddyhttp.MiddlewareHandler{ownAnswerHandler{}}}},
			})
			return
		}
	}
}

type ownAnswerHandler struct{}

func (ownAnswerHandler) ServeHTTP(w http.ResponseWriter, r *http.Request, _ caddyhttp.Handler) error {
	answer := slotOf(r.Context()).answer
	if answer.upstreamStatus == 0 {
		skipUnreadBody(w, r, true)
	}
	if answer.problem == nil {
		return answer.err
	}
	answer.problem.WriteProblem(w)
	return nil
}
