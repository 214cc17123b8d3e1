package server_test

import (
	"bytes"
	"crypto/subtle"
	"crypto/tls"
	"crypto/x509"
	"encoding/binary"
	"fmt"
	"io"
	"maps"
	"math"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/routeproof/routeproof/internal/exchange/client"
	"github.com/routeproof/routeproof/internal/exchange/link"
	"github.com/routeproof/routeproof/internal/exchange/policy"
	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/exchange/wire"
	"github.com/routeproof/routeproof/internal/ops/config"
	. "github.com/routeproof/routeproof/internal/testbed/testenv"
	"github.com/routeproof/routeproof/internal/trust/pki"
)

// A transcript is every message that the servers send or get, inside TLS, by stream.
type transcript struct {
	mu      sync.Mutex
	streams map[string][][]byte
}

func (tr *transcript) take() map[string][][]byte {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	taken := tr.streams
	tr.streams = map[string][][]byte{}
	return taken
}

func (tr *transcript) relay(name string, from, to net.Conn, betweenServers bool) {
	defer to.Close()
	for {
		stream, message := name, make([]byte, 5)
		if betweenServers {
			if _, err := io.ReadFull(from, message); err != nil {
				return
			}
			stream, message = fmt.Sprint(name, " channel ", message[0]), append(message, make([]byte, binary.BigEndian.Uint32(message[1:]))...)
			if _, err := io.ReadFull(from, message[5:]); err != nil {
				return
			}
		} else if f, err := wire.Read(from, wire.MaxFromServer); err != nil {
			return
		} else if message = f.Append(nil); f.Kind == wire.Keepalive {
			continue
		}
		tr.mu.Lock()
		tr.streams[stream] = append(tr.streams[stream], message)
		tr.mu.Unlock()
		_, _ = to.Write(message)
	}
}

// tap stands before one of the test's servers, with the keys of both ends, and returns its own address.
func (tr *transcript) tap(t *testing.T, x *exchange, i int) string {
	keys := append(slices.Clone(x.keys), x.settings[1].Identity)
	l := Must(tls.Listen("tcp", "127.0.0.1:0", x.settings[i].Identity.Mutual(func(*x509.Certificate) error { return nil })))
	t.Cleanup(func() { _ = l.Close() })
	target := x.remotes[i]
	go func() {
		for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
			near := conn.(*tls.Conn)
			if near.Handshake() != nil {
				continue
			}
			who := slices.IndexFunc(keys, func(id *pki.Identity) bool { return id.Pin() == pki.PinOf(near.ConnectionState().PeerCertificates[0]) })
			if who < 0 {
				continue
			}
			if far, err := tls.Dial("tcp", target.Address, keys[who].Mutual(pki.Only(target.Pin))); err == nil {
				go tr.relay(fmt.Sprintf("server %d from %d", i+1, who), near, far, who == len(x.keys))
				go tr.relay(fmt.Sprintf("server %d to %d", i+1, who), far, near, who == len(x.keys))
			}
		}
	}()
	return l.Addr().String()
}

const repeats = 80

