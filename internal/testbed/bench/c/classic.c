// SPDX-License-Identifier: MIT OR GPL-2.0-only
// A baseline: the real extract program, reading the bits of a classic filter
// from bits-and-blooms/bloom in place of the one-word filter.
#include "kernel.h"

#define FILTER_H
#define HASHES 10

SHARED_ARRAY(filter, u64, 1);
const volatile u64 filter_bits;

#define ROTATE(x, n) ((x) << (n) | (x) >> (64 - (n)))

INLINE u64 mix(u64 k)
{
	k = (k ^ k >> 33) * 0xff51afd7ed558ccdULL;
	k = (k ^ k >> 33) * 0xc4ceb9fe1a85ec53ULL;
	return k ^ k >> 33;
}

INLINE void finish(u64 a, u64 b, u64 *out)
{
	a += b, b += a;
	a = mix(a), b = mix(b);
	out[0] = a + b, out[1] = a + 2 * b;
}

// The library takes MurmurHash3 of the key, and of the key followed by a 1.
INLINE bool filter_has(u64 secret)
{
	const u64 c1 = 0x87c37b91114253d5ULL, c2 = 0x4cf5ad432745937fULL;
	u64 h[4], k = ROTATE(secret * c1, 31) * c2;
	finish(k ^ 8, 8, h);
	finish(k ^ 9, (ROTATE(c2, 33) * c1) ^ 9, h + 2);
#pragma unroll
	for (u64 i = 0; i < HASHES; i++) {
		u64 bit = (h[i % 2] + i * h[2 + (i + i % 2) % 4 / 2]) % filter_bits;
		u64 *word = at(&filter, bit / 64);
		if (!word || !(*word >> (bit % 64) & 1))
			return false;
	}
	return true;
}

#include "extract.c"

// The short way alone. With this filter, the long way would pass the kernel's limit on the stack.
SEC("xdp.frags")
int extract_usual(struct xdp_md *ctx)
{
	u64 rest;
	union ip *ip = find_usual(ctx, &rest);
	if (likely(ip))
		extract_short_way(&(struct sighting){.ctx = ctx, .ip = ip, .rest = rest});
	return XDP_PASS;
}
