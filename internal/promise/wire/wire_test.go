package wire

import (
	"bytes"
	"encoding/hex"
	"net/netip"
	"strings"
	"testing"
)

func TestEncodings(t *testing.T) {
	for text, want := range map[string]string{"0.0.0.0/0": "00", "198.51.100.0/22": "16c63364", "::/0": "40", "2001:db8::/32": "6020010db8", "": "ff"} {
		p, _ := netip.ParsePrefix(text)
		data := AppendPrefix(nil, p)
		if r := NewReader(data); hex.EncodeToString(data) != want || r.OptionalPrefix() != p || r.End() != nil {
			t.Errorf("%q is %x, want %s (%v)", text, data, want, r.Err())
		}
	}
}

func TestRefusals(t *testing.T) {
	for _, c := range []struct {
		data string
		read func(*Reader)
		want string
	}{
		{"8000", func(r *Reader) { r.Uint32() }, "malformed"},
		{"80", func(r *Reader) { r.Uint32() }, "truncated"},
		{"8080808010", func(r *Reader) { r.Uint32() }, "limit"},
		{"0100", func(r *Reader) { r.Bool() }, "1 bytes too many"},
		{"16c63365", func(r *Reader) { r.Prefix() }, "malformed"},
		{"21c633640000", func(r *Reader) { r.Prefix() }, "malformed"},
		{"ff", func(r *Reader) { r.Prefix() }, "missing"},
		{"021b5b", func(r *Reader) { r.Name(9) }, "printable"},
		{"ffffffff0701", func(r *Reader) { List(r, 1<<31-1, (*Reader).Hash) }, "truncated"},
	} {
		data, _ := hex.DecodeString(c.data)
		r := NewReader(data)
		if c.read(r); r.End() == nil || !strings.Contains(r.Err().Error(), c.want) {
			t.Errorf("%s gives %v, want %q", c.data, r.Err(), c.want)
		}
	}
}

// Whatever is read has no other encoding.
func FuzzReader(f *testing.F) {
	f.Add([]byte("\x16\xc6\x33\x64\x80\x01\x02ab\x01\x05"))
	f.Fuzz(func(t *testing.T, data []byte) {
		r := NewReader(data)
		again := AppendTime(AppendBool(AppendBlob(AppendUint(AppendPrefix(nil, r.OptionalPrefix()), r.Uint32()), r.Blob(99)), r.Bool()), r.Time())
		if r.End() == nil && !bytes.Equal(again, data) {
			t.Fatalf("%x is written back as %x", data, again)
		}
	})
}