// record has two members announce each of some prefixes, and a third select. The two worlds differ in every secret.
func record(t *testing.T, open bool) (streams map[string][][]byte, secrets [][]byte) {
	x, tr := newExchange(65001, 65002, 65003), &transcript{streams: map[string][][]byte{}}
	x.start(t, 0)
	x.remotes[0].Address = tr.tap(t, x, 0)
	x.settings[1].PeerAddress = x.remotes[0].Address
	x.start(t, 1)
	x.remotes[1].Address = tr.tap(t, x, 1)
	rules, origin, tags := policy.Default(exchangeASN), uint32(0xfa56ea01), []route.Community{{0xfa56ea02, 3, 4}}
	if open {
		x.servers[0].SetHeadroom(map[string]uint8{"m01": 15}, false)
		rules.Rank.Order = policy.PortFirst
	} else {
		x.servers[0].SetHeadroom(map[string]uint8{"m00": 15}, false)
		rules.Export.Default, rules.Rank.Rules = policy.Deny, []policy.RankRule{{Match: policy.Match{Peers: []config.ASN{65002}}, Reject: true}}
		for origin, tags = ^origin, nil; len(tags) < 100; {
			tags = append(tags, route.Community{0, 65000 + uint32(len(tags))})
		}
	}
	x.awaitPaired(t)
	var members []*member
	for slot := range 3 {
		members = append(members, x.join(t, slot, func(s *client.Settings) { s.Policy, s.SelectBest = rules, slot == 2 }))
	}
	heard := make([]int, 3)
	announce := func(slot, n int) {
		r := members[slot].route(origin, tags...)
		members[slot].Announce(prefix(n), r)
		secrets = append(secrets, []byte(r.Path), r.Encode()[:9])
		for other, m := range members {
			if other != slot {
				heard[other]++
			}
			await(t, "quiet", func() bool { s := m.Stats(); return s.Usable+s.Withheld == heard[other] && s.Pending == 0 })
		}
	}
	// These first routes flush out what follows a join. An announcer ignores the echo of its own, so the tap must be asked for that.
	for n := range 6 {
		announce(n%3, 1000+n)
	}
	await(t, "the last echo", func() bool { return tr.count("server 1 to 2", 6) && tr.count("server 2 to 2", 6) })
	tr.take()
	for n := range repeats {
		announce(0, n)
		announce(1, n)
	}
	await(t, "the last echo", func() bool { return tr.count("server 1 to 1", 2*repeats) && tr.count("server 2 to 1", 2*repeats) })
	if got := members[2].Paths(prefix(0), false); open != (len(got) == 1 && got[0].From == "m01") {
		t.Fatalf("the policies had no effect: %v", got)
	}
	return tr.take(), secrets
}

// count reports whether a stream has carried n frames with keys.
func (tr *transcript) count(stream string, n int) bool {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	for _, message := range tr.streams[stream] {
		if f := Must(wire.Read(bytes.NewReader(message), len(message))); f.Kind == wire.Events && len(f.Shares) > 0 {
			n--
		}
	}
	return n == 0
}

func sizes(messages [][]byte) (out []int) {
	for _, m := range messages {
		out = append(out, len(m))
	}
	return out
}

func TestTranscriptsDoNotDependOnSecrets(t *testing.T) {
	t.Parallel()
	var worlds [2]map[string][][]byte
	for i := range worlds {
		streams, secrets := record(t, i == 0)
		for name, messages := range streams {
			all := bytes.Join(messages, nil)
			if slices.ContainsFunc(secrets[:6], func(secret []byte) bool { return bytes.Contains(all, secret) }) {
				t.Errorf("%s holds an attribute in the clear", name)
			}
		}
		// Either server can also work out the masked values that the two open.
		from, to := streams[fmt.Sprint("server 1 from 3 channel ", link.Online)], streams[fmt.Sprint("server 1 to 3 channel ", link.Online)]
		for k := range from {
			opened := slices.Clone(from[k])
			subtle.XORBytes(opened, opened, to[k])
			streams["opened"] = append(streams["opened"], opened)
		}
		// Offers and set-up go by the clock, and no secret enters them.
		maps.DeleteFunc(streams, func(name string, _ [][]byte) bool {
			return strings.Contains(name, "channel") && !strings.HasSuffix(name, fmt.Sprint(link.Online))
		})
		worlds[i] = streams
	}
	if len(worlds[0]) != 15 || len(worlds[1]) != 15 {
		t.Fatalf("streams %v and %v", slices.Sorted(maps.Keys(worlds[0])), slices.Sorted(maps.Keys(worlds[1])))
	}
	for name, messages := range worlds[0] {
		others := worlds[1][name]
		if !slices.Equal(sizes(messages), sizes(others)) || len(messages)%repeats != 0 {
			t.Fatalf("%s has the sizes %v and %v", name, sizes(messages), sizes(others))
		}
		// A bit that follows a secret would differ in all repeats. Seven standard deviations are 44 of them.
		period := len(messages) / repeats
		for k := range period {
			for bit := range 8 * len(messages[k]) {
				difference := 0
				for at := k; at < len(messages); at += period {
					difference += int(messages[at][bit/8]>>(bit%8)&1) - int(others[at][bit/8]>>(bit%8)&1)
				}
				if math.Abs(float64(difference)) > 7*math.Sqrt(repeats/2) {
					t.Fatalf("%s: bit %d of message %d differs in %d of %d repeats", name, bit, k, difference, repeats)
				}
			}
		}
	}
}
