// Package bpf loads and attaches the eBPF programs: stamp, which writes tags
// into a verifier's traffic; depart, which sees where they leave its router; and
// extract, which finds them at a prover. None ever drops or redirects a packet.
//
// The objects are committed, so building needs no clang. After a change to
// bpf/c, run "make generate".
package bpf

//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel -tags linux -type sent -type departure stamp c/stamp.c -- -mcpu=v3 -Wall -Werror -nostdinc
//go:generate go run github.com/cilium/ebpf/cmd/bpf2go -target bpfel -tags linux -type hit extract c/extract.c -- -mcpu=v3 -Wall -Werror -nostdinc
