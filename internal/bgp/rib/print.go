package rib

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
)

// A Summary counts what a file held.
type Summary struct{ Entries, Skipped, Malformed int }

// Print writes a line for each unicast entry, A|PEER|PREFIX|PATH or W|PEER|PREFIX|,
// or with asJSON one document. After an error, what it wrote is whole.
func Print(ctx context.Context, in io.Reader, to io.Writer, asJSON bool) (s Summary, err error) {
	r, err := NewReader(in)
	if err != nil {
		return s, err
	}
	out := bufio.NewWriterSize(to, 1<<16)
	// No field holds a character that JSON would escape.
	marks := [...]string{"", "|", "|", "|", "\n"}
	if asJSON {
		marks = [...]string{"\n" + `{"type":"`, `","peer":"`, `","prefix":"`, `","as_path":"`, `"}`}
		_, _ = out.WriteString(`{"entries":[`) // Flush reports a failure
	}

	var firstMalformed, failed error
	var path Path
	var line, pathText []byte
	for ; err == nil && failed == nil; r.Events = r.Events[:0] {
		if err = r.Next(); errors.As(err, new(RecordError)) {
			if s.Malformed++; firstMalformed == nil {
				firstMalformed = err
			}
			err = nil
		}
		for i := range r.Events {
			e := &r.Events[i]
			if e.Kind == PeerDown {
				continue
			}
			if e.Path != path {
				path, pathText = e.Path, e.Path.AppendText(pathText[:0])
			}
			if line = line[:0]; asJSON && s.Entries > 0 {
				line = append(line, ',')
			}
			line = append(append(append(line, marks[0]...), "AW"[e.Kind]), marks[1]...)
			line = append(e.Peer.Address.AppendTo(line), marks[2]...)
			line = append(e.Prefix.AppendTo(line), marks[3]...)
			line = append(append(line, pathText...), marks[4]...)
			_, failed = out.Write(line)
			s.Entries++
		}
		if err == nil {
			err = ctx.Err()
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	if s.Skipped = r.Skipped; asJSON {
		fmt.Fprintf(out, "\n],\"skipped\":%d,\"malformed\":%d,\"complete\":%t}\n", s.Skipped, s.Malformed, err == nil)
	}
	if firstMalformed != nil {
		firstMalformed = fmt.Errorf("%w (left out, like all %d malformed records)", firstMalformed, s.Malformed)
	}
	return s, errors.Join(err, firstMalformed, out.Flush())
}
