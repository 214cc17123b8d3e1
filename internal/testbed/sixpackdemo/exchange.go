package sixpackdemo

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/routeproof/routeproof/internal/exchange/client"
	"github.com/routeproof/routeproof/internal/trust/pki"
	"github.com/routeproof/routeproof/sixpack"
)

// ExchangeASN is the route server's.
const (
	ExchangeASN = 64500
	customerASN = 64511
)

// A Member is one router at the exchange.
type Member struct {
	Name    string
	ASN     uint32
	Address netip.Addr
}

// An Exchange is a folder of keys and files, and the daemons that run from it on loopback.
type Exchange struct {
	Dir     string
	Members []Member
	Servers [2]*Daemon
	stops   []func()
}

// Open starts both servers.
func Open(ctx context.Context, dir string, members ...Member) (*Exchange, error) {
	x := &Exchange{Dir: dir, Members: members}
	err := x.SetLoad(nil)
	for i := 0; i < 2 && err == nil; i++ {
		err = x.StartServer(ctx, i)
	}
	if err != nil {
		x.Close()
	}
	return x, err
}

// Close stops all that the exchange has started.
func (x *Exchange) Close() {
	for _, stop := range slices.Backward(x.stops) {
		stop()
	}
}

// Key returns a party's key, which it makes at the first call.
func (x *Exchange) Key(name string) (*pki.Identity, error) {
	id, _, err := pki.EnsureParty(filepath.Join(x.Dir, name+".key"))
	return id, err
}

// pin is zero after an error, which the daemon then refuses.
func (x *Exchange) pin(name string) (pin pki.Pin) {
	if id, err := x.Key(name); err == nil {
		pin = id.Pin()
	}
	return pin
}

// SetLoad writes the file of port loads. A port that it does not name is at 10%.
func (x *Exchange) SetLoad(percent map[string]int) error {
	var text strings.Builder
	for _, m := range x.Members {
		fmt.Fprintf(&text, "%s %d%%\n", m.Name, max(percent[m.Name], 10))
	}
	path := filepath.Join(x.Dir, "load.txt")
	if err := os.WriteFile(path+".new", []byte(text.String()), 0o600); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}

// ServerFile is the configuration of the first or the second server.
func (x *Exchange) ServerFile(i int, listen string) string {
	var text strings.Builder
	x.pin(fmt.Sprint("server", i+1))
	fmt.Fprintf(&text, "role = \"sixpack-server\"\nnumber = %d\nkey = \"server%[1]d.key\"\nlisten = %q\nmetrics_listen = \"127.0.0.1:0\"\n", i+1, listen)
	fmt.Fprintf(&text, "reserve = 10_000\nbacklog_mib = 1\n[peer]\npin = \"%s\"\n", x.pin(fmt.Sprint("server", 2-i)))
	if i == 0 {
		text.WriteString("[port_load]\nfile = \"load.txt\"\ninterval = \"100ms\"\n")
	} else {
		fmt.Fprintf(&text, "address = %q\n", x.Servers[0].Listen)
	}
	for _, m := range x.Members {
		fmt.Fprintf(&text, "[[member]]\nname = %q\nasn = %d\npin = \"%s\"\naddresses = [\"%s\"]\n", m.Name, m.ASN, x.pin(m.Name), m.Address)
	}
	return text.String()
}

// StartServer starts the first or the second server, at its former address if it has run before.
func (x *Exchange) StartServer(ctx context.Context, i int) error {
	listen := "127.0.0.1:0"
	if x.Servers[i] != nil {
		listen = x.Servers[i].Listen
	}
	d, err := Start(ctx, filepath.Join(x.Dir, fmt.Sprintf("server%d.toml", i+1)), x.ServerFile(i, listen), sixpack.LoadServerConfig, sixpack.RunServer)
	if err == nil {
		x.Servers[i], x.stops = d, append(x.stops, d.Stop)
	}
	return err
}

// Remotes are the servers as a member knows them.
func (x *Exchange) Remotes() [2]client.Server {
	return [2]client.Server{{Address: x.Servers[0].Listen, Pin: x.pin("server1")}, {Address: x.Servers[1].Listen, Pin: x.pin("server2")}}
}

// MemberFile is the configuration of a member's proxy. The extra text may hold keys, then tables.
func (x *Exchange) MemberFile(m Member, extra string) string {
	text := fmt.Sprintf("role = \"sixpack-member\"\nasn = %d\nexchange_asn = %d\nlisten = \"127.0.0.1:0\"\nmetrics_listen = \"127.0.0.1:0\"\n%s\n", m.ASN, ExchangeASN, extra)
	for i, s := range x.Remotes() {
		text += fmt.Sprintf("[server%d]\naddress = %q\npin = \"%s\"\n", i+1, s.Address, s.Pin)
	}
	return text + fmt.Sprintf("[[router]]\naddress = \"127.0.0.1\"\nkey = \"%s.key\"\n", m.Name)
}

// Join starts a member's proxy, and connects a router to it.
func (x *Exchange) Join(ctx context.Context, m Member, extra string) (*Router, *Daemon, error) {
	proxy, err := Start(ctx, filepath.Join(x.Dir, m.Name+".toml"), x.MemberFile(m, extra), sixpack.LoadMemberConfig, sixpack.RunMember)
	if err != nil {
		return nil, nil, err
	}
	x.stops = append(x.stops, proxy.Stop)
	r, err := Connect(ctx, m, nil, proxy.Listen)
	if err == nil {
		x.stops = append(x.stops, r.Stop)
	}
	return r, proxy, err
}
