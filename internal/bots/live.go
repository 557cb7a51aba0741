package bots

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caddyhttpsignature/caddy-http-signature/internal/base/status"
	"github.com/caddyhttpsignature/caddy-http-signature/internal/config/keysource"
)

const fileCheckInterval = time.Second

// Sources say what a catalog is made of.
type Sources struct {
	WithBuiltin bool
	Names       []string // files and URLs
	RootsPEM    []byte
}

// Live is a catalog that follows its sources.
type Live struct {
	cache    *Cache
	client   *http.Client
	rootsPEM string
	followed []*keysource.Followed
	fetched  []*source

	mu      sync.Mutex
	sources []*source
	current atomic.Pointer[Catalog]
}

// source is a file or URL, and its last good copy.
type source struct {
	name string

	mu    sync.Mutex
	part  part
	hash  [sha256.Size]byte
	state status.Source
}

// Open reads the files. A URL gives what an earlier config fetched, until [Live.Follow].
func (c *Cache) Open(from Sources) (*Live, error) {
	l := &Live{cache: c, client: newClient(from.RootsPEM), rootsPEM: string(from.RootsPEM)}
	if from.WithBuiltin {
		l.sources = []*source{{name: "builtin", part: builtin()}}
		l.sources[0].state.NoteLoaded(len(builtin().bots))
	}
	for _, name := range from.Names {
		if err := l.add(name); err != nil {
			return nil, fmt.Errorf("catalog %s: %w", describe(name), err)
		}
	}
	l.rebuild()
	return l, nil
}

func (l *Live) add(name string) error {
	switch {
	case strings.HasPrefix(name, "{"):
		return errors.New("catalog takes the name of a file, or a URL")
	case keysource.IsURL(name):
		s := l.cache.catalogAt(urlKey{name, l.rootsPEM})
		l.sources, l.fetched = append(l.sources, s), append(l.fetched, s)
		return checkURL(name)
	}
	s := &source{name: name}
	l.sources = append(l.sources, s)
	followed, err := keysource.Follow(name, func(data []byte) error { return l.load(s, data, parseFile) }, func(err error) { l.fail(s, err) })
	l.followed = append(l.followed, followed)
	return err
}

// Catalog returns the catalog as it is now.
func (l *Live) Catalog() *Catalog { return l.current.Load() }

// HasURL reports whether names may yet come from the network.
func (l *Live) HasURL() bool { return len(l.fetched) > 0 }

// Follow keeps the catalog fresh, in the background, until ctx ends.
func (l *Live) Follow(ctx context.Context) {
	for _, s := range l.fetched {
		go l.followURL(ctx, s)
	}
	if len(l.followed) == 0 {
		return
	}
	go func() {
		for sleep(ctx, fileCheckInterval) {
			for _, file := range l.followed {
				file.Reload()
			}
		}
	}()
}

// Fetch gets each URL once, for a command that then exits.
func (l *Live) Fetch(ctx context.Context) error {
	for _, s := range l.fetched {
		if err := l.fetch(ctx, s); err != nil {
			return fmt.Errorf("catalog %s: %w", describe(s.name), err)
		}
	}
	return nil
}

func (l *Live) followURL(ctx context.Context, s *source) {
	for backoff := firstBackoff; ; {
		wait := refreshAfter
		if err := l.fetch(ctx, s); err == nil {
			backoff = firstBackoff
		} else if ctx.Err() == nil {
			l.fail(s, err)
			wait, backoff = backoff, min(2*backoff, time.Hour)
		}
		if !sleep(ctx, wait) {
			return
		}
	}
}

func (l *Live) fetch(ctx context.Context, s *source) error {
	data, err := fetch(ctx, l.client, s.name)
	if err != nil {
		return err
	}
	from, _ := url.Parse(s.name) // it has just been fetched
	return l.load(s, data, func(data []byte) (part, error) { return parseRemote(data, from) })
}

func (l *Live) load(s *source, data []byte, parse func([]byte) (part, error)) error {
	p, err := parse(data)
	if err != nil {
		return err
	}
	hash := sha256.Sum256(data)
	s.mu.Lock()
	isNew := hash != s.hash
	s.part, s.hash = p, hash
	s.state.NoteLoaded(len(p.bots))
	s.mu.Unlock()
	if l.Catalog() != nil {
		l.rebuild()
	}
	if isNew && p.passedOver != nil && l.cache.OnPassedOver != nil {
		l.cache.OnPassedOver(describe(s.name), p.passedOver)
	}
	return nil
}

func (l *Live) fail(s *source, err error) {
	s.mu.Lock()
	s.state.NoteFailure(err)
	s.mu.Unlock()
	l.cache.report(status.Catalog, s.name, err)
}

func (l *Live) rebuild() {
	l.mu.Lock()
	defer l.mu.Unlock()
	var parts []part
	for _, s := range l.sources {
		s.mu.Lock()
		parts = append(parts, s.part)
		s.mu.Unlock()
	}
	merged := merge(parts...)
	if before := l.current.Swap(merged); before != nil {
		l.dropLists(before, merged)
	}
}

// dropLists frees those that a catalog no longer names, since it may have new URLs every day.
func (l *Live) dropLists(before, after *Catalog) {
	isNamed := map[string]bool{}
	for _, url := range after.lists() {
		isNamed[url] = true
	}
	for _, url := range before.lists() {
		if !isNamed[url] {
			l.cache.lists.Delete(urlKey{url, l.rootsPEM})
		}
	}
}

func (c *Catalog) lists() (urls []string) {
	for _, bot := range c.Bots {
		urls = append(urls, bot.lists...)
	}
	return urls
}

// Sources describes each catalog, and each list that they name.
func (l *Live) Sources() (all []status.Source) {
	add := func(kind status.Kind, name string, mu *sync.Mutex, state *status.Source) {
		mu.Lock()
		defer mu.Unlock()
		state.Kind, state.Name = kind, describe(name)
		all = append(all, *state)
	}
	for _, s := range l.sources {
		add(status.Catalog, s.name, &s.mu, &s.state)
	}
	for _, url := range l.Catalog().lists() {
		list := l.cache.listAt(urlKey{url, l.rootsPEM}, l.client)
		add(status.List, url, &list.mu, &list.state)
	}
	return all
}

// Equal reports whether both make the same catalog.
func (s Sources) Equal(other Sources) bool {
	return s.WithBuiltin == other.WithBuiltin && slices.Equal(s.Names, other.Names) && slices.Equal(s.RootsPEM, other.RootsPEM)
}

// sleep returns false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
