package httpsignature

import (
	"net/http"
	"sync"

	"github.com/caddyhttpsignature/caddy-http-signature/signature"
)

// loan is a pooled exchange, for a request whose first handler of ours only signs.
// Others reach the exchange through keep alone, and it then never goes back. So
// one that is used again has held no verdict, and no earlier request can see it.
type loan struct {
	origins origins // for an exchange that is made after the loan has ended

	mu     sync.Mutex // keep may be called from any goroutine
	room   *exchangeRoom
	isKept bool
}

type exchangeRoom struct {
	exchange exchange
	message  signature.Message
}

var exchangeRooms = sync.Pool{New: func() any { return new(exchangeRoom) }}

// borrowExchange is [exchangeFor], with a loan to end if r had no exchange yet.
func borrowExchange(r *http.Request) (*exchange, *loan) {
	s := slotFor(r.Context())
	if s.exchange != nil || s.loan != nil {
		return exchangeFor(r), nil
	}
	room := exchangeRooms.Get().(*exchangeRoom)
	e := &room.exchange
	e.replacer = providePlaceholders(r.Context())
	e.describe(r, &room.message)
	s.loan = &loan{origins: e.origins, room: room}
	return e, s.loan
}

// keep returns the exchange for good, or nil if it has gone back.
func (l *loan) keep() *exchange {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.room == nil {
		return nil
	}
	l.isKept = true
	return &l.room.exchange
}

// end gives the exchange back, unless it is kept.
func (l *loan) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.isKept {
		*l.room = exchangeRoom{}
		exchangeRooms.Put(l.room)
		l.room = nil
	}
}
