package api

import (
	"bytes"
	"net/http"
	"sync"
	"time"

	"github.com/kadenza-dht/kadenza/cmd/kadenza/internal/report"
)

// pageLife is how long a drawn page is served, so that many readers cost no more than one.
const pageLife = time.Second

// page is the handler of the node's own page.
type page struct {
	look func() report.Node

	mu    sync.Mutex
	html  []byte
	drawn time.Time
}

func (p *page) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	html, err := p.draw()
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Content-Security-Policy", report.LivePolicy())
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	_, _ = w.Write(html) // the client has gone
}

func (p *page) draw() ([]byte, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.drawn) < pageLife {
		return p.html, nil
	}
	var html bytes.Buffer
	if err := report.OfNode(p.look()).Write(&html); err != nil {
		return nil, err
	}
	p.html, p.drawn = html.Bytes(), time.Now()
	return p.html, nil
}
