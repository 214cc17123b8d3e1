//go:build !linux

package keyring

func preferHugePages([]byte) {}
