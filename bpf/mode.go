package bpf

import (
	"fmt"
	"slices"
	"strings"
)

// A Mode says where in the receive path a program runs.
type Mode struct{ index int }

// The modes. Auto, the zero value, is Native where the driver has it and
// Generic elsewhere.
var (
	Auto    = Mode{0}
	Native  = Mode{1}
	Generic = Mode{2}
)

var modeNames = []string{"auto", "native", "generic"}

func (m Mode) String() string { return modeNames[m.index] }

// UnmarshalText reads a mode's name, in any letter case.
func (m *Mode) UnmarshalText(text []byte) error {
	i := slices.Index(modeNames, strings.ToLower(strings.TrimSpace(string(text))))
	if i < 0 {
		return fmt.Errorf("%q is not a way to attach; use auto, native or generic", text)
	}
	m.index = i
	return nil
}
