package bench

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"

	"github.com/routeproof/routeproof/internal/exchange/client"
	"github.com/routeproof/routeproof/internal/exchange/gmw"
	"github.com/routeproof/routeproof/internal/exchange/policy"
	"github.com/routeproof/routeproof/internal/exchange/route"
	"github.com/routeproof/routeproof/internal/exchange/wire"
	"github.com/routeproof/routeproof/internal/testbed/sixpackdemo"
)

// sixpackServers runs two real server processes. They hold next to no triples in reserve, so set-up is included.
func sixpackServers(ctx context.Context, o Options) ([]Result, error) {
	dir, err := os.MkdirTemp("", "routeproof-bench")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	x := &sixpackdemo.Exchange{Dir: dir}
	for i := range sixpackMembers {
		x.Members = append(x.Members, sixpackdemo.Member{Name: fmt.Sprintf("m%04d", i), ASN: 4200000000 + uint32(i), Address: netip.AddrFrom4([4]byte{198, 18, byte(i >> 8), byte(i)})})
	}
	prefixes, crowded := pick(o, 250_000, 25_000), pick(o, 20_000, 2_000)
	o.say("%d prefixes from one member", prefixes)
	seconds, err := sixpackFlood(ctx, x, prefixes, 0)
	if err != nil {
		return nil, err
	}
	o.say("%d prefixes to %d connected members", crowded, sixpackMembers)
	crowdedSeconds, err := sixpackFlood(ctx, x, crowded, sixpackMembers-2)
	if err != nil {
		return nil, err
	}
	const paperRate, paperSecondsEach = 1010, 11 * 60.0 / 250_000
	return []Result{
		compare("EXPORT-ALL with set-up, for 750 members, 2 connected", "routes/s", samples{float64(prefixes) / seconds}, sixpackPaper, samples{paperRate}).atLeast(5000.0 / paperRate),
		compare("EXPORT-ALL with set-up, all 750 connected", "routes/s", samples{float64(crowded) / crowdedSeconds}, sixpackPaper, samples{paperRate}).atLeast(5000.0 / paperRate),
		compare(fmt.Sprintf("%d prefixes from one member, 2 connected", prefixes), "s", samples{seconds}, sixpackPaper, samples{paperSecondsEach * float64(prefixes)}).atMost(1.0 / 11),
	}, nil
}

func startSixpackServer(ctx context.Context, x *sixpackdemo.Exchange, i int, tasks *sync.WaitGroup) error {
	path := filepath.Join(x.Dir, "server.toml")
	text := strings.NewReplacer("reserve = 10_000", "reserve = 0", "backlog_mib = 1\n", "").Replace(x.ServerFile(i, "127.0.0.1:0"))
	self, err := os.Executable()
	if err = errors.Join(err, x.SetLoad(nil), os.WriteFile(path, []byte(text), 0o600)); err != nil {
		return err
	}
	cmd := exec.CommandContext(ctx, self, "sixpack", "server", "--json", "-c", path)
	log, err := cmd.StderrPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return err
	}
	d := new(sixpackdemo.Daemon)
	tasks.Go(func() {
		for lines := bufio.NewScanner(log); lines.Scan(); {
			_, _ = d.Write(lines.Bytes()) // a line that is not JSON is not one that we wait for
		}
		_, _ = io.Copy(io.Discard, log)
		_ = cmd.Wait()
	})
	ready := sixpackdemo.Says("ready")
	if err := sixpackdemo.Await(ctx, "a server", func() bool { return len(d.Logged(ready)) > 0 }); err != nil {
		return err
	}
	d.Listen, x.Servers[i] = d.Logged(ready)[0].Listen, d
	return nil
}

// sixpackFlood times routes from one member's client until another has opened them all,
// and the bystanders, who only read, have had both shares of every key.
func sixpackFlood(ctx context.Context, x *sixpackdemo.Exchange, prefixes, bystanders int) (seconds float64, err error) {
	var tasks sync.WaitGroup
	defer tasks.Wait()
	ctx, cancel := context.WithTimeout(ctx, 15*time.Minute)
	defer cancel()
	for i := range x.Servers {
		if err := startSixpackServer(ctx, x, i, &tasks); err != nil {
			return 0, err
		}
	}
	var clients [2]*client.Client
	for i := range clients {
		id, err := x.Key(x.Members[i].Name)
		if err != nil {
			return 0, err
		}
		c := client.New(client.Settings{Identity: id, Servers: x.Remotes(), Policy: policy.Default(sixpackdemo.ExchangeASN), SelectBest: true, StaleTime: time.Minute}, slog.New(slog.DiscardHandler))
		tasks.Go(func() { c.Run(ctx) })
		if err := sixpackdemo.Await(ctx, "a member", func() bool { return c.Stats().Trouble == nil }); err != nil {
			return 0, err
		}
		clients[i] = c
	}
	readers, ctx := errgroup.WithContext(ctx)
	for _, m := range x.Members[2:][:bystanders] {
		id, err := x.Key(m.Name)
		if err != nil {
			return 0, err
		}
		pair, err := client.Dial(ctx, id, x.Remotes())
		if err != nil {
			return 0, err
		}
		defer pair.Close()
		if _, err := pair.Receive(); err != nil {
			return 0, err
		}
		readers.Go(func() error {
			keepalive := rate.Sometimes{Interval: wire.KeepaliveEvery}
			for keys := 0; keys < prefixes; {
				keepalive.Do(func() { pair.SendBoth(wire.Frame{Kind: wire.Keepalive}) })
				frames, err := pair.Receive()
				if keys += len(frames[0].Shares) / gmw.KeySize; err != nil {
					return err
				}
			}
			return nil
		})
	}

	from, start := x.Members[0], time.Now()
	for i := range prefixes {
		p := netip.PrefixFrom(netip.AddrFrom4([4]byte{10 + byte(i>>16), byte(i >> 8), byte(i), 0}), 24)
		// Each route is withheld from one bystander.
		clients[0].Announce(p, route.Make(from.Address, []uint32{from.ASN, 64511, 1 + uint32(i)}, route.Community{sixpackdemo.ExchangeASN, 0, x.Members[2+i%(sixpackMembers-2)].ASN}))
	}
	readers.Go(func() error {
		for ; clients[1].Stats().Usable < prefixes && ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
		}
		return ctx.Err()
	})
	err = readers.Wait()
	return time.Since(start).Seconds(), err
}
