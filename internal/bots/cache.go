package bots

import (
	"context"
	"net/http"
	"sync"

	"go4.org/netipx"

	"github.com/caddyhttpsignature/caddy-http-signature/internal/base/status"
	"github.com/caddyhttpsignature/caddy-http-signature/internal/config/expand"
)

// Cache holds lists, fetched catalogs and DNS answers, across reloads.
// The zero value is ready. The names that it reports have no query, which could hold a token.
type Cache struct {
	// OnFailure hears of what cannot be loaded. Any last good copy stays in use.
	OnFailure func(kind status.Kind, name string, err error)
	// OnPassedOver hears of a catalog's tokens that could be a person's.
	OnPassedOver func(name string, tokens []string)

	lists sync.Map // of *list, by urlKey

	mu       sync.Mutex
	catalogs map[urlKey]*source
	dns      map[string]*dnsCache // by resolver
}

// urlKey shares what is fetched only between configs that would accept the same servers.
type urlKey struct{ url, rootsPEM string }

// Refresh makes each list be fetched again when it is next needed.
func (c *Cache) Refresh() {
	for _, l := range c.lists.Range {
		l.(*list).markDue()
	}
}

func (c *Cache) listAt(key urlKey, client *http.Client) *list {
	if l, ok := c.lists.Load(key); ok {
		return l.(*list)
	}
	l, _ := c.lists.LoadOrStore(key, &list{fetch: func() (*netipx.IPSet, error) {
		ranges, err := fetchList(context.Background(), client, key.url)
		if err != nil {
			c.report(status.List, key.url, err)
		}
		return ranges, err
	}})
	return l.(*list)
}

func (c *Cache) catalogAt(key urlKey) *source {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.catalogs == nil {
		c.catalogs = map[urlKey]*source{}
	}
	if c.catalogs[key] == nil {
		c.catalogs[key] = &source{name: key.url}
	}
	return c.catalogs[key]
}

func (c *Cache) dnsAt(resolver string) *dnsCache {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.dns == nil {
		c.dns = map[string]*dnsCache{}
	}
	if c.dns[resolver] == nil {
		c.dns[resolver] = newDNSCache(newResolver(resolver))
	}
	return c.dns[resolver]
}

func (c *Cache) report(kind status.Kind, name string, err error) {
	if c.OnFailure != nil {
		c.OnFailure(kind, describe(name), err)
	}
}

func describe(source string) string { return status.WithoutTokens(expand.Describe(source)) }
