package replay

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"github.com/routeproof/routeproof/internal/probe/frame"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

func readAll(data []byte) (packets []packet, err error) {
	c, err := openCapture(bytes.NewReader(data))
	for err == nil {
		var p packet
		if p, err = c.next(); err == nil {
			packets = append(packets, p)
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return packets, err
}

// eligibleAt asks gopacket, not our own parser, where an eligible packet's IP
// header is. It returns -1 for any other packet.
func eligibleAt(p packet) (offset, length int) {
	var first gopacket.Decoder = p.link
	if p.link == linkCooked2 {
		first, offset = layers.LayerTypeIPv4, 20
	}
	for _, layer := range gopacket.NewPacket(slices.Concat(p.data[offset:], make([]byte, p.info.Length-len(p.data))), first, gopacket.Default).Layers() {
		switch l := layer.(type) {
		case *layers.Ethernet, *layers.Dot1Q, *layers.LinuxSLL, *layers.MPLS, *layers.PPPoE, *layers.PPP:
			offset += len(l.LayerContents())
		case *layers.IPv4:
			if l.Flags == layers.IPv4DontFragment && l.FragOffset == 0 && l.Protocol != layers.IPProtocolAH {
				return offset, 4 * int(l.IHL)
			}
			return -1, 0
		default:
			return -1, 0
		}
	}
	return -1, 0
}

// check replays a capture, and compares each packet with its original.
func check(t *testing.T, capture []byte) Result {
	t.Helper()
	var out bytes.Buffer
	result := Must(Run(t.Context(), bytes.NewReader(capture), &out, Options{MPLS: true}))
	before, after := Must(readAll(capture)), Must(readAll(out.Bytes()))
	if len(after) != len(before) || result.Packets != uint64(len(before)) {
		t.Fatalf("%d packets in, %d out, %+v", len(before), len(after), result)
	}
	var eligible, changed uint64
	for i, in := range before {
		got, want := after[i], slices.Clone(in.data)
		if at, length := eligibleAt(in); at >= 0 {
			eligible++
			copy(want[at+4:at+6], got.data[at+4:])
			frame.IPv4(want[at : at+length]).FixChecksum()
			if !bytes.Equal(want[at+4:at+6], in.data[at+4:at+6]) {
				changed++
			}
		}
		if !bytes.Equal(got.data, want) || got.link != in.link || got.info.Length != in.info.Length || !got.info.Timestamp.Equal(in.info.Timestamp) {
			t.Fatalf("packet %d\nin   %x\ngot  %x\nwant %x", i+1, in.data, got.data, want)
		}
	}
	// A random ID may equal the old one.
	if result.Stamped != eligible || changed+min(eligible/2, 6) < eligible || result.ProbesRecognized != result.ProbesSent {
		t.Errorf("%d eligible and %d changed, but %+v", eligible, changed, result)
	}
	return result
}

func TestPublicCaptures(t *testing.T) {
	Kernel(t)
	for _, path := range Data(t, "pcap/*") {
		t.Run(filepath.Base(path), func(t *testing.T) {
			result := check(t, Must(os.ReadFile(path)))
			if t.Logf("%+v", result); result.Packets > 1000 && (result.ProbesSent < 100 || result.Coverage < 0.8) {
				t.Error("too few probes for so many packets")
			}
		})
	}
}

var epoch = time.Unix(1e9, 123456000)

// flow returns n packets of one flow, cut to 60 bytes of IP, under a link header.
func flow(link layers.LinkType, n int, gap time.Duration) (packets []packet) {
	whole := frame.UDP(netip.MustParseAddrPort("192.0.2.1:1"), netip.MustParseAddrPort("198.51.100.1:2"), 20_000)
	header := map[layers.LinkType][]byte{
		layers.LinkTypeEthernet: whole[:14],
		layers.LinkTypeLinuxSLL: {0, 0, 0, 1, 0, 6, 2, 0, 0, 0, 0, 1, 0, 0, 8, 0},
		linkCooked2:             {8, 0, 0, 0, 0, 0, 0, 2, 0, 1, 0, 6, 2, 0, 0, 0, 0, 1, 0, 0},
	}[link]
	for i := range n {
		data := slices.Concat(header, whole[14:74])
		packets = append(packets, packet{data, gopacket.CaptureInfo{Timestamp: epoch.Add(time.Duration(i) * gap), CaptureLength: len(data), Length: len(header) + 20_000}, link})
	}
	return packets
}

func asPcap(packets []packet) []byte {
	var out bytes.Buffer
	w := writer{out: &out, from: &capture{snaplen: 96}}
	for _, p := range packets {
		Must(0, w.write(p))
	}
	return out.Bytes()
}

func asPcapng(packets []packet) []byte {
	var out bytes.Buffer
	w := Must(pcapgo.NewNgWriter(&out, packets[0].link))
	for _, p := range packets {
		Must(0, w.WritePacket(p.info, p.data))
	}
	Must(0, w.Flush())
	return out.Bytes()
}

func TestFormatsAndLinkTypes(t *testing.T) {
	Kernel(t)
	var zipped bytes.Buffer
	z := gzip.NewWriter(&zipped)
	Must(z.Write(asPcapng(flow(layers.LinkTypeRaw, 1000, time.Millisecond))))
	Check(t, z.Close())
	captures := [][]byte{zipped.Bytes()}
	for _, link := range []layers.LinkType{layers.LinkTypeEthernet, layers.LinkTypeRaw, layers.LinkTypeLinuxSLL, linkCooked2} {
		captures = append(captures, asPcap(flow(link, 1000, time.Millisecond)), asPcapng(flow(link, 1000, time.Millisecond)))
	}
	for i, capture := range captures {
		if got := check(t, capture); got.Stamped != 1000 || got.Coverage != 1 || got.ProbesSent < 10 {
			t.Errorf("capture %d: %+v", i, got)
		}
	}
	if got := binary.LittleEndian.Uint32(asPcap(flow(linkCooked2, 1, 0))[20:]); got != 276 {
		t.Errorf("Linux cooked v2 is written as link type %d", got)
	}
	if slow := check(t, asPcap(flow(layers.LinkTypeRaw, 1000, 300*time.Millisecond))); slow.Coverage != 0 || slow.ProbesSent != 0 {
		t.Errorf("a flow too slow for a probe: %+v", slow)
	}
}

func TestBadFiles(t *testing.T) {
	Kernel(t)
	dir := t.TempDir()
	in, out := filepath.Join(dir, "in"), filepath.Join(dir, "out")
	packets := flow(layers.LinkTypeEthernet, 10, 0)
	classic, ng := asPcap(packets), asPcapng(packets)
	for _, c := range []struct {
		data    []byte
		want    string
		packets int
	}{
		{nil, "not a pcap or pcapng file", 0},
		{asPcap(flow(layers.LinkTypeIEEE802_11, 1, 0)), "its link type is 105", 0},
		{classic[:len(classic)-1], "after 9 packets: it ends in the middle", 9},
		{classic[:len(classic)-74], "after 9 packets: it ends in the middle", 9},
		{ng[:len(ng)-30], "after 9 packets: it ends in the middle", 9},
		{append(slices.Clone(ng), 6, 0, 0, 0, 0, 0, 0, 0x7f, 0, 0, 0, 0), "the limit is 1048576", 10},
	} {
		Check(t, errors.Join(os.WriteFile(in, c.data, 0o600), os.WriteFile(out, []byte("precious"), 0o600)))
		_, err := File(t.Context(), in, out, Options{})
		written := Must(os.ReadFile(out))
		kept, _ := readAll(written)
		if err == nil || !strings.Contains(err.Error(), c.want) || len(kept) != c.packets || c.packets == 0 && string(written) != "precious" {
			t.Errorf("want %q and %d packets; got %v and %d", c.want, c.packets, err, len(kept))
		}
	}
	if _, err := File(t.Context(), in, in, Options{}); err == nil || !strings.Contains(err.Error(), "the capture itself") {
		t.Errorf("onto itself: %v", err)
	}
}

func FuzzCapture(f *testing.F) {
	f.Add(asPcap(flow(linkCooked2, 2, 0)))
	f.Add(asPcapng(flow(layers.LinkTypeEthernet, 2, 0)))
	f.Fuzz(func(t *testing.T, data []byte) {
		packets, _ := readAll(data)
		for _, p := range packets {
			in, _, _ := toFrame(p)
			if ip := frame.FindIPv4(in); len(in) > maxFrame || len(p.data) > maxBlock || ip != nil && ip.Flow().DF != ip.DF() {
				t.Fatalf("a packet of %d bytes became a frame of %d", len(p.data), len(in))
			}
		}
	})
}
