package checker

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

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

// attach stores a file, and returns it even if the disk refuses, so that an alert still carries it.
func (o Options) attach(file *evidence.File, asn uint32, at time.Time, prefix netip.Prefix) *status.Attachment {
	name := fmt.Sprintf("AS%d-%s-%s", asn, at.UTC().Format("20060102T150405Z"), file.Kind)
	data := file.Marshal()
	path, err := o.Save(evidence.FileName(name, prefix), data)
	if err != nil {
		o.Logger.Error("store evidence; check the disk under state_dir, and verify that time again", "error", err.Error())
	}
	if len(data) > status.MaxAttachment {
		data = nil
	}
	return &status.Attachment{Path: path, Content: data}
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

// Cite returns the neighbour's signed announcement of the path that a question is about, or nil.
func (c *Checker) Cite(q status.Question) *status.Announcement {
	if len(q.ASPath) == 0 || len(q.Prefixes) == 0 {
		return nil
	}
	wanted, n := citation{neighbour: q.ASPath[0]}, c.neighbour(q.ASPath[0])
	if n == nil {
		return nil
	} else if wanted.prefix, wanted.signed = n.Covering(q.Prefixes[0]); !follows(wanted.signed.Route, q.ASPath) {
		return nil
	}
	return c.citations.find(c.o, wanted)
}

func (cs *citations) find(o Options, c citation) *status.Announcement {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	if cs.known == nil || len(cs.known) > maxCitations {
		cs.known = map[citation]*status.Announcement{}
	}
	if a, known := cs.known[c]; known {
		return a
	}
	logged, err := o.Log.Announcement(c.neighbour, c.prefix, c.signed)
	if err != nil {
		return nil
	}
	file := &evidence.File{Kind: announcementKind, Items: map[string][]byte{"message": logged.Excerpt(0)}}
	a, _ := CheckAnnouncement(o.Network.Keys(), file) // one that is not in the log is not cited
	if cs.known[c] = a; a != nil {
		a.File = o.attach(file, a.Signer, a.Time, a.Prefix)
	}
	return a
}
