// Package signature signs and verifies HTTP messages, by RFC 9421 and by any
// other [Scheme]. It does not need Caddy.
//
// To guard or sign a net/http server or client, start with the middleware
// package. To work on single messages, wrap one with [NewRequest] or
// [NewResponse] and hand it to a [Signer] or a [Verifier].
//
// A zero configuration is strict: a request must be signed over its method,
// authority, path, query, body and credentials, within the last five minutes,
// and each nonce passes once. Every loosening has a name, and contradictions
// fail in [NewVerifier] and [NewSigner].
//
// A verifier returns either a [Verified], whose fields are facts, or an [Error],
// whose [Reason] and detail say what to fix. It works in this order: parse,
// policy and clock, key, signature, body, replay. So a forged request costs no
// buffering and no store entry, unless its scheme signs the body itself.
//
// [Policy] and [Template] are RFC 9421's verifying and signing sides. Each other
// scheme has a package of its own below this one.
//
// # Departures from RFC 9421 in parsing
//
//   - Of a repeated label the last counts, as in any structured field.
//   - A label that lacks its other half spoils only itself, not a good neighbour.
//   - ;sf reads a field as a list, else as a dictionary, since no type is configured.
//   - A response covers a request's non-ASCII target percent-encoded. It could
//     not be answered otherwise.
//   - An empty keyid, nonce, alg or tag is [Malformed], since it would pass for absent.
//   - So is a @query-param that is not UTF-8, which would give several values one signature.
//   - x;key=a and x;key=a;sf may both be covered, which does no harm.
package signature
