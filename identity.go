package httpsignature

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"golang.org/x/net/http/httpguts"
)

// reservedFields are those that the plugin, the proxy or HTTP itself needs or rewrites.
var reservedFields = []string{
	"Connection", "Content-Digest", "Content-Length", "Host", "Keep-Alive", "Proxy-Authorization", "Signature", "Signature-Agent",
	"Signature-Input", "Te", "Trailer", "Transfer-Encoding", "Upgrade", "Via", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto",
}

func (h *Handler) provisionIdentityHeader() error {
	name := http.CanonicalHeaderKey(h.IdentityHeader)
	switch {
	case name == "":
		return nil
	case !httpguts.ValidHeaderFieldName(name):
		return errors.New("identity_header takes the name of a header field, such as X-Signer")
	case slices.Contains(reservedFields, name):
		return fmt.Errorf("identity_header cannot be %s, which has a meaning of its own: use a name such as X-Signer", name)
	}
	h.identityField = name
	return nil
}

// claimIdentityField takes a field away from the client.
func (e *exchange) claimIdentityField(r *http.Request, name string) {
	if slices.Contains(e.identityFields, name) {
		return
	}
	e.identityFields = append(e.identityFields, name)
	if r.Header[name] != nil { // a signature may cover it
		arrivalFor(r.Context()).Keep(r.Header, name)
	}
	if httpguts.HeaderValuesContainsToken(r.Header["Connection"], name) { // or a proxy would drop ours
		arrivalFor(r.Context()).Keep(r.Header, "Connection")
		tokens := strings.Split(strings.Join(r.Header["Connection"], ","), ",")
		tokens = slices.DeleteFunc(tokens, func(token string) bool { return strings.EqualFold(strings.TrimSpace(token), name) })
		r.Header["Connection"] = []string{strings.Join(tokens, ",")}
	}
	if len(r.Trailer) > 0 && r.Body != nil {
		r.Body = trailerFilter{r.Body, r.Trailer, name}
	}
	e.setIdentityFields(r)
}

func (e *exchange) setIdentityFields(r *http.Request) {
	for _, name := range e.identityFields {
		delete(r.Header, name)
		if e.verified != nil && httpguts.ValidHeaderFieldValue(e.verified.Identity) {
			r.Header[name] = []string{e.verified.Identity}
		}
	}
}

// trailerFilter removes a field from the trailer, which some servers merge into the header.
type trailerFilter struct {
	io.ReadCloser
	trailer http.Header
	name    string
}

func (f trailerFilter) Read(p []byte) (int, error) {
	n, err := f.ReadCloser.Read(p)
	if errors.Is(err, io.EOF) {
		delete(f.trailer, f.name)
	}
	return n, err
}
