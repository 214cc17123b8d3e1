// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What the verifier's egress program and the prover both report of a probe's last
// packet. The verifier compares the two, so both read it here.
#pragma once
#include "parse.h"

#define TCP_HEADER 20
#define UDP_HEADER 8

struct content {
	u8 payload[8]; // behind a TCP or UDP header, padded with zeros
	u16 port;      // the destination's, or zero
	u8 protocol;
	u8 ttl;
	u32 unused;
};

// read_content fills in one that is all zeros.
INLINE void read_content(void *ctx, bool tc, const struct packet *p, struct content *c)
{
	c->port = be16(p->rest >> 16), c->protocol = protocol_of(p), c->ttl = p->v6 ? p->ip.v6.hop_limit : p->ip.v4.ttl;
	u64 bytes = 0;
	u32 start = p->transport + UDP_HEADER;
	if (c->protocol == IPPROTO_TCP) {
		if (!load(ctx, tc, p->offset + p->transport + 12, &bytes, 1) || bytes >> 4 < TCP_HEADER / 4)
			return;
		start = p->transport + (bytes >> 4) * 4;
	} else if (c->protocol != IPPROTO_UDP) {
		return;
	}
	if (start >= p->length)
		return;
	// For a short payload, the load begins early enough to end with the packet.
	u32 early = start + sizeof(bytes) > p->length ? start + sizeof(bytes) - p->length : 0;
	if (load(ctx, tc, p->offset + start - early, &bytes, sizeof(bytes)))
		*(u64 *)c->payload = shifted(bytes, 8 * early);
}
