// SPDX-License-Identifier: MIT OR GPL-2.0-only
// From a destination to its route. bpf/cover.go and bpf/cover6.go write these tables.
#pragma once
#include "control.h"

#define BLOCKS (1 << 24) // the /24s
#define SPLIT 0x8000     // in a block's entry: the rest is a row of split_routes
#define SPLIT_ROWS 4096

struct four_routes {
	u16 route[4];
};

// Every packet reads one bit of covered, which is small enough to stay in
// cache. Only a packet that may start a probe reads block_routes.
SHARED_ARRAY(covered, u64, BLOCKS / 64);
SHARED_ARRAY(block_routes, struct four_routes, BLOCKS / 4);
// For blocks that hold prefixes longer than /24 or carry whole tags, where every
// packet needs its route: a bit each. For the former, a route by address.
SHARED_ARRAY(split, u64, BLOCKS / 64);
SHARED_ARRAY(split_routes, struct four_routes, SPLIT_ROWS * 256 / 4);

INLINE bool test_bit(void *bitmap, u32 bit)
{
	u64 *word = at(bitmap, bit / 64);
	return word && shifted(*word, bit) & 1;
}

INLINE u32 read_route(void *table, u32 index)
{
	struct four_routes *entry = at(table, index / 4);
	return entry ? READ_ONCE(entry->route[index % 4]) : 0;
}

// route_of returns 0 for an address that no route covers.
OUTLINE u32 route_of(u32 address)
{
	u32 route = read_route(&block_routes, address >> 8);
	return route & SPLIT ? read_route(&split_routes, (route & ~SPLIT) << 8 | (address & 0xff)) : route;
}

// IPv6 has a trie: 16 bits at the root, and a byte in each node below. An entry
// is a route, or SPLIT and a node.
struct root {
	u16 entry[1 << 16];
};

struct node {
	u16 entry[256];
};

// Half the nodes of a full table tell /48s apart, so that level has a pool of its own.
#define WIDE_LEVEL 5
SHARED_ARRAY(root6, struct root, 1);
SHARED_ARRAY(nodes6, struct node, 2);

// A walk waits for memory at each level, so its result is kept for the whole /48.
// An entry is 32 bits of the /48's hash, whose other 16 pick the row; then the
// generation; then KEPT and the route.
#define KEPT 0x8000
#define KEPT_WAYS 4

struct kept_row {
	u64 way[KEPT_WAYS];
};

SHARED_ARRAY(kept6, struct kept_row, 1 << 16);

// walk6 returns the route, with KEPT if all of the /48 shares it.
OUTLINE u32 walk6(u64 high, u64 low)
{
	struct root *root = at(&root6, 0);
	if (!root)
		return 0;
	u32 entry = READ_ONCE(root->entry[high >> 48]);
	u64 bytes = high << 16;
	int level = 2;
	for (; level < 16 && entry & SPLIT; level++, bytes = level == 8 ? low : bytes << 8) {
		struct node *node = at(&nodes6, (entry & ~SPLIT) * 2 + (level == WIDE_LEVEL));
		if (!node)
			return 0;
		entry = READ_ONCE(node->entry[bytes >> 56]);
	}
	return (entry & ~SPLIT) | (level <= WIDE_LEVEL + 1 ? KEPT : 0);
}

// keep6 takes the place of an entry of an earlier generation, or else of any.
INLINE void keep6(struct kept_row *row, u64 entry)
{
	u64 way = (row->way[0] ^ entry) >> 32;
#pragma unroll
	for (int i = 0; i < KEPT_WAYS; i++) {
		if ((u16)((row->way[i] ^ entry) >> 16) || !(row->way[i] & KEPT))
			way = i;
	}
	OPAQUE(way);
	row->way[way % KEPT_WAYS] = entry;
}

INLINE u32 route_of6(u64 high, u64 low)
{
	// An odd multiplier loses none of the 48 bits.
	u64 hash = (high >> 16) * 0x9e3779b97f4bULL;
	struct kept_row *row = at(&kept6, (u16)(hash >> 32));
	if (!row)
		return 0;
	u64 wanted = hash << 32 | (u64)control.generation6 << 16, found = 0;
#pragma unroll
	for (int i = 0; i < KEPT_WAYS; i++) { // without branches, which would be mispredicted
		u64 difference = READ_ONCE(row->way[i]) ^ wanted;
		long long same = (difference >> 16) - 1;
		OPAQUE(same);
		found |= difference & same >> 63;
	}
	if (unlikely(!(found & KEPT)) && (found = walk6(high, low)) & KEPT)
		keep6(row, wanted | found);
	return found & (KEPT - 1);
}

// A plan says how a route carries tags. All zeros is fragments, in the ID or the flow label.
struct plan {
	u8 whole;    // whole tags, in an option
	u8 paused;   // count the packets, and change none
	u8 clamp;    // lower the MSS to make room
	u8 runs;     // all of its provers follow runs
	u16 mtu;     // what an option may grow a packet to
	u16 learned; // a lower MTU that the path has reported, or zero
};

// Apart from routes[], whose counters all CPUs write.
SHARED_ARRAY(plans, struct plan, 1);

INLINE bool has_runs(u32 route)
{
	struct plan *plan = at(&plans, route);
	return plan && plan->runs;
}

INLINE u32 mtu_of(const struct plan *plan)
{
	u32 mtu = READ_ONCE(plan->mtu), learned = READ_ONCE(plan->learned);
	return learned && learned < mtu ? learned : mtu;
}

INLINE u32 route_to(const void *address, bool v6)
{
	const u64 *half = address;
	return v6 ? route_of6(be64(half[0]), be64(half[1])) : route_of(be32(*(const u32 *)address));
}
