// SPDX-License-Identifier: MIT OR GPL-2.0-only
// A test run repeats one packet, which measures only a warm cache. This program
// gives each repetition a random flow and ID, or the next ID of a burst, and then
// calls the one under test.
#include "awaited.h"
#include "parse.h"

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
	// Where the first stage's output is said to leave, or zero if no probe needs confirming.
	u32 uplink;
	u8 neighbour[6];
	u16 bursts;
	// The burst under way.
	u16 left;
	u16 id;
	u32 flow;
	u32 unused;
};

struct destinations {
	u32 address[1 << 16];
};

PRIVATE_ARRAY(state, struct driver, 1);
PRIVATE_ARRAY(destinations, struct destinations, 1);
ARRAY(stages, BPF_MAP_TYPE_PROG_ARRAY, u32, 2, 0);

// confirm stands in for the egress program, which no XDP program can call. The driver's payload is all zeros.
INLINE void confirm(const struct driver *d, const struct ipv4 *ip, u32 ports)
{
	u16 id = be16(ip->id);
	u64 *word = at(&awaited_ids, id / 64), bit = 1ULL << id % 64;
	struct awaited *a = at(&awaited, id);
	if (!word || !a || !(__sync_fetch_and_and(word, ~bit) & bit) || !a->last)
		return;
	struct departure *event = bpf_ringbuf_reserve(&departures, sizeof(*event), 0);
	if (!event)
		return;
	*event = (struct departure){.token = a->token, .source = {0, MAPPED(ip->source)}, .ifindex = d->uplink};
	event->content = (struct content){.port = be16(ports >> 16), .protocol = ip->protocol, .ttl = ip->ttl};
	__builtin_memcpy(event->mac, d->neighbour, sizeof(event->mac));
	bpf_ringbuf_submit(event, BPF_RB_NO_WAKEUP);
}

// A burst has 30 packets on average, as many as GRO merges of unshaped TCP.
#define LEAST_BURST 16
#define MOST_BURST 44

// rewrite makes the next packet of the last one. Its ports must be in the frame.
INLINE void rewrite(struct driver *d, const struct destinations *table, u32 *words)
{
	if (d->left) {
		d->left--, d->id++;
	} else {
		u64 r = d->random += 0x9e3779b97f4a7c15ULL;
		r = (r ^ r >> 31) * 0xbf58476d1ce4e5b9ULL;
		d->flow = d->first_flow + ((r >> 32) * d->flows >> 32), d->id = r >> 16;
		if (d->bursts)
			d->left = LEAST_BURST - 1 + ((u8)(r >> 8) * (MOST_BURST - LEAST_BURST + 1) >> 8);
	}
	// Whole words are written, each once. A load that spans a narrower, recent
	// store stalls the processor, which no packet from a NIC would.
	u32 flow = d->flow, id = be16(IP_DF) << 16 | be16(d->id), ttl = IPPROTO_UDP << 8 | 64;
	u32 destination = table->address[flow & d->destination_mask & 0xffff];
	u64 sum = (u64)words[0] + id + ttl + words[3] + destination;
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	words[1] = id;
	words[2] = ~(sum + (sum >> 16)) << 16 | ttl;
	words[4] = destination;
	words[5] = flow;
}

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
		if (d->uplink)
			confirm(d, ip, *ports);
		bpf_tail_call(ctx, &stages, 1);
		return 0;
	}
	rewrite(d, table, (void *)ip);
	bpf_tail_call(ctx, &stages, 0);
	return 0;
}

SEC("xdp.frags")
int empty(struct xdp_md *ctx)
{
	return XDP_PASS;
}

ARRAY(tc_stages, BPF_MAP_TYPE_PROG_ARRAY, u32, 1, 0);

