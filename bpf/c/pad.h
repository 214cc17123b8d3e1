// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Padding makes a packet take as long as any other. A probe's packets take longer than
// filler, both to stamp and to confirm, and on a quiet link the next hop can see that.
#pragma once
#include "probe.h"

// Whatever the traffic does, padding gets no more than one part in PAD_SHARE of a CPU.
#define PAD_SHARE 20
#define PAD_BURST 128 // packets
// Confirming a packet takes less time than stamping it.
#define LEAVING(length) ((length) * 2 / 3)

INLINE void spin(u64 start, u64 length)
{
	for (int i = 0; i < 256 && bpf_ktime_get_ns() - start < length; i++)
		;
}

// pad pads a packet that is being stamped, and pays for its padding as it leaves.
__attribute__((noinline)) int pad(u64 start)
{
	struct cpu *cpu = at(&cpus, 0);
	if (!cpu)
		return 0;
	u64 length = control.padding, paid = cpu->padded_until > start ? cpu->padded_until : start;
	if (paid - start > PAD_BURST * PAD_SHARE * length)
		return 0;
	cpu->padded_until = paid + PAD_SHARE * (length + LEAVING(length));
	cpu->leaving += cpu->leaving < PAD_BURST;
	spin(start, length);
	return 0;
}

// begin_leaving returns the time if a packet that leaves is to be padded, or else zero.
// Packets leave on the CPU that stamped them, unless RPS moves them.
INLINE u64 begin_leaving(void)
{
	struct cpu *cpu;
	if (likely(!control.padding) || !(cpu = at(&cpus, 0)) || !cpu->leaving)
		return 0;
	cpu->leaving--;
	return bpf_ktime_get_ns();
}

__attribute__((noinline)) int pad_leaving(u64 start)
{
	spin(start, LEAVING(control.padding));
	return 0;
}
