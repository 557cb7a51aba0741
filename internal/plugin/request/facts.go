package request

import (
	"net/http"
	"slices"
	"strings"

	"github.com/caddyserver/caddy/v2/modules/caddyhttp"
	"go.uber.org/zap"
	"go.uber.org/zap/zapcore"

	"github.com/caddyhttpsignature/caddy-http-signature/internal/plugin/hooks"
	"github.com/caddyhttpsignature/caddy-http-signature/signature"
	"github.com/caddyhttpsignature/caddy-http-signature/signature/keys"
)

const logField = "http_signature"

// factNames are those of the placeholders, and of the fields in the access log.
var factNames = [...]string{
	"outcome", "reason", "detail", "claimed_key_id", "identity", "key_id", "scheme", "label", "tag", "algorithm",
	"bot_verdict", "bot_claimed", "bot", "bot_category",
}

// facts returns the values of factNames.
func (s *State) facts() (facts [len(factNames)]string) {
	switch v, r := s.verified, s.refusal; {
	case v != nil:
		copy(facts[:], []string{string(signature.OutcomeVerified), "", "", "", v.Identity, v.KeyID, v.Scheme, v.Label, v.Tag, string(v.Algorithm)})
	case r != nil:
		copy(facts[:], []string{string(r.Reason.Outcome()), string(r.Reason), r.Detail, r.KeyID})
	}
	if v, ofBot := s.Visitor, facts[len(facts)-4:]; v != nil {
		ofBot[0], ofBot[1] = string(v.Verdict), v.Bot.Name
		if v.Verdict.IsProof() {
			ofBot[2], ofBot[3] = v.Bot.Name, v.Bot.Category
		}
	}
	return facts
}

func (s *State) placeholder(key string) (any, bool) {
	if name, ok := strings.CutPrefix(key, "http.signature."); ok {
		if i := slices.Index(factNames[:], name); i >= 0 {
			return s.facts()[i], true
		}
	}
	return nil, false
}

// MarshalLogObject runs when the access log is written.
func (s *State) MarshalLogObject(encoder zapcore.ObjectEncoder) error {
	isUnsigned := s.verified == nil && s.refusal != nil && s.refusal.Reason == signature.NoSignature
	for i, value := range s.facts() {
		if value != "" && (factNames[i] != "detail" || !isUnsigned) { // that detail is always the same
			encoder.AddString(factNames[i], value)
		}
	}
	switch {
	case s.refusal == nil:
	case s.verified == nil && s.refusal.Reason == signature.SignerNotAllowed:
		encoder.AddString("identity", s.refusal.Identity)
	case s.verified != nil && s.isRuledOut():
		encoder.AddString("reason", string(s.refusal.Reason))
		encoder.AddString("detail", s.refusal.Detail)
	}
	if s.passedBy != "" && (s.verified == nil || s.isRuledOut()) {
		encoder.AddString("passed_by", s.passedBy)
	}
	if s.verified != nil {
		logKey(encoder, s.verified.Key())
	}
	if s.IsDuplicate {
		encoder.AddBool("duplicate", true)
	}
	return nil
}

// logKey tells apart keys that have one id. A secret's thumbprint would help to guess it.
func logKey(encoder zapcore.ObjectEncoder, key *keys.Key) {
	switch {
	case key == nil:
	case key.IsSecret():
		encoder.AddString("key_source", key.Source())
	case key.ID() != key.Thumbprint():
		encoder.AddString("key_thumbprint", key.Thumbprint())
	}
}

// isRuledOut reports whether mode report has let through what a rule would refuse, however good its signature.
func (s *State) isRuledOut() bool { return s.passedBy == ByReport && s.isByRule }

func (s *State) addToAccessLog(r *http.Request) {
	if server := hooks.Server(r); !s.isLogged && server != nil && server.Logs != nil {
		s.isLogged = true
		if extra, ok := r.Context().Value(caddyhttp.ExtraLogFieldsCtxKey).(*caddyhttp.ExtraLogFields); ok {
			extra.Set(zap.Object(logField, s))
		}
	}
}