// drive_tc is drive for the egress program.
SEC("tc")
int drive_tc(struct __sk_buff *skb)
{
	struct driver *d = at(&state, 0);
	struct destinations *table = at(&destinations, 0);
	struct ipv4 *ip = (void *)(long)skb->data + ETH_HLEN;
	if (!d || !table || (void *)(ip + 1) + 4 > (void *)(long)skb->data_end)
		return 0;
	rewrite(d, table, (void *)ip);
	bpf_tail_call(skb, &tc_stages, 0);
	return 0;
}

SEC("tc")
int empty_tc(struct __sk_buff *skb)
{
	return TC_NEXT;
}

// A shape is a packet for drive_carrier, which takes the place of drive's fixed one.
struct shape {
	u32 frame; // the frame's length, to which it returns after an option has grown it
	u16 v6;
	u16 tagged; // it has a whole tag already
};

struct destinations6 {
	u64 network[1 << 16];
};

PRIVATE_ARRAY(shapes, struct shape, 1);
PRIVATE_ARRAY(destinations6, struct destinations6, 1);

INLINE void write_ipv4(u32 *words, const struct shape *shape, u32 destination, u32 flow, u64 r)
{
	u32 w[9] = {
		be16(shape->frame - ETH_HLEN) << 16 | (shape->tagged ? 0x49 : 0x45), be16(IP_DF) << 16 | (u16)(r >> 16), IPPROTO_UDP << 8 | 64,
		be32(0xc0000201), destination, flow,
	};
	u64 sum = (u64)w[0] + w[1] + w[2] + w[3] + w[4];
	if (shape->tagged) {
		w[5] = be32(TAG_MARK4), w[6] = r, w[7] = r >> 32, w[8] = r >> 8;
		sum += (u64)w[5] + w[6] + w[7] + w[8];
	}
	w[2] |= ~fold((sum >> 16) + (u16)sum) << 16;
#pragma unroll
	for (int i = 0; i < 9; i++)
		words[i] = w[i];
	words[9] = flow;
}

INLINE void write_ipv6(u64 *words, const struct shape *shape, u64 network, u32 flow, u64 r)
{
	u64 next = shape->tagged ? IPPROTO_DSTOPTS : IPPROTO_UDP;
	words[0] = 64ULL << 56 | next << 48 | (u64)be16(shape->frame - ETH_HLEN - 40) << 32 | (u32)r >> 16 << 16 | 0x60;
	words[1] = be64(0x20010db8ULL << 32), words[2] = be64(1);
	words[3] = network, words[4] = be64(1);
	words[5] = shape->tagged ? r << 32 | be32(IPPROTO_UDP << 24 | 1 << 16 | TAG_MARK6) : flow;
	words[6] = r >> 32;
	words[7] = flow;
}

// drive_carrier is drive for the other carriers. It writes the whole header each time.
SEC("xdp.frags")
int drive_carrier(struct xdp_md *ctx)
{
	struct driver *d = at(&state, 0);
	struct shape *shape = at(&shapes, 0);
	struct destinations *table = at(&destinations, 0);
	struct destinations6 *table6 = at(&destinations6, 0);
	if (!d || !shape || !table || !table6)
		return 0;
	if ((void *)(long)ctx->data_end - (void *)(long)ctx->data > shape->frame)
		bpf_xdp_adjust_head(ctx, TAG_SIZE);
	void *ip = (void *)(long)ctx->data + ETH_HLEN;
	if (ip + 64 > (void *)(long)ctx->data_end)
		return 0;

	u64 r = d->random += 0x9e3779b97f4a7c15ULL;
	r = (r ^ r >> 31) * 0xbf58476d1ce4e5b9ULL;
	u32 flow = d->first_flow + ((r >> 32) * d->flows >> 32);
	*(u16 *)(ip - 2) = shape->v6 ? be16(ETH_P_IPV6) : be16(ETH_P_IP);
	if (shape->v6)
		write_ipv6(ip, shape, table6->network[flow & 0xffff], flow, r);
	else
		write_ipv4(ip, shape, table->address[flow & 0xffff], flow, r);
	bpf_tail_call(ctx, &stages, 0);
	return 0;
}
