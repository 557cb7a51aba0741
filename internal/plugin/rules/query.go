package rules

import (
	"encoding/json"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

// queryKey is the key in {query.key}, or in an expression's query({'key': 'value'}).
var queryKey = regexp.MustCompile(`query\.([^}]+)\}|(?:'|\\")([^'"\\]+)(?:'|\\")\s*:`)

// queryKeysOf returns the keys that a matcher may look at.
func queryKeysOf(module string, config json.RawMessage) (keys []string) {
	var pairs url.Values
	if module == "query" && json.Unmarshal(config, &pairs) == nil {
		return slices.Collect(maps.Keys(pairs))
	}
	for _, found := range queryKey.FindAllStringSubmatch(string(config), -1) {
		keys = append(keys, found[1]+found[2])
	}
	return keys
}

// isPlainQuery reports whether applications agree with Caddy on the values of the keys.
func isPlainQuery(query string, keys []string) bool {
	pairs, err := url.ParseQuery(query)
	// Caddy's matcher gives up on a query with one bad pair, and keeps a fragment that others drop.
	if err != nil || strings.Contains(query, "#") {
		return false
	}
	for sent, values := range pairs {
		isRepeated := len(values) > 1
		if isRepeated && len(keys) == 0 { // the matcher reads the whole query
			return false
		}
		if slices.ContainsFunc(keys, func(key string) bool { return (isRepeated || key != sent) && collide(key, sent) }) {
			return false
		}
	}
	return true
}

// collide reports whether PHP, Rails or ASP.NET could let one key overwrite the other, as a[b] does a.
func collide(a, b string) bool {
	a, b = looseKey(a), looseKey(b)
	return strings.HasPrefix(a, b) || strings.HasPrefix(b, a)
}

var keyPunctuation = strings.NewReplacer(" ", "_", ".", "_", "]", "")

// looseKey ends each part of a key with a "[", and stops at a part that is empty.
func looseKey(key string) string {
	key, _, _ = strings.Cut(key, "\x00")
	key, _, _ = strings.Cut(key, "[]")
	return keyPunctuation.Replace(strings.ToLower(strings.TrimSpace(key))) + "["
}
