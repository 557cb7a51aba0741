package httpsignature

import (
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/caddyserver/caddy/v2"
	"github.com/caddyserver/caddy/v2/modules/caddyhttp"

	"github.com/caddyhttpsignature/caddy-http-signature/internal/testkit"
	"github.com/caddyhttpsignature/caddy-http-signature/signature"
)

func arrive(target string) *http.Request {
	r := httptest.NewRequest(http.MethodGet, target, nil)
	return caddyhttp.PrepareRequest(r, caddy.NewReplacer(), httptest.NewRecorder(), &caddyhttp.Server{})
}

func verifyAsAlice(r *http.Request) {
	exchangeFor(r).noteVerified(r, &signature.Verified{Identity: "alice"})
}

func identityOf(r *http.Request) string {
	return r.Context().Value(caddy.ReplacerCtxKey).(*caddy.Replacer).ReplaceKnown("{http.signature.identity}", "")
}

func TestEndedLoanShowsNothingOfALaterRequest(t *testing.T) {
	earlier, later := arrive("/earlier"), arrive("/later")
	returned, loan := borrowExchange(earlier)
	loan.end()
	testkit.Equal(t, returned.message, nil)

	borrowExchange(later)
	verifyAsAlice(later)
	testkit.Equal(t, exchangeOf(earlier.Context()), nil)
	testkit.Equal(t, identityOf(earlier), "")
	testkit.Equal(t, identityOf(later), "alice")
}

func TestVerdictOutlastsItsLoan(t *testing.T) {
	r := arrive("/first")
	_, loan := borrowExchange(r)
	verifyAsAlice(r)
	loan.end()

	borrowExchange(arrive("/second"))
	testkit.Equal(t, identityOf(r), "alice")
	testkit.Equal(t, exchangeOf(r.Context()).message.Target, "/first")
}

func TestVerdictAfterALoanReachesPlaceholders(t *testing.T) {
	r := arrive("/")
	_, loan := borrowExchange(r)
	loan.end()
	verifyAsAlice(r)
	testkit.Equal(t, identityOf(r), "alice")
}

func TestOriginOutlastsItsLoan(t *testing.T) {
	r := arrive("http://public.example/")
	_, loan := borrowExchange(r)
	r.Host = "internal"
	loan.end()
	testkit.Equal(t, exchangeFor(r).message.Authority, "public.example")
}

func TestNothingIsBorrowedBesideAnExchange(t *testing.T) {
	r := arrive("/")
	verifyAsAlice(r)
	e, loan := borrowExchange(r)
	testkit.Equal(t, loan, nil)
	testkit.Equal(t, e.signedBy(SignedBy{"alice"}), true)
}
