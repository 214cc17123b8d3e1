package setupserver

import (
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/probe/protocol"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/portal"
)

func TestAFullDiskLosesNoGrantAndStopsNoProver(t *testing.T) {
	t.Parallel()
	Kernel(t)
	dir, ctx := t.TempDir(), t.Context()
	Check(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=4m"))
	t.Cleanup(func() { Check(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	p := startAt(t, dir, "127.0.0.1:0", enrolling)
	alice := p.enrolled("alice", config.Verifier, portal.Limits{ReturnPrefixes: home.ReturnPrefixes, RateLimit: maxRateLimit})
	east, issued := p.enrolled("east", config.Prover, portal.Limits{}), []protocol.Grant{Must(alice.Grant(ctx, request))}

	filler := filepath.Join(dir, "filler")
	for err := error(nil); err == nil; {
		wantError(t, os.WriteFile(filler, make([]byte, 4<<20), 0o600), "no space left")
		var g protocol.Grant
		if g, err = alice.Grant(ctx, request); err == nil {
			issued = append(issued, g)
		} else {
			wantError(t, err, "internal fault, such as a full disk")
		}
	}
	wantError(t, p.ready(ctx), "the disk under state_dir is full")
	feed := Must(east.Feed(ctx, portal.FeedRequest{Epoch: p.store.Epoch, Installed: 1 << 62, Neighbors: []uint32{64497}}))
	if s := Must(alice.Status(ctx)); !slices.Equal(feed.Grants, issued) || len(s.Grants) != len(issued) || s.ProversOnline != 1 {
		t.Errorf("%d issued, %d fed: %+v", len(issued), len(feed.Grants), s)
	}

	Check(t, os.Remove(filler))
	Must(alice.Grant(ctx, request))
	Check(t, p.ready(ctx))
	Check(t, p.store.Verify(ctx))
}
