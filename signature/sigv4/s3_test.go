package sigv4_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"testing"
	"time"

	. "github.com/caddyhttpsignature/caddy-http-signature/internal/testkit"
	"github.com/caddyhttpsignature/caddy-http-signature/signature"
	"github.com/caddyhttpsignature/caddy-http-signature/signature/keys"
	"github.com/caddyhttpsignature/caddy-http-signature/signature/sigv4"
)

const s3Secret = "a-made-up-secret-access-key"

// opened returns all that an application gets of an upload, and how that ends.
func opened(r *http.Request, body string) (string, signature.Reason) {
	r.Body, r.ContentLength = io.NopCloser(strings.NewReader(body)), int64(len(body))
	verifier := Must(signature.NewVerifier(signature.VerifierConfig{
		Keys: keys.NewSet(Secret("AKID", s3Secret)), Schemes: []signature.Scheme{sigv4.S3{SignedPayload: true}}, Now: new(Clock).Now,
	}))
	verified, err := verifier.Verify(r.Context(), signature.NewRequest(r))
	if err == nil {
		err = verified.Open(r, nil)
	}
	var got []byte
	if err == nil {
		got, err = io.ReadAll(r.Body)
		if _, again := r.Body.Read(make([]byte, 1)); err != nil && again == io.EOF {
			panic("a failure must not turn into a clean end")
		}
	}
	return string(got), ReasonOf(nil, err)
}

func upload(size int, hasTrailer bool) (*http.Request, *ChunkSigner) {
	r := httptest.NewRequest(http.MethodPut, "/bucket/key", nil)
	return r, SignChunkedUpload(r, "AKID", s3Secret, int64(size), hasTrailer, Epoch)
}

func TestOnlyVerifiedChunksGoOnAndTheLastOnlyAtTheEnd(t *testing.T) {
	_, s := upload(6, false)
	a, b, c, last := s.Chunk("aa"), s.Chunk("bb"), s.Chunk("cc"), s.Chunk("")
	for body, want := range map[string]string{
		a + b + c + last: "aabbcc " + string(Verified),
		a + strings.Replace(b, "\nbb", "\nbx", 1) + c + last: "aa bad_signature",
		a + c + last:              "aa bad_signature",
		a + c + b + last:          "aa bad_signature",
		b + c + last:              " bad_signature",
		a + b + last:              "aabb malformed",
		a + b + c:                 "aabb malformed",
		a + b + c + last[:40]:     "aabb malformed",
		a + b + c + c + last:      "aabb malformed",
		a + b + c + last + "more": "aabb malformed",
		a + b + c + "0;chunk-signature=00\r\n\r\n": "aabb bad_signature",
		a + "2\r\nbb\r\n":                          "aa malformed",
		a + strings.Repeat("0", 5000):              "aa malformed",
	} {
		r, _ := upload(6, false)
		got, reason := opened(r, body)
		Equal(t, got+" "+string(reason), want)
	}
}

func TestAChunkHasAtMost16MiB(t *testing.T) {
	for size, want := range map[int]signature.Reason{0: Verified, 16 << 20: Verified, 16<<20 + 1: signature.BodyTooLarge} {
		r, s := upload(size, false)
		body := s.Chunk(strings.Repeat("a", size))
		if size > 0 {
			body += s.Chunk("")
		}
		_, reason := opened(r, body)
		Equal(t, reason, want)
	}
	r, _ := upload(0, false)
	_, reason := opened(r, "0;chunk-signature=00\r\n\r\n")
	Equal(t, reason, signature.BadSignature)
}

func TestASignedTrailerGoesOnAsAnUnsignedOne(t *testing.T) {
	r, s := upload(2, true)
	body := s.Chunk("aa") + s.Trailer("x-amz-checksum-crc32:B4oZ1w==")
	got, reason := opened(r, body)
	Equal(t, reason, Verified)
	Equal(t, got, "2\r\naa\r\n0\r\nx-amz-checksum-crc32:B4oZ1w==\r\n\r\n")
	Equal(t, r.Header.Get("X-Amz-Content-Sha256"), "STREAMING-UNSIGNED-PAYLOAD-TRAILER")

	r, _ = upload(2, true)
	got, reason = opened(r, strings.Replace(body, "B4oZ", "AAAA", 1))
	Equal(t, got+string(reason), "bad_signature")
}

