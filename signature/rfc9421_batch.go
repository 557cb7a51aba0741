package signature

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/caddyhttpsignature/caddy-http-signature/signature/internal/batch"
	"github.com/caddyhttpsignature/caddy-http-signature/signature/keys"
)

const batchPrefix = "batch-"

// batchAlgorithms leave out HMAC, which is as quick as a leaf.
var batchAlgorithms = slices.DeleteFunc(keys.Algorithms(), func(a keys.Algorithm) bool { return a == keys.HMACSHA256 })

// batchQueues has a signer's queue for its present key. An earlier key's lives on only while it has texts.
type batchQueues struct {
	mu    sync.Mutex
	key   [2]string
	queue *batch.Queue
}

// of is safe on nil, for a template that is used with no signer.
func (b *batchQueues) of(key *keys.Key, algorithm keys.Algorithm) *batch.Queue {
	if b == nil {
		return new(batch.Queue)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if name := [2]string{key.Thumbprint(), string(algorithm)}; name != b.key {
		b.key, b.queue = name, new(batch.Queue)
	}
	return b.queue
}

func rootSigner(key *keys.Key, algorithm keys.Algorithm) func([]byte) ([]byte, error) {
	return func(text []byte) ([]byte, error) { return key.Sign(algorithm, text) }
}

// SignBatch signs messages with one signature for each 1,024 of them, as
// [Template.Batch] describes. The signer's scheme must be a template with Batch set.
// If it fails, none should be sent.
func (s *Signer) SignBatch(ctx context.Context, messages []*Message) error {
	template, ok := s.config.Scheme.(Template)
	if !ok || !template.Batch {
		return errors.New("SignBatch needs a Template with Batch set")
	}
	var due []*Message
	for _, m := range messages {
		needsOne, err := s.takeUp(m)
		if err != nil {
			return err
		}
		if needsOne {
			due = append(due, m)
		}
	}
	for part := range slices.Chunk(due, batch.MaxLeaves) {
		if err := s.withKeys(ctx, func(key *keys.Key, now time.Time) error { return template.signAll(part, key, now) }); err != nil {
			return err
		}
	}
	return nil
}

func (t *Template) signAll(messages []*Message, key *keys.Key, now time.Time) error {
	drafts, leaves, parameters := make([]draft, len(messages)), make([]batch.Leaf, len(messages)), make([][]byte, len(messages))
	algorithm := templateTraits.AlgorithmFor(key)
	for i, m := range messages {
		drafts[i].m = m
		base, paramsAt, err := drafts[i].write(nil, t, key, t.algorithmName(algorithm), now)
		if err != nil {
			return err
		}
		leaves[i], parameters[i] = batch.NewLeaf(base), base[paramsAt:]
	}
	tree, err := batch.Sign(leaves, rootSigner(key, algorithm))
	for i := 0; i < len(drafts) && err == nil; i++ {
		err = drafts[i].attach(parameters[i], tree.Value(i))
	}
	return err
}

// acceptBatch leaves any other algorithm's name as it is, to be refused.
func (c *Claim) acceptBatch() {
	name, isBatch := strings.CutPrefix(string(c.Algorithm), batchPrefix)
	if isBatch && slices.Contains(batchAlgorithms, keys.Algorithm(name)) {
		c.Algorithm, c.isBatch = keys.Algorithm(name), true
	}
}

// verifyInBatch checks a root's signature once, since a key remembers the checks that passed.
func verifyInBatch(key *keys.Key, algorithm keys.Algorithm, text, value []byte) error {
	rootText, signature, ok := batch.Open(text, value)
	if !ok {
		return keys.ErrBadSignature
	}
	return key.Verify(algorithm, rootText, signature)
}
