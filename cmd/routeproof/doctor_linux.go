package main

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"os/user"
	"slices"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/doctor"
	"github.com/routeproof/routeproof/internal/trust/onboard"
)

// The package's folder, and whom its units run as.
const (
	configDir   = "/etc/routeproof"
	serviceUser = "routeproof"
)

func doctorCommand() *cobra.Command {
	var paths []string
	var account string
	cmd := &cobra.Command{
		Use: "doctor", Short: "Check this machine, and say how to fix what is wrong", Args: cobra.NoArgs,
		Long: "Check the kernel, privileges and clock, and for each configured daemon its interfaces, driver mode,\n" +
			"offloads, portals, rp_filter and the path of replies. Each finding comes with its fix.\n" +
			"It changes nothing, and is safe beside running daemons. The exit status is 1 if it finds a fault.",
		Example: "  sudo routeproof doctor\n  sudo routeproof doctor -c verifier.toml --json | jq '.findings[] | select(.level != \"ok\")'",
		RunE: action(func(cmd *cobra.Command, _ []string) error {
			if len(paths) == 0 {
				if _, err := os.ReadDir(configDir); errors.Is(err, fs.ErrPermission) {
					return config.Errorf("%s cannot be read by this user; use sudo", configDir)
				}
				paths = installedFiles()
				if _, err := user.Lookup(serviceUser); err == nil && account == "" {
					account = serviceUser
				}
			}
			report := doctor.Examine(cmd.Context(), paths, loadAny, account)
			if err := show(cmd, report, report.Text()); err != nil || report.Faults == 0 {
				return err
			}
			return errors.New("found a fault; its fix is under it")
		}),
	}
	cmd.Flags().StringArrayVarP(&paths, "config", "c", nil, "configuration file; repeatable (default each ROLE.toml in "+configDir+")")
	cmd.Flags().StringVar(&account, "user", "", "the user that must be able to read the files (default "+serviceUser+", unless -c is given)")
	return cmd
}

func installedFiles() (paths []string) {
	for _, role := range slices.Sorted(maps.Keys(loaders)) {
		if _, err := os.Lstat(onboard.DefaultPath(role)); err == nil {
			paths = append(paths, onboard.DefaultPath(role))
		}
	}
	return paths
}
