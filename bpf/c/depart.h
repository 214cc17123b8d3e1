// SPDX-License-Identifier: MIT OR GPL-2.0-only
// The egress program. It runs on the uplinks, after routing, the firewall and NAT,
// and reports each probe whose packets all left for one neighbour, in order.
#pragma once
#include "pad.h"
#include "parse.h"
#include "probe.h"

// How far a probe has left. A prover finds it only if the rest takes the same way.
struct progress {
	u64 token;
	u64 way;
	u64 step;
};

// The last one is for cover traffic, whose probes leave one after the other.
PRIVATE_ARRAY(progress, struct progress, (1 << SLOT_BITS) + 1);

// Keeps the type in the object, for the Go bindings.
const struct departure *const departure_type SEC(".rodata.types") = 0;

INLINE void report_departure(struct __sk_buff *skb, const struct packet *p, u64 token, u64 mac)
{
	struct departure *event = bpf_ringbuf_reserve(&departures, sizeof(*event), 0);
	if (!event) // the probe goes unconfirmed, which the daemon counts
		return;
	struct ends ends = ends_of(&p->ip, p->v6);
	*event = (struct departure){.token = token, .source = {ends.source[0], ends.source[1]}, .ifindex = skb->ifindex};
	__builtin_memcpy(event->mac, &mac, sizeof(event->mac));
	read_content(skb, true, p, &event->content);
	bpf_ringbuf_submit(event, BPF_RB_NO_WAKEUP);
}

// confirm takes a packet off the list, if it is the one that is awaited under an ID.
OUTLINE int confirm(struct __sk_buff *skb, const struct packet *p, u16 id, u32 more)
{
	u64 *word = at(&awaited_ids, id / 64), bit = 1ULL << id % 64;
	struct awaited *a = at(&awaited, id);
	if (!word || !a || !(READ_ONCE(*word) & bit))
		return 0;
	struct ends ends = ends_of(&p->ip, p->v6);
	bool late = now() > a->deadline; // this router dropped it
	if (!late && a->check != check_of(ends.destination, more))
		return 0;
	__sync_fetch_and_and(word, ~bit);

	u64 mac = 0, token = a->token;
	if (late || (!site.bare && !load(skb, true, 0, &mac, 6)))
		return 0;
	if (a->step || !a->last) {
		struct progress *so_far = at(&progress, a->slot);
		u64 way = stir(flow_hash(&p->ip, p->v6, p->rest, &config.flow_key) + skb->ifindex) ^ mac;
		if (!so_far || (a->step && (so_far->token != token || so_far->way != way || so_far->step != a->step)))
			return 0;
		*so_far = (struct progress){token, way, a->step + 1};
	}
	if (a->last)
		report_departure(skb, p, token, mac);
	return 0;
}

__attribute__((noinline)) int depart_long_way(struct __sk_buff *skb)
{
	struct packet p = {};
	// A packet that this router has fragmented is no use to a prover.
	if (!parse_tc(skb, &p) || p.reserved)
		return 0;
	u16 tag[3];
	if (p.tags && load(skb, true, p.offset + p.tags_at + 4, tag, sizeof(tag))) // ours is the first
		confirm(skb, &p, be16(tag[0]), (u32)be16(tag[1]) << 16 | be16(tag[2]));
	return confirm(skb, &p, fragment_of(&p.ip, p.v6), 0);
}

// is_filler reports, at little cost, most packets that are no part of a probe.
INLINE bool is_filler(struct __sk_buff *skb)
{
	void *start = (void *)(long)skb->data;
	union ip *ip = start + ETH_HLEN;
	if (site.bare || unlikely((void *)ip + 8 > (void *)(long)skb->data_end))
		return false;
	u16 type = *(u16 *)(start + ETH_HLEN - 2);
	if (likely(type == be16(ETH_P_IP) && ip->v4.version_ihl == 0x45))
		return !test_bit(&awaited_ids, be16(ip->v4.id));
	return type == be16(ETH_P_IPV6) && ip->v6.next != IPPROTO_HOPOPTS && ip->v6.next != IPPROTO_DSTOPTS && !test_bit(&awaited_ids, be16(ip->v6.label));
}

INLINE void watch_leaving(struct __sk_buff *skb)
{
	u64 start = begin_leaving();
	if (unlikely(!is_filler(skb)))
		depart_long_way(skb);
	if (unlikely(start))
		pad_leaving(start);
}

SEC("tc")
int depart(struct __sk_buff *skb)
{
	watch_leaving(skb);
	return TC_NEXT;
}
