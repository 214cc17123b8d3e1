package recorder

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/evidence"
	"github.com/routeproof/routeproof/internal/promise/message"
	"github.com/routeproof/routeproof/internal/promise/recorder/routelog"
	"github.com/routeproof/routeproof/internal/promise/sign"
)

const (
	// announcementKind is a file in the format of evidence that accuses nobody.
	announcementKind = "announcement"
	maxCitations     = 1024
)

func init() {
	evidence.Register(announcementKind, func(sign.Opener, map[string][]byte) (evidence.Verdict, error) {
		return evidence.Verdict{}, errors.New("it holds a signed announcement, which is no breach; check it with \"routeproof spider announcement\"")
	})
}

// CheckAnnouncement returns what the file that a forwarding alert cites says.
func CheckAnnouncement(keys sign.Opener, file *evidence.File) (*status.Announcement, error) {
	if file.Kind != announcementKind {
		return nil, fmt.Errorf("its kind is %.40q; check it with \"routeproof spider evidence verify\"", file.Kind)
	}
	q, err := message.Excerpt(file.Items["message"]).Open(keys)
	if err != nil {
		return nil, err
	} else if q.Kind != message.Announce {
		return nil, errors.New("its message is not an announcement")
	}
	return &status.Announcement{Signer: q.From, To: q.To, Prefix: q.Prefix, Path: q.Route.Path().String(), Time: q.Time}, nil
}

// citations remembers those that were looked up, as a verifier asks again and again.
type citations struct {
	mu    sync.Mutex
	known map[citation]*status.Announcement
}

type citation struct {
	neighbour uint32
	prefix    netip.Prefix
	signed    routelog.Entry
}

// cite returns the neighbour's signed announcement of the path that a question is about, or nil.
func (r *recorder) cite(q status.Question) *status.Announcement {
	if len(q.ASPath) == 0 || len(q.Prefixes) == 0 {
		return nil
	}
	c, p := citation{neighbour: q.ASPath[0]}, r.peer(q.ASPath[0])
	if p == nil {
		return nil
	}
	r.mu.Lock()
	c.prefix, c.signed = covering(&p.account.In.Table, q.Prefixes[0])
	r.mu.Unlock()
	if !follows(c.signed.Route, q.ASPath) {
		return nil
	}
	r.citations.mu.Lock()
	defer r.citations.mu.Unlock()
	if r.citations.known == nil || len(r.citations.known) > maxCitations {
		r.citations.known = map[citation]*status.Announcement{}
	}
	a, known := r.citations.known[c]
	if !known && r.journal.Sync() == nil {
		excerpt := r.past.Quoter().Announcement(c.neighbour, c.prefix, c.signed).Excerpt(0)
		file := &evidence.File{Kind: announcementKind, Items: map[string][]byte{"message": excerpt}}
		if a, _ = CheckAnnouncement(r.keys(), file); a != nil { // one that is not in the log is not cited
			a.File = r.save(file, a.Signer, a.Time, a.Prefix)
		}
		r.citations.known[c] = a
	}
	return a
}
