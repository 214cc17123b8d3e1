package service

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// dropAmbient keeps the unit's capabilities from passing to the commands that
// alerts run. The daemon itself keeps them.
func dropAmbient() {
	// It fails only in a build with cgo, where the commands then inherit them.
	_, _, _ = syscall.AllThreadsSyscall6(unix.SYS_PRCTL, unix.PR_CAP_AMBIENT, unix.PR_CAP_AMBIENT_CLEAR_ALL, 0, 0, 0, 0)
}
