package main

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/probe/protocol"
)

// version is set by the Makefile. "go install" records one in the build instead.
var version string

type versionInfo struct {
	Version  string `json:"version"`
	Protocol int    `json:"protocol"`
	Go       string `json:"go"`
	Platform string `json:"platform"`
}

func buildVersion() versionInfo {
	v := versionInfo{version, protocol.Latest, runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
	if info, ok := debug.ReadBuildInfo(); ok && v.Version == "" {
		v.Version = info.Main.Version
	}
	return v
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Example: "  routeproof version", Args: cobra.NoArgs,
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			v := buildVersion()
			return show(cmd, v, fmt.Sprintf("routeproof %s (protocol %d, %s, %s)\n", v.Version, v.Protocol, v.Go, v.Platform))
		}),
	}
}
