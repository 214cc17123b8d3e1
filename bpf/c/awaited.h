// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What the stamp programs tell the egress program: the packets of probes that are
// on their way through this router. And what that tells the daemon, whose side is bpf/departure.go.
#pragma once
#include "content.h"

#define IDS (1 << 16)

// A packet is known by its ID, or the first 16 bits of its tag, and by its
// destination. Source NAT changes neither.
struct awaited {
	u64 token;
	u64 check; // see check_of
	u64 deadline;
	u16 slot; // its probe's
	u8 step;
	u8 last;
	// If measure is set, this packet ends the run that has the probe's drawn packet.
	u16 measure;
	u16 drawn; // its ID
};

// Every packet reads one bit, and only a probe's packet reads more.
SHARED_ARRAY(awaited_ids, u64, IDS / 64);
SHARED_ARRAY(awaited, struct awaited, IDS);

// A departure event says where a probe left.
struct departure {
	u64 token;
	u64 source[2]; // after NAT
	struct content content;
	u32 ifindex;
	u8 mac[6]; // the neighbour's, or zero
	u16 run[2]; // the size of the run before the probe, or else of its first; zero if unknown
	// If the last packet is merged, how many it stands for, and the IP length of the first.
	u16 segments;
	u16 length;
	u8 unused[6];
};

RING(departures);

// check_of takes 32 more bits of a whole tag, or zero. One packet confirms such
// a probe, so filler must not pass for it.
INLINE u64 check_of(const u64 destination[2], u32 more)
{
	return destination[0] ^ destination[1] ^ more;
}

// await replaces any other packet with this ID, whose probe then goes unconfirmed.
INLINE void await(u16 id, struct awaited packet)
{
	struct awaited *a = at(&awaited, id);
	if (!a)
		return;
	*a = packet;
	u64 *word = at(&awaited_ids, id / 64);
	if (word)
		__sync_fetch_and_or(word, 1ULL << id % 64);
}
