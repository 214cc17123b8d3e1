// SPDX-License-Identifier: MIT OR GPL-2.0-only
// A test run repeats one packet, which measures only a warm cache. This program
// gives each repetition a random flow and ID, and then calls the one under test.
#include "packet.h"

#define BPF_MAP_TYPE_PROG_ARRAY 3
static long (*const bpf_tail_call)(void *ctx, void *programs, u32 index) = (void *)12;

struct driver {
	u64 random;
	u32 flows;
	u32 first_flow;
	u32 destination_mask;
	// With two stages, every other repetition passes the first one's output to the second.
	u32 two_stages;
	u64 stage;
};

struct destinations {
	u32 address[1 << 16];
};

PRIVATE_ARRAY(state, struct driver, 1);
PRIVATE_ARRAY(destinations, struct destinations, 1);
ARRAY(stages, BPF_MAP_TYPE_PROG_ARRAY, u32, 2, 0);

SEC("xdp.frags")
int drive(struct xdp_md *ctx)
{
	struct driver *d = at(&state, 0);
	struct destinations *table = at(&destinations, 0);
	struct ipv4 *ip = (void *)(long)ctx->data + ETH_HLEN;
	u32 *ports = (void *)(ip + 1);
	if (!d || !table || (void *)(ports + 1) > (void *)(long)ctx->data_end)
		return 0;
	if (d->two_stages && d->stage++ & 1) {
		bpf_tail_call(ctx, &stages, 1);
		return 0;
	}

	u64 r = d->random += 0x9e3779b97f4a7c15ULL;
	r = (r ^ r >> 31) * 0xbf58476d1ce4e5b9ULL;
	u32 flow = d->first_flow + ((r >> 32) * d->flows >> 32);
	// Whole words are written, each once. A load that spans a narrower, recent
	// store stalls the processor, which no packet from a NIC would.
	u32 *words = (void *)ip;
	u32 id = be16(IP_DF) << 16 | (u16)(r >> 16), ttl = IPPROTO_UDP << 8 | 64;
	u32 destination = table->address[flow & d->destination_mask & 0xffff];
	u64 sum = (u64)words[0] + id + ttl + words[3] + destination;
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	words[1] = id;
	words[2] = ~(sum + (sum >> 16)) << 16 | ttl;
	words[4] = destination;
	*ports = flow;
	bpf_tail_call(ctx, &stages, 0);
	return 0;
}

SEC("xdp.frags")
int empty(struct xdp_md *ctx)
{
	return XDP_PASS;
}
