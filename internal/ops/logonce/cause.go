package logonce

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
)

// Cause words a connection's error without port numbers, so that a lasting problem reads the same each time.
func Cause(err error) string {
	var errno syscall.Errno
	var op *net.OpError
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF), errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE):
		return "it closed the connection"
	case errors.As(err, &errno):
		return errno.Error()
	case os.IsTimeout(err):
		return "timed out"
	case errors.As(err, &op) && op.Op == "remote error":
		return "it refused our key; check that its operator has configured our pin"
	}
	return err.Error()
}
