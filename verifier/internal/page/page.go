// Package page is the verifier's status page. It is static, and reads the status
// document as any script would.
package page

import (
	"embed"
	"net/http"
)

//go:embed index.html page.css *.js
var files embed.FS

// Handler serves the page.
func Handler() http.Handler {
	server := http.FileServerFS(files)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "default-src 'self'; img-src data:; frame-ancestors 'none'; base-uri 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-cache")
		server.ServeHTTP(w, r)
	})
}
