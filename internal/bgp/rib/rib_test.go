package rib

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/osrg/gobgp/v4/pkg/packet/bgp"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func lines(t *testing.T, data []byte) (string, Summary, error) {
	var out strings.Builder
	s, err := Print(t.Context(), bytes.NewReader(data), &out, false)
	return out.String(), s, err
}

func TestAgreesWithBgpdump(t *testing.T) {
	Tools(t, "bgpdump")
	for _, path := range Data(t, "mrt/*") {
		if strings.HasPrefix(filepath.Base(path), "text-") {
			continue
		}
		var want strings.Builder
		for line := range strings.Lines(string(Must(exec.CommandContext(t.Context(), "bgpdump", "-q", "-m", path).Output()))) {
			switch f := strings.Split(strings.TrimSpace(line), "|"); {
			case f[2] == "W":
				fmt.Fprintf(&want, "W|%s|%s|\n", f[3], f[5])
			case f[2] == "STATE":
			case strings.HasSuffix(f[0], "_AP"):
				fmt.Fprintf(&want, "A|%s|%s|%s\n", f[3], f[5], f[7])
			default:
				fmt.Fprintf(&want, "A|%s|%s|%s\n", f[3], f[5], f[6])
			}
		}
		got, _, err := lines(t, Must(os.ReadFile(path)))
		if truncated := strings.Contains(path, "firstMB"); got != want.String() || got == "" || (err != nil) != truncated {
			t.Errorf("%s: %d bytes, want %d; error %v", path, len(got), want.Len(), err)
		}
	}
}

func TestReadsPublicBMPStreamsToTheEnd(t *testing.T) {
	for _, path := range Data(t, "bmp/*") {
		got, s, err := lines(t, Must(os.ReadFile(path)))
		// A default route here would be a path ID that was read as a prefix.
		if err != nil || s.Entries < 100 || s.Skipped == 0 || strings.Count(got, "/0|") > 20 {
			t.Errorf("%s: %+v, %v", path, s, err)
		}
	}
}

var peerAddress = []byte{192, 0, 2, 1}

func attribute(kind bgp.BGPAttrType, value []byte) []byte {
	return append([]byte{byte(bgp.PathAttrFlags[kind]), byte(kind), byte(len(value))}, value...)
}

func update(nlri []byte, attributes ...[]byte) []byte {
	all := slices.Concat(attributes...)
	body := slices.Concat([]byte{0, 0, 0, byte(len(all))}, all, nlri)
	return slices.Concat(bytes.Repeat([]byte{0xff}, 16), []byte{0, byte(19 + len(body)), 2}, body)
}

func mrtMessage(subtype byte, message []byte) []byte {
	asns := make([]byte, map[byte]int{1: 4, 4: 8, 9: 8}[subtype])
	body := slices.Concat(asns, []byte{0, 0, 0, 1}, peerAddress, peerAddress, message)
	return slices.Concat([]byte{1, 2, 3, 4, 0, 16, 0, subtype}, binary.BigEndian.AppendUint32(nil, uint32(len(body))), body)
}

func bmpMonitor(message []byte) []byte {
	body := slices.Concat(make([]byte, 22), peerAddress, make([]byte, 16), message)
	return slices.Concat([]byte{3}, binary.BigEndian.AppendUint32(nil, uint32(6+len(body))), []byte{0}, body)
}

var (
	prefix  = []byte{24, 198, 51, 100}
	withID  = append([]byte{0, 0, 0, 1}, prefix...)
	plain   = attribute(2, []byte(Path("").Add(Sequence, 64497, 4200000000)))
	example = mrtMessage(4, update(prefix, plain))
)

const exampleLine = "A|192.0.2.1|198.51.100.0/24|64497 4200000000\n"

