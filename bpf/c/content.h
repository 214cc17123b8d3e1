// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What the verifier's egress program and the prover both report of a probe's last
// packet. The verifier compares the two, so both read it here.
#pragma once
#include "parse.h"

#define TCP_HEADER 20
#define UDP_HEADER 8

struct content {
	u8 payload[32]; // behind a TCP or UDP header, padded with zeros
	u16 port;      // the destination's, or zero
	u8 protocol;
	u8 ttl;
	u32 unused;
};

// read_content fills in one that is all zeros.
INLINE void read_content(void *ctx, bool tc, const struct packet *p, struct content *c)
{
	c->port = be16(p->rest >> 16), c->protocol = protocol_of(p), c->ttl = p->v6 ? p->ip.v6.hop_limit : p->ip.v4.ttl;
	u8 words = 0;
	u32 start = p->transport + UDP_HEADER;
	if (c->protocol == IPPROTO_TCP) {
		if (!load(ctx, tc, p->offset + p->transport + 12, &words, 1) || words >> 4 < TCP_HEADER / 4)
			return;
		start = p->transport + (words >> 4) * 4;
	} else if (c->protocol != IPPROTO_UDP) {
		return;
	}
	if (start >= p->length)
		return;
	u64 last = p->length - start < sizeof(c->payload) ? p->length - start - 1 : sizeof(c->payload) - 1;
	OPAQUE(last); // so that the kernel sees its bounds
	load(ctx, tc, p->offset + start, c->payload, last % sizeof(c->payload) + 1);
}
