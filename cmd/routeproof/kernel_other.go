//go:build !linux

package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"
)

// kernelCommands explain themselves where they cannot work.
func kernelCommands() (commands []*cobra.Command) {
	for _, name := range []string{"demo", "lab", "verifier", "prover", "replay", "loadgen", "bench", "detach"} {
		commands = append(commands, linuxOnly(name, fmt.Errorf("%s needs the Linux kernel; run it on a Linux machine", name)))
	}
	return append(commands, linuxOnly("doctor", errors.New("doctor examines a Linux machine; here, use check-config")))
}

func linuxOnly(name string, why error) *cobra.Command {
	return &cobra.Command{
		Use: name, Short: "(Linux only)", DisableFlagParsing: true,
		RunE: action(func(*cobra.Command, []string) error { return why }),
	}
}
