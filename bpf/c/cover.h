// SPDX-License-Identifier: MIT OR GPL-2.0-only
// From a destination to its route. bpf/cover.go writes these tables.
#pragma once
#include "kernel.h"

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
// For blocks that hold prefixes longer than /24: a bit each, and a route by address.
SHARED_ARRAY(split, u64, BLOCKS / 64);
SHARED_ARRAY(split_routes, struct four_routes, SPLIT_ROWS * 256 / 4);

INLINE bool test_bit(void *bitmap, u32 bit)
{
	u64 *word = at(bitmap, bit / 64);
	return word && *word >> (bit % 64) & 1;
}

INLINE u32 read_route(void *table, u32 index)
{
	struct four_routes *entry = at(table, index / 4);
	return entry ? READ_ONCE(entry->route[index % 4]) : 0;
}

// route_of returns 0 for an address that no route covers.
static __attribute__((noinline)) u32 route_of(u32 address)
{
	u32 route = read_route(&block_routes, address >> 8);
	return route & SPLIT ? read_route(&split_routes, (route & ~SPLIT) << 8 | (address & 0xff)) : route;
}

INLINE bool is_covered(u32 address)
{
	return test_bit(&covered, address >> 8) || (test_bit(&split, address >> 8) && route_of(address));
}
