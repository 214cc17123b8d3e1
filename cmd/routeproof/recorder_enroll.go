package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/routeproof/routeproof/internal/ops/config"
	"github.com/routeproof/routeproof/internal/ops/status"
	"github.com/routeproof/routeproof/internal/promise/recorder"
)

func recorderInviteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "invite ASN", Short: "Make a one-time token with which a neighbour's recorder enrols",
		Long:    "Make a one-time, expiring token for one network. It pins this recorder's key, and alone goes to\nstandard output. The recorder must be running when it is used.",
		Example: "  sudo routeproof spider invite AS64501",
	}
	asn, validFor := neighbourArgument(cmd), config.Duration{Duration: 72 * time.Hour}
	cmd.Flags().Var(textFlag{&validFor, "72h"}, "valid-for", "the `time` in which the token can be used, up to 720h")
	return withRecorderConfig(cmd, func(cfg *recorder.Config, _ []string) error {
		token, err := cfg.Roster().Invite(time.Now(), uint32(*asn), validFor.Duration)
		if err != nil {
			return err
		}
		cmd.PrintErrf("Give this to AS%d privately. It runs \"sudo routeproof spider enroll TOKEN\" before %s.\n", *asn, status.Stamp(token.Expires))
		return show(cmd, struct {
			Token   string    `json:"token"`
			Expires time.Time `json:"expires"`
		}{token.Encode(), token.Expires}, token.Encode()+"\n")
	})
}

func recorderEnrollCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "enroll TOKEN", Aliases: []string{"enrol"}, Short: "Exchange keys with the recorder that made a token",
		Long:    "Exchange keys and addresses with a neighbour's recorder. Both connect within seconds, without a\nreload. TOKEN may also be a file that holds it, or - for standard input.",
		Example: "  sudo routeproof spider enroll rp1_spider_c4aab67s…",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("give the token that routeproof spider invite printed")
			}
			return nil
		},
	}
	return withRecorderConfig(cmd, func(cfg *recorder.Config, args []string) error {
		token, err := readToken(args)
		if err != nil {
			return err
		}
		card, err := cfg.Roster().Enrol(cmd.Context(), token)
		if err != nil {
			return err
		}
		return show(cmd, card, fmt.Sprintf("Enrolled with AS%d at %s. \"routeproof spider status\" shows the link.\n", card.ASN, card.Address))
	})
}

func recorderRevokeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "revoke ASN", Short: "End a neighbour's enrolment, or take back its token",
		Example: "  sudo routeproof spider revoke AS64501",
	}
	asn := neighbourArgument(cmd)
	return withRecorderConfig(cmd, func(cfg *recorder.Config, _ []string) error {
		if err := cfg.Roster().Revoke(uint32(*asn)); err != nil {
			return err
		}
		return show(cmd, map[string]uint32{"revoked": uint32(*asn)}, fmt.Sprintf("AS%d is no longer enrolled. Its messages stay in the log.\n", *asn))
	})
}
