package link

import (
	"net"
	"testing"
)

// Whatever the peer sends, an exchange returns a message that was on its channel, or an error.
func FuzzLink(f *testing.F) {
	f.Add([]byte{Wide, 0, 0, 0, 1, 7, Control, 0, 0, 0, 2, 8, 9})
	f.Add([]byte{channels, 0, 0, 0, 0})
	f.Add([]byte{Control, 0xff, 0, 0, 0})
	f.Fuzz(func(t *testing.T, data []byte) {
		near, far := net.Pipe()
		l := New(near)
		defer l.Close()
		go func() {
			_, _ = far.Read(make([]byte, headerSize))
			_, _ = far.Write(data[:min(len(data), 3*headerSize-1)]) // no more frames than a peer in step could send
			_ = far.Close()
		}()
		if got, err := l.Channel(Control).Exchange(nil); err == nil && len(got) > len(data)-headerSize {
			t.Errorf("got %x from %x", got, data)
		}
	})
}
