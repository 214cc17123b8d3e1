package status

import (
	"net"
	"net/http"
	"net/netip"
	"strings"
)

// Guard protects a status that is bound to loopback.
func Guard(loopback bool, mux http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// A web page can point its own name at 127.0.0.1, and would then read the routes.
		if loopback && !localHost(r.Host) {
			http.Error(w, "this status is bound to loopback; ask for it by address, or as localhost", http.StatusForbidden)
			return
		}
		mux.ServeHTTP(w, r)
	})
}

func localHost(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	_, err := netip.ParseAddr(strings.Trim(host, "[]"))
	return err == nil || strings.EqualFold(host, "localhost")
}
