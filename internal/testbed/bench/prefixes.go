package bench

import (
	"bufio"
	"cmp"
	"compress/gzip"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const (
	prefixFile    = "mrt/text-bart-prefixes.txt.gz"
	fullTableSize = 901_899
)

// fullTable returns the IPv4 prefixes of the public table, or as many generated
// ones where that is absent, shortest first.
func (o Options) fullTable() (prefixes []netip.Prefix, kind string, err error) {
	return o.prefixes(func(p netip.Prefix) bool { return p.Addr().Is4() }, func() []netip.Prefix { return generatePrefixes(fullTableSize) })
}

// prefixes returns some of the public table, or generated ones where that is absent, shortest first.
func (o Options) prefixes(keep func(netip.Prefix) bool, generate func() []netip.Prefix) (prefixes []netip.Prefix, kind string, err error) {
	prefixes, err = readPrefixes(filepath.Join(o.Data, prefixFile), keep)
	if kind = "real"; errors.Is(err, fs.ErrNotExist) {
		prefixes, kind, err = generate(), "generated", nil
	}
	slices.SortStableFunc(prefixes, func(a, b netip.Prefix) int { return cmp.Compare(a.Bits(), b.Bits()) })
	return prefixes, kind, err
}

func readPrefixes(path string, keep func(netip.Prefix) bool) (prefixes []netip.Prefix, err error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	text, err := gzip.NewReader(f)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	lines := bufio.NewScanner(text)
	for lines.Scan() {
		if p, err := netip.ParsePrefix(strings.TrimSpace(lines.Text())); err == nil && keep(p) {
			prefixes = append(prefixes, p)
		}
	}
	if lines.Err() != nil || len(prefixes) == 0 {
		return nil, fmt.Errorf("%s is damaged, or lacks the prefixes to measure", path)
	}
	return prefixes, nil
}

func addrFrom(v uint32) netip.Addr {
	return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, v)))
}

// generatePrefixes makes distinct prefixes, mostly /24s as in a real table.
func generatePrefixes(n int) (prefixes []netip.Prefix) {
	random := rand.New(rand.NewPCG(1, 1))
	lengths := []int{24, 24, 24, 24, 24, 24, 24, 24, 24, 24, 24, 24, 23, 23, 22, 22, 22, 21, 20, 19}
	for seen := map[netip.Prefix]bool{}; len(prefixes) < n; {
		p := netip.PrefixFrom(addrFrom(1<<24+random.Uint32N(222<<24)), lengths[random.IntN(len(lengths))]).Masked()
		if !seen[p] {
			seen[p], prefixes = true, append(prefixes, p)
		}
	}
	return prefixes
}

// addressesIn draws n addresses, each from a random one of the prefixes.
func addressesIn(prefixes []netip.Prefix, n int) (addresses []netip.Addr) {
	random := rand.New(rand.NewPCG(2, 2))
	for range n {
		p := prefixes[random.IntN(len(prefixes))]
		addresses = append(addresses, addrFrom(binary.BigEndian.Uint32(p.Addr().AsSlice())+uint32(random.Uint64N(1<<(32-p.Bits())))))
	}
	return addresses
}
