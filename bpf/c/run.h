// SPDX-License-Identifier: MIT OR GPL-2.0-only
// A run is a burst of one flow whose IDs count up, or whose flow labels are equal, so that
// offloads can merge and cut it. Only its head carries a fragment or filler. burst.h makes
// runs; depart.h and window.h measure them, and must agree on what is here.
#pragma once
#include "packet.h"

#define TCP_HEADER 20
#define UDP_HEADER 8
#define TCP_FLAGS_AT 12 // the header's length, and then the flags
#define TCP_PSH 0x08

// Sizes are in bytes of TCP or UDP payload, which merging does not change.
#define MAX_RUN_SIZE 65400 // merged, it still fits an IP length
// A head with less has no run. A merged packet then begins with all that content.h reads.
#define LEAST_HEAD 128
#define MAX_RUN 64 // packets
// A prover looks only so far past a lone head, since each ID more loses probes of a verifier without
// runs. Runs of single packets keep within it, so they survive any loss that spares the head.
#define SHORT_RUN 48
// A head may reach a prover after so many packets of its own run.
#define LATE_HEAD 4

// A payload is what a packet adds to its run.
struct payload {
	u32 size;
	bool pushed; // GRO merges nothing onto it
};

// payload_of takes the bytes behind the IP headers, and for TCP the two at TCP_FLAGS_AT.
INLINE struct payload payload_of(u64 rest, u32 length, u16 tcp)
{
	u8 protocol = rest >> 32;
	u32 header = protocol == IPPROTO_TCP ? (tcp >> 4 & 15) * 4 : protocol == IPPROTO_UDP ? UDP_HEADER : length;
	return (struct payload){length > header ? length - header : 0, protocol == IPPROTO_TCP && tcp >> 8 & TCP_PSH};
}

// plain_payload is payload_of for a packet in the frame, without options.
INLINE struct payload plain_payload(const union ip *ip, bool v6, u64 rest, const void *end)
{
	const u16 *tcp = (void *)ip + (v6 ? sizeof(struct ipv6) : sizeof(struct ipv4)) + TCP_FLAGS_AT;
	return payload_of(rest, v6 ? be16(ip->v6.payload) : be16(ip->v4.length) - sizeof(struct ipv4), (void *)(tcp + 1) <= end ? *tcp : 0);
}

INLINE u16 add_size(u32 size, u32 more)
{
	return size + more < 0xffff ? size + more : 0xffff;
}

// is_past reports whether an ID is one of so many, from a head's on.
INLINE bool is_past(u16 id, u16 head, u32 packets)
{
	return (u16)(id - head) < packets;
}
