package multihomed

import (
	"errors"
	"os"
	"sync"

	"golang.org/x/sys/unix"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

// dial joins the edge and the upstream by two tun devices, which like PPP have no link-layer header.
func (n *Network) dial() {
	near, far := n.Edge.tun(n.Upstream, "198.18.1.1", "198.18.1.2"), n.Upstream.tun(n.Edge, "198.18.1.2", "198.18.1.1")
	var relays sync.WaitGroup
	relays.Go(func() { relay(near, far) })
	relays.Go(func() { relay(far, near) })
	n.hangUp = func() {
		_, _ = near.Close(), far.Close()
		relays.Wait()
	}
	n.T.Cleanup(n.hangUp)
}

// HangUp removes the devices of a PPP uplink. Dialling again makes new ones of the same names.
func (n *Network) HangUp() (dial func()) {
	n.hangUp()
	return func() {
		n.dial()
		n.Edge.flush()
		n.Upstream.flush()
	}
}

func (n *Node) tun(other *Node, local, peer string) (device *os.File) {
	Check(n.T, n.Do(func() error {
		fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
		if err != nil {
			return err
		}
		request := Must(unix.NewIfreq("to-" + other.Name))
		request.SetUint16(unix.IFF_TUN | unix.IFF_NO_PI)
		err = unix.IoctlIfreq(fd, unix.TUNSETIFF, request)
		device = os.NewFile(uintptr(fd), "tun")
		return err
	}))
	n.assign(other, local+"/32 peer "+peer)
	return device
}

func relay(from, to *os.File) {
	packet := make([]byte, 2048)
	for {
		size, err := from.Read(packet)
		if errors.Is(err, os.ErrClosed) {
			return
		} else if err == nil {
			_, _ = to.Write(packet[:size]) // a device that is down drops it
		}
	}
}
