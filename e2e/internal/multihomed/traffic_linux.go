package multihomed

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	. "github.com/routeproof/routeproof/internal/testbed/testenv"
)

const (
	// Flows is the number of UDP flows. Their source ports count up from FirstPort.
	Flows, FirstPort = 20, 20000
	// BitRate is that of all the UDP flows, on Ethernet.
	BitRate = packetRate * 8 * (14 + 20 + 8 + payload)

	packetRate, payload, port = 500, 200, 9000
	tick                      = 40 * time.Millisecond
)

// Traffic flows from the host to the server.
type Traffic struct {
	host    *Node
	flows   []net.Conn
	pauses  atomic.Int32
	running sync.WaitGroup
}

func newTraffic(host, server *Node, ipv6 bool) *Traffic {
	t, tr := host.T, &Traffic{host: host}
	t.Cleanup(tr.running.Wait)
	var sink net.PacketConn // never read: it only keeps the server from answering with ICMP
	var listener net.Listener
	Check(t, server.Do(func() (err error) {
		if sink, err = net.ListenPacket("udp4", fmt.Sprint(":", port)); err == nil {
			listener, err = net.Listen("tcp4", fmt.Sprint(":", port))
		}
		return err
	}))
	t.Cleanup(func() { _, _ = sink.Close(), listener.Close() })
	tr.running.Go(func() { tr.drain(t.Context(), listener) })

	for i := range Flows {
		to := fmt.Sprint("198.51.100.", 10+i)
		if ipv6 {
			to = fmt.Sprintf("[2001:db8:100::%d]", 10+i)
		} else if i >= Flows*3/4 {
			to = BusyHost
		}
		tr.flows = append(tr.flows, tr.dial(&net.Dialer{LocalAddr: &net.UDPAddr{Port: FirstPort + i}}, "udp", to))
	}
	tr.running.Go(func() { tr.run(t.Context()) })
	return tr
}

func (tr *Traffic) dial(dialer *net.Dialer, network, to string) (conn net.Conn) {
	Check(tr.host.T, tr.host.Do(func() (err error) {
		conn, err = dialer.Dial(network, fmt.Sprint(to, ":", port))
		return err
	}))
	tr.host.T.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (tr *Traffic) run(ctx context.Context) {
	for ticks := time.Tick(tick); ctx.Err() == nil; <-ticks {
		if tr.pauses.Load() == 0 {
			tr.send()
		}
	}
}

// send sends a tick's packets. It draws the flow of each, so that a full queue does not always drop the same flows.
func (tr *Traffic) send() {
	packet := make([]byte, payload)
	for range packetRate * tick / time.Second {
		_, _ = tr.flows[rand.IntN(Flows)].Write(packet) // it reports the ICMP errors of an outage
	}
}

// Burst sends at eight times the usual rate, even during a pause.
func (tr *Traffic) Burst(length time.Duration) {
	for end := time.Now().Add(length); time.Now().Before(end); time.Sleep(tick / 8) {
		tr.send()
	}
}

func (tr *Traffic) drain(ctx context.Context, listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		context.AfterFunc(ctx, func() { _ = conn.Close() })
		tr.running.Go(func() { _, _ = io.Copy(io.Discard, conn) })
	}
}

// Pause stops the UDP flows.
func (tr *Traffic) Pause() (resume func()) {
	tr.pauses.Add(1)
	return func() { tr.pauses.Add(-1) }
}

// Upload opens TCP connections that use CUBIC, each of which sends up to 1 Mbit/s.
func (tr *Traffic) Upload(connections int) (stop func()) {
	dialer := &net.Dialer{Timeout: time.Minute, Control: func(_, _ string, raw syscall.RawConn) (err error) {
		_ = raw.Control(func(fd uintptr) { err = unix.SetsockoptString(int(fd), unix.IPPROTO_TCP, unix.TCP_CONGESTION, "cubic") }) // the socket is open
		return err
	}}
	var open []*net.TCPConn
	for i := range connections {
		conn := tr.dial(dialer, "tcp4", fmt.Sprint("198.51.100.", 10+i)).(*net.TCPConn)
		Check(tr.host.T, conn.SetLinger(0))
		open = append(open, conn)
		tr.running.Go(func() {
			block := make([]byte, 12_500)
			for range time.Tick(100 * time.Millisecond) {
				if _, err := conn.Write(block); err != nil {
					return
				}
			}
		})
	}
	return func() {
		for _, conn := range open {
			_ = conn.Close()
		}
	}
}
