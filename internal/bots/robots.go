package bots

import (
	"bytes"
	"regexp"
	"slices"
	"strings"
)

// RobotsTokens returns the names in robots.txt of the selected bots, less any that a
// bot which is not selected also goes by.
func (c *Catalog) RobotsTokens(selection Selection) (tokens []string) {
	isOthers := map[string]bool{}
	for _, bot := range c.Bots {
		if selection.has(bot) && !selection.spares(bot) {
			tokens = append(tokens, bot.robotsTokens()...)
			continue
		}
		for _, token := range bot.robotsTokens() {
			isOthers[productOf(token)] = true
		}
	}
	return slices.DeleteFunc(tokens, func(token string) bool { return isOthers[productOf(token)] })
}

func (b *Bot) robotsTokens() []string {
	if b.Robots != nil {
		return b.Robots
	}
	var tokens []string
	for _, token := range b.UserAgents {
		tokens = append(tokens, strings.TrimSuffix(token, "/"))
	}
	return tokens
}

// productOf is what a reader of robots.txt compares.
func productOf(token string) string {
	product, _, _ := strings.Cut(token, "/")
	return strings.ToLower(strings.TrimSpace(product))
}

var (
	robotsLine   = regexp.MustCompile(`[^\r\n]*(\r\n|\r|\n|$)`)
	robotsRecord = regexp.MustCompile(`(?i)[\r\n][ \t]*(user[- ]?agent|sitemap)[ \t]*:`)
)

// MergeRobots returns a site's robots.txt (RFC 9309) with everything disallowed for the
// tokens, and nothing changed for anyone else. An HTML page with no record counts as no file.
func MergeRobots(site []byte, tokens []string) []byte {
	var merged bytes.Buffer
	isRefused := map[string]bool{}
	// Ours comes first: a crawler may stop reading, and the site's last group may have no rule to end it.
	for _, token := range tokens {
		isRefused[productOf(token)] = true
		merged.WriteString("User-agent: " + token + "\n")
	}
	if len(tokens) > 0 {
		merged.WriteString("Disallow: /\n\n")
	}
	site = bytes.TrimPrefix(site, []byte("\ufeff"))
	if bytes.HasPrefix(bytes.TrimSpace(site), []byte("<")) && !robotsRecord.Match(site) {
		site = nil
	}
	hasGroup := false
	for _, line := range robotsLine.FindAllString(string(site), -1) {
		text, _, _ := strings.Cut(line, "#")
		name, value, _ := strings.Cut(text, ":")
		name = strings.ToLower(strings.TrimSpace(name))
		isAgent := name == "user-agent" || name == "useragent" || name == "user agent"
		hasGroup = hasGroup || isAgent
		switch {
		case isAgent && isRefused[productOf(value)]:
			// A bot's groups add up, so an Allow here would count. The group stays, since
			// its rules would otherwise fall to the one before it.
			merged.WriteString("User-agent: nobody # refused above:")
			line = line[len(text)-len(value):]
		case !hasGroup && name != "" && name != "sitemap" && name != "host": // it is nobody's, and must not become ours
			merged.WriteString("# ")
		}
		merged.WriteString(line)
	}
	return merged.Bytes()
}
