//go:build linux

package bpf

import (
	"fmt"
	"slices"

	"golang.org/x/sys/unix"
)

const verifier, prover = "verifier", "prover"

// The kinds of traffic that a program is attached for.
const (
	Forwarded = "forwarded" // stamped as it enters an inside interface
	Own       = "own"       // the router's own, stamped as it leaves
	Leaving   = "leaving"   // watched for probes, as it leaves by an uplink
	Returning = "returning" // read for the path's MTU, and for clamping
	Arriving  = "arriving"  // searched for tags, at a prover
)

// A job is what a program does on an interface.
type job struct {
	name    string // in pins, filters and claims, and so never changed
	role    string
	traffic string
	xdp, tc string // the programs; not every job can be done at XDP
	egress  bool
}

var (
	stampJob    = &job{"stamp", verifier, Forwarded, stampProgStamp, stampProgStampTc, false}
	ownJob      = &job{"own", verifier, Own, "", stampProgStampTc, true}
	departJob   = &job{"depart", verifier, Leaving, "", stampProgDepart, true}
	guardJob    = &job{"guard", verifier, Returning, "", stampProgGuard, true}
	ownGuardJob = &job{"ownguard", verifier, Returning, "", stampProgGuard, false}
	extractJob  = &job{"extract", prover, Arriving, extractProgExtract, extractProgExtractTc, false}

	jobs = []*job{stampJob, ownJob, departJob, guardJob, ownGuardJob, extractJob}
)

// jobNamed returns nil for a job of another release.
func jobNamed(name string) *job {
	if i := slices.IndexFunc(jobs, func(j *job) bool { return j.name == name }); i >= 0 {
		return jobs[i]
	}
	return nil
}

func (j *job) variant(on Interface, mode Mode) variant {
	if mode.IsXDP() {
		return variant{program: j.xdp}
	}
	return variant{program: j.tc, bare: !on.Ethernet, own: j == ownJob}
}

// modes lists what to try, in order.
func (j *job) modes(on Interface, asked Mode) ([]Mode, error) {
	// The prover must see an ID before the verifier overwrites it.
	shared := j == stampJob && site{extractJob, on.Index}.claimed()
	switch {
	case asked == Clsact:
		return []Mode{Clsact}, nil
	case j.xdp == "" || asked == TC || asked == Auto && (shared || !on.Ethernet):
		return []Mode{TC, Clsact}, nil
	case asked == Auto:
		return []Mode{Native, Generic, TC, Clsact}, nil
	case shared:
		return nil, fmt.Errorf("attach to %s: the prover runs there too, and must come first; set attach = \"auto\" or \"tc\"", on.Name)
	case !on.Ethernet:
		return nil, fmt.Errorf("attach to %s: it has no Ethernet header, which XDP needs; set attach = \"auto\" or \"tc\"", on.Name)
	}
	return []Mode{asked}, nil
}

// A site is a job on one interface.
type site struct {
	job   *job
	index int
}

// A claim tells a running daemon's program from one that a dead daemon left. It is
// an abstract socket: those belong to a network namespace, and die with their process.
func (s site) onClaim(use func(int, unix.Sockaddr) error) (int, error) {
	fd, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return -1, err
	}
	if err := use(fd, &unix.SockaddrUnix{Name: fmt.Sprintf("@routeproof/%s/%d", s.job.name, s.index)}); err != nil {
		_ = unix.Close(fd)
		return -1, err
	}
	return fd, nil
}

func (s site) claim() (fd int, err error) { return s.onClaim(unix.Bind) }

func (s site) claimed() bool {
	fd, err := s.onClaim(unix.Connect)
	if err == nil {
		_ = unix.Close(fd)
	}
	return err == nil
}

// Holders lists the running daemons that have a program on the interface: "verifier" and "prover".
func (i Interface) Holders() (roles []string) {
	for _, j := range jobs {
		if !slices.Contains(roles, j.role) && (site{j, i.Index}).claimed() {
			roles = append(roles, j.role)
		}
	}
	return roles
}
