// Package wildcard reads a URL that ends in /*, which stands for every identity under it.
package wildcard

import "strings"

// Is reports whether a name is such a URL.
func Is(name string) bool {
	return strings.HasPrefix(name, "https://") && strings.HasSuffix(name, "/*")
}

// Match reports whether a name is the identity, or stands for it.
func Match(name, identity string) bool {
	if !Is(name) {
		return name == identity
	}
	rest, isUnder := strings.CutPrefix(identity, strings.TrimSuffix(name, "/*"))
	return isUnder && (rest == "" || rest[0] == '/')
}