func TestATrailerHasAtMost16Lines(t *testing.T) {
	for fields, want := range map[int]signature.Reason{15: Verified, 16: signature.Malformed} {
		r, s := upload(2, true)
		_, reason := opened(r, s.Chunk("aa")+s.Trailer(strings.TrimSpace(strings.Repeat("x-a:b\n", fields))))
		Equal(t, reason, want)
	}
}

// The example in Amazon's "Signature Calculations for the Authorization Header:
// Transferring Payload in Multiple Chunks".
func TestAmazonsChunkedExample(t *testing.T) {
	body := "10000;chunk-signature=ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648\r\n" + strings.Repeat("a", 65536) +
		"\r\n400;chunk-signature=0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497\r\n" + strings.Repeat("a", 1024) +
		"\r\n0;chunk-signature=b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9\r\n\r\n"
	r := httptest.NewRequest(http.MethodPut, "http://s3.amazonaws.com/examplebucket/chunkObject.txt", strings.NewReader(body))
	r.Header = http.Header{
		"X-Amz-Date": {"20130524T000000Z"}, "X-Amz-Storage-Class": {"REDUCED_REDUNDANCY"}, "Content-Encoding": {"aws-chunked"},
		"X-Amz-Content-Sha256": {"STREAMING-AWS4-HMAC-SHA256-PAYLOAD"}, "X-Amz-Decoded-Content-Length": {"66560"},
		"Authorization": {"AWS4-HMAC-SHA256 Credential=EXAMPLE/20130524/us-east-1/s3/aws4_request," +
			"SignedHeaders=content-encoding;content-length;host;x-amz-content-sha256;x-amz-date;x-amz-decoded-content-length;x-amz-storage-class," +
			"Signature=4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9"},
	}
	verifier := Must(signature.NewVerifier(signature.VerifierConfig{
		Keys: keys.NewSet(Secret("EXAMPLE", "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY")), Schemes: []signature.Scheme{sigv4.S3{}},
		Now: func() time.Time { return time.Date(2013, 5, 24, 0, 0, 0, 0, time.UTC) },
	}))
	Check(Must(verifier.Verify(t.Context(), signature.NewRequest(r))).Open(r, nil))
	Equal(t, string(Must(io.ReadAll(r.Body))), strings.Repeat("a", 66560))
	Equal(t, r.Header.Get("Content-Length")+r.Header.Get("Content-Encoding"), "66560")
}

func FuzzChunks(f *testing.F) {
	for _, hasTrailer := range []bool{false, true} {
		_, s := upload(4, hasTrailer)
		start := s.Chunk("ab") + s.Chunk("cd")
		spare := *s
		f.Add(hasTrailer, start+s.Chunk(""))
		f.Add(hasTrailer, start+spare.Trailer("a:b"))
	}
	f.Fuzz(func(t *testing.T, hasTrailer bool, body string) {
		r, _ := upload(4, hasTrailer)
		got, reason := opened(r, body)
		whole := map[bool]string{false: "abcd", true: "2\r\nab\r\n2\r\ncd\r\n0\r\na:b\r\n\r\n"}[hasTrailer]
		Equal(t, strings.HasPrefix(whole, got), true)
		Equal(t, strings.Contains(got, "cd"), reason == Verified)
	})
}

func TestAChunkThatIsOnlyAnnouncedTakesNoMemory(t *testing.T) {
	r, _ := upload(16<<20, false)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, reason := opened(r, "1000000;chunk-signature=00\r\n")
	runtime.ReadMemStats(&after)
	Equal(t, reason, signature.Malformed)
	Equal(t, after.TotalAlloc-before.TotalAlloc < 1<<20, true)
}

func TestACapturedHeaderBesideAnotherSignatureNamesNobody(t *testing.T) {
	r, _ := upload(2, false)
	r.Body, r.ContentLength = io.NopCloser(strings.NewReader("mine")), 4
	other := Secret("other", "another made-up secret")
	verifier := Must(signature.NewVerifier(signature.VerifierConfig{
		Keys: keys.NewSet(Secret("AKID", s3Secret), other), Schemes: []signature.Scheme{signature.Policy{}, sigv4.S3{}}, Now: new(Clock).Now,
	}))
	verified := Expect(t, verifier, Sign(signature.NewRequest(r), signature.Template{}, other), Verified)
	Equal(t, verified.Identity, "other")
	Equal(t, len(verified.Others), 0)
}
