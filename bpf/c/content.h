// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What the verifier's egress program and the prover both report of a probe's last
// packet. The verifier compares the two, so both read it here.
#pragma once
#include "parse.h"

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
	c->port = be16(p->rest >> 16), c->protocol = protocol_of(p), c->ttl = ttl_of(&p->ip, p->v6);
	u32 size = parsed_payload(p).size;
	if (!size || (c->protocol == IPPROTO_TCP && p->length - p->transport - size < TCP_HEADER))
		return;
	u64 last = size < sizeof(c->payload) ? size - 1 : sizeof(c->payload) - 1;
	OPAQUE(last); // so that the kernel sees its bounds
	load(ctx, tc, p->offset + p->length - size, c->payload, last % sizeof(c->payload) + 1);
}