func TestEncodings(t *testing.T) {
	asTrans := attribute(2, []byte{2, 3, 0xfb, 0xf1, 0x5b, 0xa0, 0, 7})
	for name, c := range map[string]struct {
		data []byte
		want string
	}{
		"ADD-PATH":             {mrtMessage(9, update(withID, plain)), exampleLine},
		"BMP":                  {bmpMonitor(update(prefix, plain)), exampleLine},
		"BMP, unannounced IDs": {bmpMonitor(update(withID, plain)), exampleLine},
		"BMP, a default route": {bmpMonitor(update([]byte{0}, plain)), "A|192.0.2.1|0.0.0.0/0|64497 4200000000\n"},
		"a flawed community":   {mrtMessage(4, update(prefix, attribute(8, []byte{1}), plain)), exampleLine},
		"a flawed path":        {mrtMessage(4, update(prefix, attribute(2, []byte{2, 9, 0}))), "W|192.0.2.1|198.51.100.0/24|\n"},
		"another family":       {mrtMessage(4, update(nil, plain, attribute(14, []byte{0, 1, 128, 0, 0, 1, 2, 3}))), ""},
		"AS4_PATH": {
			mrtMessage(1, update(prefix, asTrans, attribute(17, []byte(Path("").Add(Sequence, 4200000000, 7))))),
			"A|192.0.2.1|198.51.100.0/24|64497 4200000000 7\n",
		},
		"an AS4_PATH too long": {
			mrtMessage(1, update(prefix, asTrans, attribute(17, []byte(Path("").Add(Sequence, 1, 2, 3, 4))))),
			"A|192.0.2.1|198.51.100.0/24|64497 23456 7\n",
		},
		"every segment": {
			mrtMessage(4, update(prefix, attribute(2, []byte(Path("").Add(ConfedSequence, 1, 2).Add(ConfedSet, 3, 4).Add(Sequence, 5).Add(Set, 6, 7))))),
			"A|192.0.2.1|198.51.100.0/24|(1 2) [3,4] 5 {6,7}\n",
		},
	} {
		if got, _, err := lines(t, c.data); got != c.want || err != nil {
			t.Errorf("%s: %q, %v", name, got, err)
		}
	}
}

func TestDamageKeepsTheWholeRecords(t *testing.T) {
	var zipped bytes.Buffer
	z := gzip.NewWriter(&zipped)
	Must(z.Write(slices.Concat(example, example, example[:20])))
	Check(t, z.Close())
	for want, data := range map[string][]byte{
		fmt.Sprint("truncated in the record at offset ", 2*len(example)): zipped.Bytes(),
		fmt.Sprintf("at offset %d is malformed", len(example)):           slices.Concat(example, mrtMessage(4, update([]byte{24, 1, 2, 3, 99}, plain)), example),
		"and the limit is 16777216":                                      slices.Concat(example, example, []byte{0, 0, 0, 0, 0, 16, 0, 4, 0x7f, 0, 0, 0}),
	} {
		var out bytes.Buffer
		var document struct{ Entries []map[string]string }
		_, _ = Print(t.Context(), bytes.NewReader(data), &out, true)
		Check(t, json.Unmarshal(out.Bytes(), &document))
		if got, _, err := lines(t, data); got != exampleLine+exampleLine || err == nil || !strings.Contains(err.Error(), want) || len(document.Entries) != 2 {
			t.Errorf("want %q; got %q, %v", want, got, err)
		}
	}
	if _, _, err := lines(t, []byte("198.51.100.0/24 64497\n")); err == nil || !strings.Contains(err.Error(), "neither MRT") {
		t.Errorf("text: %v", err)
	}
}

func FuzzReader(f *testing.F) {
	f.Add(example)
	f.Add(bmpMonitor(update(withID, plain, attribute(14, []byte{0, 2, 1, 0, 0, 8, 32}))))
	f.Add(slices.Concat([]byte{0, 0, 0, 0, 0, 13, 0, 1, 0, 0, 0, 19, 1, 1, 1, 1, 0, 0, 0, 1, 0, 1, 1, 1, 1, 2, 2, 2, 2, 0, 7},
		[]byte{0, 0, 0, 0, 0, 13, 0, 2, 0, 0, 0, byte(18 + len(plain)), 0, 0, 0, 0}, prefix, []byte{0, 1, 0, 0, 0, 0, 0, 0, 0, byte(len(plain))}, plain))
	f.Fuzz(func(t *testing.T, data []byte) {
		got, _, _ := lines(t, data)
		for line := range strings.Lines(got) {
			if _, err := netip.ParsePrefix(strings.Split(line, "|")[2]); err != nil {
				t.Fatalf("%q: %v", line, err)
			}
		}
	})
}
