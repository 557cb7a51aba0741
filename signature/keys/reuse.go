package keys

import (
	"bytes"
	"hash/maphash"
	"sync"
)

// maxReusedText bounds a table to about 1 MiB.
const maxReusedText = 1024

var textSeed = maphash.MakeSeed()

// signedTexts holds one key's latest signatures. A text says in which second it
// was made, so a popular response is signed once a second, or twice in a cold set.
type signedTexts [256]signedSet

// signedSet has several places, so that popular texts seldom push each other out.
type signedSet struct {
	mu     sync.Mutex
	hashes [setSize]uint64 // only to find the place
	next   int
	misses int // in a row; see coldAfter
	places [setSize]signedText
}

const (
	setSize = 4

	// coldAfter is the run of misses after which a set keeps a text only when it
	// comes a second time. Where all texts differ, copying them is wasted.
	coldAfter = 16
)

// form is all that a signature depends on, beside the key and the text.
type form struct {
	algorithm Algorithm
	isDER     bool
}

type signedText struct {
	form            form
	text, signature []byte
}

// signOnce signs text, unless it has just done so.
func (k *Key) signOnce(algorithm Algorithm, text []byte) ([]byte, error) {
	if len(text) > maxReusedText {
		return k.signAsymmetric(algorithm, text)
	}
	if k.signed.Load() == nil {
		k.signed.CompareAndSwap(nil, new(signedTexts))
	}
	table, hash := k.signed.Load(), maphash.Bytes(textSeed, text)
	set, wanted := &table[hash%uint64(len(table))], signedText{form: form{algorithm, k.signDER}, text: text}
	signature, isWorthKeeping := set.find(hash, &wanted)
	if signature != nil {
		return signature, nil
	}
	var err error
	wanted.signature, err = k.signAsymmetric(algorithm, text)
	if err == nil && isWorthKeeping {
		set.add(hash, &wanted)
	}
	return wanted.signature, err
}

func (s *signedSet) find(hash uint64, wanted *signedText) (signature []byte, isWorthKeeping bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range s.hashes {
		if s.hashes[i] != hash {
			continue
		}
		s.misses = 0
		if place := &s.places[i]; place.form == wanted.form && bytes.Equal(place.text, wanted.text) {
			return bytes.Clone(place.signature), false
		}
	}
	if s.misses < coldAfter {
		s.misses++
		return nil, true
	}
	s.claimPlace(hash)
	return nil, false
}

func (s *signedSet) add(hash uint64, made *signedText) {
	s.mu.Lock()
	defer s.mu.Unlock()
	place := &s.places[s.claimPlace(hash)]
	*place = signedText{made.form, append(place.text[:0], made.text...), append(place.signature[:0], made.signature...)}
}

// claimPlace returns the oldest place, which hash now leads to.
func (s *signedSet) claimPlace(hash uint64) int {
	i := s.next
	s.hashes[i], s.next = hash, (i+1)%setSize
	return i
}
