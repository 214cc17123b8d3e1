package bench

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/routeproof/routeproof/internal/testbed/lab"
)

// merging measures what stamping costs the receiver, on links that carry single packets as real
// ones do. It leaves the labs' links that way.
func (s *stage) merging(rounds int) []Result {
	f := figures{}
	s.alternate(rounds, saturated, []*setup{bare, xdp, empty, singles}, func(u *setup, r *rig) {
		if r.receiving == 0 {
			r.sendSingly()
			// veth receives on the sender's time. A thread at each end of the last link sets the
			// receiver's work apart from that, and from the forwarding of its ACKs.
			r.receiveInThread("p", "dst")
			r.receiving = r.receiveInThread("dst", "p")
		}
		before := r.receiver()
		report := r.send(tcpLoad)
		after := r.receiver()
		f.add(u.name+" merge", (after.packets-before.packets)/max(1, after.merges-before.merges))
		f.add(u.name+" cpu", 100*(after.cpu-before.cpu).Seconds()/(8*float64(report.ReceivedBytes)/1e9))
		f.add(u.name+" rate", report.BitsPerSecond/1e6)
	})
	return s.report(func() []Result {
		const cpu, unit = "the receiver's CPU for each Gbit/s", "% of a core"
		return []Result{
			compare("packets in a merge at the receiver", "packets", f["xdp merge"], singles.title, f["singles merge"]).reaching(16),
			compare("the same, beside unstamped traffic", "packets", f["xdp merge"], bare.title, f["bare merge"]),
			compare(cpu, unit, f["xdp cpu"], bare.title, f["bare cpu"]).atMost(1.1),
			compare(cpu+", apart from XDP itself", unit, f["xdp cpu"], empty.title, f["empty cpu"]).atMost(1.1),
			compare(cpu+", runs off", unit, f["singles cpu"], bare.title, f["bare cpu"]),
			compare("TCP at XDP, unshaped, single packets and GRO", "Mbit/s", f["xdp rate"], empty.title, f["empty rate"]),
		}
	})
}

// sendSingly turns TSO off and GRO on, at both ends of each link from src to dst.
func (r *rig) sendSingly() {
	path := []string{"src", "v", "e", "r", "p", "dst"}
	for i := range path[1:] {
		for _, end := range [][2]string{{path[i], path[i+1]}, {path[i+1], path[i]}} {
			r.try(func() error {
				return r.Do(end[0], func() error {
					device := lab.Interface(end[1])
					// A veth has no TSO to turn off while its peer has an XDP program.
					if err := setOffload(device, unix.ETHTOOL_STSO, 0); err != nil && !errors.Is(err, unix.EOPNOTSUPP) {
						return err
					}
					return setOffload(device, unix.ETHTOOL_SGRO, 1)
				})
			})
		}
	}
}

func setOffload(device string, command, on uint32) error {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	request := struct {
		name  [unix.IFNAMSIZ]byte
		value *[2]uint32
		_     [16]byte
	}{value: &[2]uint32{command, on}}
	copy(request.name[:], device)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return fmt.Errorf("set the offloads of %s: %w", device, errno)
	}
	return nil
}

// receiveInThread gives a node's link toward another a kernel thread for what arrives, and returns it.
func (r *rig) receiveInThread(node, toward string) (pid int) {
	device := lab.Interface(toward)
	r.try(func() error {
		others := napiThreads(device)
		if err := r.Do(node, func() error { return writeSysfs("class/net/"+device+"/threaded", "1") }); err != nil {
			return fmt.Errorf("give %s on %s a thread: %w", device, node, err)
		}
		fresh := slices.DeleteFunc(napiThreads(device), func(pid int) bool { return slices.Contains(others, pid) })
		if len(fresh) != 1 {
			return fmt.Errorf("%s on %s got %d threads, not one", device, node, len(fresh))
		}
		pid = fresh[0]
		return nil
	})
	return pid
}

func napiThreads(device string) (pids []int) {
	files, _ := filepath.Glob("/proc/[0-9]*/comm") // the pattern is well formed
	for _, file := range files {
		name, _ := os.ReadFile(file) // it may just have ended
		if pid, err := strconv.Atoi(filepath.Base(filepath.Dir(file))); err == nil && strings.HasPrefix(string(name), "napi/"+device+"-") {
			pids = append(pids, pid)
		}
	}
	return pids
}

// writeSysfs writes to the sysfs of this thread's network namespace, which /sys does not show.
func writeSysfs(path, value string) error {
	fs, err := unix.Fsopen("sysfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return err
	}
	defer unix.Close(fs)
	if err := unix.FsconfigCreate(fs); err != nil {
		return err
	}
	root, err := unix.Fsmount(fs, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(root)
	return os.WriteFile(fmt.Sprintf("/proc/self/fd/%d/%s", root, path), []byte(value), 0)
}

// received is what dst has done so far.
type received struct {
	// packets of TCP arrived on the link, and GRO made so many merges of them.
	packets, merges float64
	// cpu is that of the link's thread and the sink.
	cpu time.Duration
}

func (r *rig) receiver() (c received) {
	c.cpu = r.usageOf(r.receiving, "link's thread").cpu + r.usage("dst", "sink").cpu
	r.try(func() error {
		packets, err := r.Received("dst", "p")
		return errors.Join(err, r.Do("dst", func() error {
			table, err := os.ReadFile("/proc/thread-self/net/snmp")
			c.merges = snmpCounter(string(table), "Tcp:", "InSegs")
			c.packets = float64(packets) - snmpCounter(string(table), "Udp:", "InDatagrams")
			return err
		}))
	})
	return c
}

// snmpCounter reads a table that has a line of names and a line of values for each protocol.
func snmpCounter(table, protocol, name string) (value float64) {
	column := -1
	for line := range strings.Lines(table) {
		switch fields := strings.Fields(line); {
		case len(fields) == 0 || fields[0] != protocol:
		case column < 0:
			column = slices.Index(fields, name)
		default:
			value, _ = strconv.ParseFloat(fields[column], 64) // the kernel writes numbers
		}
	}
	return value
}
