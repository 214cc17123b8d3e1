package recorder

import (
	"fmt"
	"net/netip"
	"strings"
	"sync"

	"github.com/routeproof/routeproof/internal/promise/route"
)

// The elector, its producer and its consumer, and a neighbour without a recorder.
const asE, asP, asC, asN, asOrigin = 64500, 64501, 64502, 64503, 64504

var (
	one, two = netip.MustParsePrefix("198.51.100.0/24"), netip.MustParsePrefix("2001:db8:1::/48")
	three    = netip.MustParsePrefix("203.0.113.0/24")
	short    = route.Via(asP, asOrigin)
	long     = route.Via(asN, asN, asN, asOrigin)
)

const shortestPromise = `elector = 64500
window = "3s"
point = %q
producers = [64501, 64503]
[[class]]
name = "any"
otherwise = true
split_by_length = 6
[[promise]]
to = [64502]
prefer = ["any > null"]
watch = ["198.51.100.0/24"]
`

type lockedLog struct {
	sync.Mutex
	text strings.Builder
}

func (l *lockedLog) Write(p []byte) (int, error) {
	l.Lock()
	defer l.Unlock()
	return l.text.Write(p)
}

func (l *lockedLog) String() string {
	l.Lock()
	defer l.Unlock()
	return l.text.String()
}

func configText(asn uint32, host, head string, neighbours ...uint32) string {
	text := fmt.Sprintf(`role = "spider"
asn = %d
listen = "%s:18179"
status_listen = "%[2]s:18483"
state_dir = "state"
interval = "1s"
checkpoint = "3s"
ack_timeout = "2s"
%s
[verify]
every = "0s"
[alert]
feed_hold = "1s"
recover_after = "0s"
[[feed]]
type = "bmp"
shows = "received"
listen = "%[2]s:11019"
allow = ["127.0.0.0/8"]
`, asn, host, head)
	for _, other := range neighbours {
		text += fmt.Sprintf("[[neighbor]]\nasn = %d\nexports = \"bmp\"\n", other)
	}
	return text
}
