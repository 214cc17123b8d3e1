package journal

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/routeproof/routeproof/internal/promise/sign"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

func bodies(d Dir) (all []string, err error) {
	err = d.Scan(time.Time{}, epoch.AddDate(1, 0, 0), func(r Record, _ sign.Digest) error { all = append(all, string(r.Body)); return nil })
	return all, err
}

// three writes a frame for each of three records, and returns where each ends.
func three(t *testing.T) (d Dir, path string, ends []int) {
	d = Dir(t.TempDir())
	j := Must(Open(d, epoch))
	for i := range 3 {
		j.Now(epoch.Add(time.Duration(i) * time.Second))
		j.Append(1, 2, fmt.Append(nil, "record ", i))
		Check(t, j.Sync())
		ends = append(ends, segmentHeader+int(j.Written()))
	}
	Check(t, j.Close())
	return d, d.path(epoch, segmentSuffix), ends
}

func TestATornWriteLosesOnlyItself(t *testing.T) {
	d, path, ends := three(t)
	whole := Must(os.ReadFile(path))
	for size := ends[1]; size < ends[2]; size += 3 {
		// A power cut may also leave the file at its full length, with zeros.
		for _, padding := range []int{0, 4096} {
			Check(t, os.WriteFile(path, slices.Concat(whole[:size], make([]byte, padding)), 0o600))
			j := Must(Open(d, epoch))
			j.Append(1, 2, []byte("after"))
			Check(t, j.Close())
			if got := Must(bodies(d)); !slices.Equal(got, []string{"record 0", "record 1", "after"}) && !bytes.Equal(whole[size:], make([]byte, ends[2]-size)) {
				t.Fatalf("cut at %d: %q", size, got)
			}
		}
	}
}

func TestDamageIsNotTakenForATornWrite(t *testing.T) {
	d, path, ends := three(t)
	whole := Must(os.ReadFile(path))
	for at := segmentHeader; at < ends[1]; at++ {
		damaged := slices.Clone(whole)
		damaged[at] ^= 0x10
		Check(t, os.WriteFile(path, damaged, 0o600))
		if _, err := Open(d, epoch); !errors.Is(err, ErrDamaged) || !bytes.Equal(Must(os.ReadFile(path)), damaged) {
			t.Fatalf("at byte %d: %v", at, err)
		}
	}
}

func TestTimeNeverGoesBack(t *testing.T) {
	d, _, _ := three(t)
	j := Must(Open(d, epoch.Add(-time.Hour)))
	defer j.Close()
	cut := j.Cut(epoch, 0)
	if r := j.Append(1, 0, nil); !cut.Equal(epoch.Add(2*time.Second)) || !r.Time.After(cut) {
		t.Errorf("the cut is at %v, and the next record at %v", cut, r.Time)
	}
}

func TestSegmentsAreChainedFoundAndPruned(t *testing.T) {
	d := Dir(t.TempDir())
	j := Must(Open(d, epoch))
	day := func(n int) time.Time { return epoch.AddDate(0, 0, n) }
	for n := 1; n <= 6; n++ {
		j.Now(day(n).Add(-time.Hour))
		for range 2 {
			j.Append(1, 0, fmt.Append(nil, n))
			Check(t, j.Sync())
		}
		Check(t, errors.Join(j.Rotate(j.Cut(day(n), 0)), d.SaveCheckpoint(day(n), nil)))
	}
	Check(t, j.Close())
	if found := Must((&Finder{Dir: d}).At(day(3).Add(-time.Hour))); len(found) != 2 || string(found[1].Body) != "3" {
		t.Errorf("found %v", found)
	}
	Check(t, d.Prune(day(4).Add(time.Hour), 48*time.Hour))
	if checkpoints, segments := Must(d.Checkpoints()), Must(d.Segments()); !checkpoints[0].Equal(day(4)) || !segments[0].Equal(day(2)) {
		t.Errorf("kept %v and %v", checkpoints, segments)
	}
	Must(bodies(d))
	Check(t, os.Remove(d.path(day(3), segmentSuffix)))
	if _, err := bodies(d); !errors.Is(err, ErrDamaged) {
		t.Errorf("without a segment: %v", err)
	}
}

func FuzzFrame(f *testing.F) {
	frame, _ := new(packer).pack([]Record{{1, epoch, 2, []byte("body")}, {3, epoch, 0, nil}})
	f.Add(frame)
	f.Fuzz(func(t *testing.T, data []byte) {
		if len(data) < frameHeader || frameSize(data) > 1<<20 {
			return
		}
		_, _ = readFrame(bytes.NewReader(data))
		if records, err := new(unpacker).unpack(data); err == nil && len(records) > 0 {
			if again, _ := new(packer).pack(records); !intact(again) {
				t.Error("a frame does not pass its own checksum")
			}
		}
	})
}
