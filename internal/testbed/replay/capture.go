package replay

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"
)

const (
	// maxPacket is tcpdump's largest snapshot length.
	maxPacket = 262144
	// maxBlock is the limit on a pcapng block.
	maxBlock = 1 << 20
)

// A capture is a pcap or pcapng file being read.
type capture struct {
	source     gopacket.PacketDataSource
	link       layers.LinkType
	snaplen    uint32
	nanosecond bool
}

func openCapture(r io.Reader) (c *capture, err error) {
	defer recoverDamage(&err)
	in := bufio.NewReader(r)
	if magic, _ := in.Peek(2); bytes.Equal(magic, []byte{0x1f, 0x8b}) {
		unzipped, err := gzip.NewReader(in)
		if err != nil {
			return nil, err
		}
		in = bufio.NewReader(unzipped)
	}
	peeked, _ := in.Peek(4)
	switch magic := string(peeked); magic {
	case "\x0a\x0d\x0d\x0a":
		ng, err := pcapgo.NewNgReader(&blockGuard{in: in}, pcapgo.NgReaderOptions{WantMixedLinkType: true})
		return &capture{source: ng, snaplen: maxPacket, nanosecond: true}, err
	case "\xd4\xc3\xb2\xa1", "\xa1\xb2\xc3\xd4", "\x4d\x3c\xb2\xa1", "\xa1\xb2\x3c\x4d":
		classic, err := pcapgo.NewReader(in)
		if err != nil {
			return nil, err
		}
		c = &capture{source: classic, link: classic.LinkType(), snaplen: classic.Snaplen(), nanosecond: magic[0] == 0x4d || magic[3] == 0x4d}
		// Some writers exceed their own snapshot length, and a damaged one may be huge.
		classic.SetSnaplen(maxPacket)
		return c, nil
	}
	return nil, errors.New("it is not a pcap or pcapng file")
}

// recoverDamage turns pcapgo's panics on damaged files into errors.
func recoverDamage(err *error) {
	if recover() != nil {
		*err = errors.New("it is damaged")
	}
}

type packet struct {
	data []byte
	info gopacket.CaptureInfo
	link layers.LinkType
}

// next returns io.EOF only at a clean end.
func (c *capture) next() (p packet, err error) {
	defer recoverDamage(&err)
	p.data, p.info, err = c.source.ReadPacketData()
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) && p.info.CaptureLength > 0 {
		return p, errCutOff
	}
	if p.link = c.link; len(p.info.AncillaryData) > 0 {
		p.link, _ = p.info.AncillaryData[0].(layers.LinkType)
	}
	p.info.Length = max(p.info.Length, p.info.CaptureLength)
	return p, err
}

var errCutOff = errors.New("it ends in the middle of a packet")

// A blockGuard passes on whole pcapng blocks of a sane size. pcapgo trusts the
// lengths in a file, and takes a cut-off one for a clean end.
type blockGuard struct {
	in    *bufio.Reader
	order binary.ByteOrder
	block bytes.Reader
}

func (g *blockGuard) Read(p []byte) (int, error) {
	if g.block.Len() == 0 {
		if err := g.load(); err != nil {
			return 0, err
		}
	}
	return g.block.Read(p)
}

func (g *blockGuard) load() error {
	head, err := g.in.Peek(12)
	if len(head) == 0 {
		return err
	} else if err != nil {
		return errCutOff
	}
	if string(head[:4]) == "\x0a\x0d\x0d\x0a" {
		if g.order = binary.LittleEndian; head[8] == 0x1a {
			g.order = binary.BigEndian
		}
	}
	kind, size := g.order.Uint32(head), g.order.Uint32(head[4:])
	if size < 12 || size > maxBlock {
		return fmt.Errorf("it has a block of %d bytes, and the limit is %d", size, maxBlock)
	}
	block := make([]byte, size)
	if _, err := io.ReadFull(g.in, block); err != nil {
		return errCutOff
	}
	const obsolete, simple, enhanced = 2, 3, 6
	switch {
	case (kind == obsolete || kind == enhanced) && (size < 32 || g.order.Uint32(block[20:]) > size-32),
		kind == simple && (size < 16 || g.order.Uint32(block[8:]) > maxPacket):
		return errors.New("it has a packet that is longer than its block")
	}
	g.block.Reset(block)
	return nil
}

// A writer writes a pcap file like the one being read.
type writer struct {
	out     io.Writer
	from    *capture
	packets *pcapgo.Writer // nil until the header is written
	link    layers.LinkType
}

func (w *writer) start(link layers.LinkType) error {
	newWriter := pcapgo.NewWriter
	if w.from.nanosecond {
		newWriter = pcapgo.NewWriterNanos
	}
	var header bytes.Buffer
	if err := newWriter(&header).WriteFileHeader(w.from.snaplen, link); err != nil {
		return err
	}
	if link == linkCooked2 {
		binary.LittleEndian.PutUint32(header.Bytes()[20:], cooked2Number)
	}
	w.packets, w.link = newWriter(w.out), link
	_, err := header.WriteTo(w.out)
	return err
}

func (w *writer) write(p packet) error {
	if w.packets == nil {
		if err := w.start(p.link); err != nil {
			return err
		}
	}
	if p.link != w.link {
		return errors.New("a pcap file holds one link type, and this capture has several; split it by interface, or leave out --out")
	}
	return w.packets.WritePacket(p.info, p.data)
}
