package doctor

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/bpf"
	"github.com/routeproof/routeproof/internal/ops/config"
)

// oldestTested is the kernel of "make guest-kernel".
var oldestTested = []int{6, 1}

func checkKernel(machine check) {
	lacking := lackingCapabilities()
	if c := machine.on("privileges", ""); len(lacking) > 0 {
		c.add(Fault, "this process lacks "+strings.Join(lacking, ", "), "run it with sudo; the package's units give the daemons what they need")
	} else {
		c.ok("this process may load and attach programs")
	}

	var name unix.Utsname
	_ = unix.Uname(&name) // fails only for a bad pointer
	release, version := unix.ByteSliceToString(name.Release[:]), make([]int, 2)
	_, _ = fmt.Sscanf(release, "%d.%d", &version[0], &version[1]) // what cannot be read counts as old
	c := machine.on("kernel", "Linux "+release)
	old := slices.Compare(version, oldestTested) < 0
	upgrade := fmt.Sprintf("use Linux %d.%d or later", oldestTested[0], oldestTested[1])
	if old {
		c.add(Warning, "it is older than any that was tested", upgrade)
	}
	if slices.ContainsFunc(lacking, func(name string) bool { return name != "CAP_NET_RAW" }) {
		c.add(Unknown, "the programs were not tried", "run this with sudo")
	} else if err := bpf.TryLoad(); err != nil {
		text, _, _ := strings.Cut(err.Error(), "; ")
		c.add(Fault, text, upgrade+", with BPF and BTF, and outside a container that filters the bpf system call; if it is all that, report this line")
	} else {
		c.ok("it loads every program")
	}
}

func lackingCapabilities() (names []string) {
	var sets [2]unix.CapUserData
	_ = unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) // then all are lacking
	has := func(bit int) bool { return sets[bit/32].Effective>>(bit%32)&1 == 1 }
	for name, held := range map[string]bool{
		"CAP_BPF": has(unix.CAP_BPF) || has(unix.CAP_SYS_ADMIN), "CAP_PERFMON": has(unix.CAP_PERFMON) || has(unix.CAP_SYS_ADMIN),
		"CAP_NET_ADMIN": has(unix.CAP_NET_ADMIN), "CAP_NET_RAW": has(unix.CAP_NET_RAW),
	} {
		if !held {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

const setClock = `run a time service, as with "timedatectl set-ntp true" or chrony`

func checkClock(c check) {
	switch state, err := unix.Adjtimex(new(unix.Timex)); {
	case err != nil:
		c.add(Unknown, "the kernel does not say whether it is synchronized: "+err.Error(), "see timedatectl")
	case state == unix.TIME_ERROR:
		c.add(Warning, "no time service keeps it, and secrets and certificates expire by it", setClock)
	default:
		c.ok("a time service keeps it")
	}
}

// checkUser finds the files that root can read and the service cannot.
func checkUser(c check, name string, file *config.File, load Loader) {
	account, err := user.Lookup(name)
	if err != nil {
		c.add(Fault, "there is no such user", "install the package, or correct --user")
		return
	}
	var failed error
	if account.Uid != strconv.Itoa(os.Geteuid()) {
		err = readAs(account, func() { _, failed = load(file) })
	}
	switch {
	case err != nil:
		c.add(Unknown, "its access to the files was not tried", "run this with sudo")
	case failed != nil:
		text, _, _ := strings.Cut(failed.Error(), "; ")
		c.add(Fault, text, fmt.Sprintf(`run "chgrp %s FILE" and "chmod g+r FILE", and let the group into the folders above it`, name))
	default:
		c.ok("it can read the configuration, and the files that it names")
	}
}

// readAs runs f on a thread that opens files as another user.
func readAs(account *user.User, f func()) error {
	uid, err := strconv.Atoi(account.Uid)
	gid, bad := strconv.Atoi(account.Gid)
	names, unlisted := account.GroupIds()
	if err = errors.Join(err, bad, unlisted); err != nil {
		return err
	}
	groups := []uint32{uint32(gid)}
	for _, name := range names {
		if id, err := strconv.ParseUint(name, 10, 32); err == nil {
			groups = append(groups, uint32(id))
		}
	}
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread() // and never unlocked, so the thread ends here
		if _, _, errno := unix.RawSyscall(unix.SYS_SETGROUPS, uintptr(len(groups)), uintptr(unsafe.Pointer(&groups[0])), 0); errno != 0 {
			done <- errno
			return
		}
		// These report no failure, but return what was in force.
		_, _ = unix.Setfsgid(gid), unix.Setfsuid(uid)
		if now, _ := unix.SetfsuidRetUid(uid); now != uid {
			done <- unix.EPERM
			return
		}
		f()
		done <- nil
	}()
	return <-done
}
