package verifier

import (
	"slices"

	"github.com/routeproof/routeproof/internal/ops/config"
)

// checkReload says why a running verifier cannot take up a configuration, if so.
// ipv6Nodes is the room that its stamp program was loaded with.
func checkReload(running, cfg *Config, ipv6Nodes int) error {
	a, b := &running.file, &cfg.file
	err := config.NeedsRestart(map[string]bool{
		"asn": a.ASN != b.ASN, "attach": a.Attach != b.Attach, "pin_dir": running.pinDir != cfg.pinDir, "stamp_mpls": a.StampMPLS != b.StampMPLS,
		"the carrier of IPv6 routes from feeds": len(b.Feeds) > 0 && cfg.stampsIPv6() && ipv6Nodes < cfg.ipv6Nodes(),
		"return_address":                        a.ReturnAddress != b.ReturnAddress, "reply_listen": a.ReplyListen != b.ReplyListen,
		"status_listen": a.StatusListen != b.StatusListen, "state_dir": running.stateDir != cfg.stateDir,
		"stamp_df_clear": a.StampDFClear != b.StampDFClear, "tag_share": a.TagShare != b.TagShare, "kernel_table": a.KernelTable != b.KernelTable,
	})
	if err == nil && !slices.Equal(a.Interfaces, b.Interfaces) {
		err = cfg.checkInterfaces()
	}
	return err
}
