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
		isPlain := len(values) == 1 && slices.Contains(keys, sent)
		if !isPlain && slices.ContainsFunc(keys, func(key string) bool { return looseKey(key) == looseKey(sent) }) {
			return false
		}
	}
	return true
}

var asUnderscores = strings.NewReplacer(" ", "_", ".", "_")

// looseKey is the same for keys that PHP, Rails or ASP.NET take for one.
func looseKey(key string) string {
	if end := strings.IndexAny(key, "[\x00"); end >= 0 {
		key = key[:end]
	}
	return asUnderscores.Replace(strings.ToLower(strings.TrimSpace(key)))
}
