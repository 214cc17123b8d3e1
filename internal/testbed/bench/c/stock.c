// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The baselines: the same two jobs, built from the kernel's stock maps. They do
// less than the real programs: no ring, no probes, no cryptographic generator.
#include "packet.h"

#define BPF_MAP_TYPE_LRU_HASH 9
#define BPF_MAP_TYPE_BLOOM_FILTER 30
static long (*const bpf_map_update_elem)(void *map, const void *key, const void *value, u64 flags) = (void *)2;
static u32 (*const bpf_get_prandom_u32)(void) = (void *)7;
static long (*const bpf_map_peek_elem)(void *map, void *value) = (void *)89;

struct flow {
	u32 source;
	u32 destination;
	u64 rest;
};

struct window {
	u64 secret;
	u64 fifth;
};

struct prefix {
	u32 bits;
	u8 address[4];
};

struct {
	int (*type)[BPF_MAP_TYPE_LRU_HASH];
	struct flow *key;
	struct window *value;
	int (*max_entries)[1 << 17];
} windows SEC(".maps");

struct {
	int (*type)[BPF_MAP_TYPE_BLOOM_FILTER];
	u64 *value;
	int (*max_entries)[312500];
} secrets SEC(".maps");

struct {
	int (*type)[BPF_MAP_TYPE_LPM_TRIE];
	struct prefix *key;
	u32 *value;
	int (*max_entries)[1 << 21];
	int (*map_flags)[BPF_F_NO_PREALLOC];
} routes SEC(".maps");

volatile u64 found;

INLINE struct ipv4 *find_flow(struct xdp_md *ctx, u64 *rest)
{
	return (void *)find_usual(ctx, rest);
}

SEC("xdp.frags")
int stock_extract(struct xdp_md *ctx)
{
	u64 rest;
	const struct ipv4 *ip = find_flow(ctx, &rest);
	if (!ip)
		return XDP_PASS;
	struct flow flow = {ip->source, ip->destination, rest};
	struct window *w = bpf_map_lookup_elem(&windows, &flow);
	if (!w) {
		struct window fresh = {.fifth = be16(ip->id)};
		bpf_map_update_elem(&windows, &flow, &fresh, 0);
		return XDP_PASS;
	}
	u64 secret = w->secret;
	w->secret = secret << 16 | w->fifth;
	w->fifth = be16(ip->id);
	if (!bpf_map_peek_elem(&secrets, &secret))
		found++;
	return XDP_PASS;
}

SEC("xdp.frags")
int stock_stamp(struct xdp_md *ctx)
{
	u64 rest;
	struct ipv4 *ip = find_flow(ctx, &rest);
	if (!ip || !(ip->fragment & be16(IP_DF)))
		return XDP_PASS;
	struct prefix host = {32};
	*(u32 *)host.address = ip->destination;
	if (!bpf_map_lookup_elem(&routes, &host))
		return XDP_PASS;
	set_id(ip, bpf_get_prandom_u32());
	found++;
	return XDP_PASS;
}
